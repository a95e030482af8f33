//! Fixed-width lanes that the compiler turns into the vector instructions chosen at run time.

use std::fmt::Debug;
use std::ops::{Add, AddAssign, Div, Mul, Neg, Sub, SubAssign};

use bytemuck::Pod;

pub(crate) const LANES: usize = 16;

/// Evaluates `|fma| work` or `work` in code that is compiled for the best instruction set of this CPU. Only what is inlined
/// into it gains, hence the many `#[inline(always)]` in kernels.
///
/// As a macro it leaves each kernel in its own module, so that they are compiled side by side and not as one unit.
macro_rules! kernel {
    (|$fma:pat_param| $work:expr) => {{
        use $crate::runtime::simd::Fma;
        #[multiversion::multiversion(targets("x86_64+avx2+fma"))]
        fn run<R, F: FnOnce(Fma) -> R>(work: F) -> R {
            work(Fma(multiversion::target::target_cfg_f!(any(target_feature = "fma", target_arch = "aarch64"))))
        }
        run(
            #[inline(always)]
            |$fma| $work,
        )
    }};
    ($work:expr) => {
        $crate::runtime::simd::kernel!(|_| $work)
    };
}

/// The array of a value for each lane. It is written out, since unrolling a loop for each operation would take most of the
/// time to compile a kernel.
macro_rules! each_lane {
    (|$lane:ident| $value:expr) => {
        $crate::runtime::simd::each_lane!($lane, $value, 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15)
    };
    ($lane:ident, $value:expr, $($index:literal)+) => {
        [$({
            let $lane: usize = $index;
            $value
        }),+]
    };
}

pub(crate) use {each_lane, kernel};

/// [`kernel`] as a function, for a closure that is marked `#[inline(always)]`.
#[inline(always)]
pub(crate) fn vectorized<R>(work: impl FnOnce() -> R) -> R {
    kernel!(work())
}

/// Whether the instruction set has a fused multiply-add. It is a constant once a kernel is inlined. Without that instruction
/// `f64::mul_add` is a slow library call.
#[derive(Clone, Copy)]
pub(crate) struct Fma(pub bool);

impl Fma {
    /// `a·b + c`.
    #[inline(always)]
    pub fn scalar<T: Real>(self, a: T, b: T, c: T) -> T {
        if self.0 { a.mul_add(b, c) } else { a * b + c }
    }

    #[inline(always)]
    pub fn lanes<T: Real>(self, a: Lanes<T>, b: Lanes<T>, c: Lanes<T>) -> Lanes<T> {
        if self.0 { Lanes(each_lane!(|lane| a.0[lane].mul_add(b.0[lane], c.0[lane]))) } else { a * b + c }
    }
}

/// The working precision of the cycles.
pub(crate) trait Real:
    Pod
    + Debug
    + Default
    + Send
    + Sync
    + PartialOrd
    + AddAssign
    + Into<f64>
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + Neg<Output = Self>
{
    const ZERO: Self;

    fn of(value: f64) -> Self;
    fn mul_add(self, factor: Self, term: Self) -> Self;

    /// The value if the condition holds, and otherwise zero. The value has been loaded in any case, so no branch is needed.
    #[inline(always)]
    fn if_only(self, condition: bool) -> Self {
        if condition { self } else { Self::ZERO }
    }

    /// Unlike `f64::max` this takes one instruction. It returns `self` if `other` is NaN.
    #[inline(always)]
    fn larger(self, other: Self) -> Self {
        if other > self { other } else { self }
    }

    #[inline(always)]
    fn smaller(self, other: Self) -> Self {
        if other < self { other } else { self }
    }
}

impl Real for f32 {
    const ZERO: Self = 0.0;

    #[inline(always)]
    fn of(value: f64) -> Self {
        value as f32
    }

    #[inline(always)]
    fn mul_add(self, factor: Self, term: Self) -> Self {
        self.mul_add(factor, term)
    }
}

impl Real for f64 {
    const ZERO: Self = 0.0;

    #[inline(always)]
    fn of(value: f64) -> Self {
        value
    }

    #[inline(always)]
    fn mul_add(self, factor: Self, term: Self) -> Self {
        self.mul_add(factor, term)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Lanes<T>(pub [T; LANES]);

impl<T: Real> Lanes<T> {
    #[inline(always)]
    pub fn splat(value: T) -> Self {
        Self(each_lane!(|_lane| value))
    }

    /// Stores the lanes. The opaque call after it keeps the compiler from vectorising the loop around
    /// it a second time, across iterations, which it would do with slow gathers.
    #[inline(always)]
    pub fn store(self, to: &mut [T; LANES]) {
        *to = self.0;
        std::hint::black_box(());
    }

    #[inline(always)]
    pub fn zip_with(self, other: Self, combine: impl Fn(T, T) -> T) -> Self {
        Self(each_lane!(|lane| combine(self.0[lane], other.0[lane])))
    }

    #[inline(always)]
    pub fn min(self, other: Self) -> Self {
        Self(each_lane!(|lane| self.0[lane].smaller(other.0[lane])))
    }

    #[inline(always)]
    pub fn max(self, other: Self) -> Self {
        Self(each_lane!(|lane| self.0[lane].larger(other.0[lane])))
    }

    #[inline(always)]
    pub fn abs(self) -> Self {
        self.max(Self::splat(T::ZERO) - self)
    }

    #[inline(always)]
    pub fn widened(self) -> Lanes<f64> {
        Lanes(each_lane!(|lane| self.0[lane].into()))
    }

    /// One over each lane, and zero for zero.
    #[inline(always)]
    pub fn reciprocal(self) -> Self {
        (Self::splat(T::of(1.0)) / self).unless_zero(self)
    }

    /// Zero in each lane whose bit is not set.
    #[inline(always)]
    pub fn only(self, bits: u16) -> Self {
        // The compiler would test each bit in a way of its own, and then fail to vectorise them.
        static UNSET: [[u32; 8]; 256] = {
            let (mut table, mut bit) = ([[0; 8]; 256], 0);
            while bit < 256 * 8 {
                table[bit / 8][bit % 8] = (!(bit / 8) >> (bit % 8) & 1) as u32;
                bit += 1;
            }
            table
        };
        let unset = [UNSET[usize::from(bits & 255)], UNSET[usize::from(bits >> 8)]];
        Self(each_lane!(|lane| self.0[lane].if_only(unset[lane / 8][lane % 8] == 0)))
    }

    /// Zero in each lane where `mask` is zero.
    #[inline(always)]
    pub fn unless_zero(self, mask: Self) -> Self {
        Self(each_lane!(|lane| self.0[lane].if_only(mask.0[lane] != T::ZERO)))
    }
}

macro_rules! lanewise {
    ($($operation:ident $method:ident),+) => {$(
        impl<T: Real> $operation for Lanes<T> {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                Self(each_lane!(|lane| self.0[lane].$method(other.0[lane])))
            }
        }
    )+};
}

lanewise!(Add add, Sub sub, Mul mul, Div div);

impl<T: Real> SubAssign for Lanes<T> {
    #[inline(always)]
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

/// Makes the compiler store a vector of sums. It vectorises a loop over lanes starting from such a store, and without one
/// it keeps each lane in a register of its own.
#[inline(always)]
pub(crate) fn keep_in_memory<V>(lanes: &mut [V; LANES]) {
    std::hint::black_box(lanes);
}

/// Yields the position of each bit that is set.
#[inline(always)]
pub(crate) fn bits(mut set: u32) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || (set != 0).then(|| (set.trailing_zeros() as usize, set &= set - 1).0))
}

/// Whether all the bits of some values are zero.
#[inline(always)]
pub(crate) fn is_zero<T: Real>(values: &[T]) -> bool {
    bytemuck::cast_slice::<T, u32>(values).iter().fold(0, |bits, word| bits | word) == 0
}

/// The sum of `term(value)`, in an order that vectorises and is the same on every CPU.
#[inline(always)]
pub(crate) fn sum_by(values: &[f64], term: impl Fn(f64) -> f64) -> f64 {
    let (chunks, rest) = values.as_chunks::<LANES>();
    let mut sums = Lanes::splat(0.0);
    for chunk in chunks {
        sums = sums.zip_with(
            Lanes(*chunk),
            #[inline(always)]
            |sum, value| sum + term(value),
        );
        std::hint::black_box(());
    }
    rest.iter().fold(
        total(sums),
        #[inline(always)]
        |sum, &value| sum + term(value),
    )
}

/// Kept out of line: a reduction in sight makes the compiler split the loop before it into scalars.
#[inline(never)]
pub(crate) fn total<T: Real>(lanes: Lanes<T>) -> f64 {
    let quarter = |start: usize| {
        (lanes.0[start].into() + lanes.0[start + 4].into()) + (lanes.0[start + 8].into() + lanes.0[start + 12].into())
    };
    (quarter(0) + quarter(1)) + (quarter(2) + quarter(3))
}

/// The largest lane, kept out of line like [`total`].
#[inline(never)]
pub(crate) fn largest<T: Real>(lanes: Lanes<T>) -> f64 {
    lanes.0.into_iter().map(Into::into).fold(f64::NEG_INFINITY, f64::max)
}

/// The least and greatest value, if all are finite.
#[inline(always)]
pub(crate) fn extremes(values: &[f64]) -> Option<[f64; 2]> {
    // Flipping the magnitude of negative numbers orders the bit patterns, NaN outermost.
    let ordered = |bits: i64| bits ^ ((bits >> 63) & i64::MAX);
    let keys = values.iter().map(|value| ordered(value.to_bits() as i64));
    let (low, high) = keys.fold((i64::MAX, i64::MIN), |(low, high), key| (low.min(key), high.max(key)));
    Some([low, high].map(|key| f64::from_bits(ordered(key) as u64)))
        .filter(|range| range.iter().all(|end| end.is_finite()))
}

/// Scaling by this is exact. It is never subnormal, and is one for zero and for anything that is not finite.
pub(crate) fn power_of_two_below(value: f64) -> f64 {
    match value != 0.0 && value.is_finite() {
        true => f64::from_bits(value.to_bits() & 0x7ff << 52).max(f64::MIN_POSITIVE),
        false => 1.0,
    }
}

/// The Euclidean norm, safe from overflow and underflow.
pub(crate) fn norm(values: &[f64]) -> f64 {
    let scaled = |scale: f64| sum_by(values, |value| (value * scale).powi(2)).sqrt() / scale;
    match scaled(1.0) {
        ..1e-120 => scaled(1e200),
        1e120.. => scaled(1e-200),
        plain => plain,
    }
}

/// Starts a cache line on its way. A pass asks for its next plane while it computes on this one,
/// or else memory and arithmetic would take turns.
#[inline(always)]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing and cannot fault, whatever the address, and x86-64 always has SSE.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

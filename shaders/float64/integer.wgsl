// IEEE f64 arithmetic for adapters that lack it, emulated in pairs of u32 with the low word first and rounded to
// nearest. Unlike double-single arithmetic it is safe from a driver's optimiser, and has f64's range and memory format.
// Subnormals count as zero, and infinity and NaN are passed on without being told apart.

alias float64 = vec2<u32>;

const SIGN = 0x80000000u;
const NOT_FINITE = 2047;

fn exponent_of(a: float64) -> i32 { return i32((a.y >> 20u) & 0x7ffu); }

// `plus` and `minus` treat their arguments as 64-bit integers.
fn plus(a: float64, b: float64) -> float64 {
    let low = a.x + b.x;
    return vec2(low, a.y + b.y + u32(low < a.x));
}

fn minus(a: float64, b: float64) -> float64 { return vec2(a.x - b.x, a.y - b.y - u32(a.x < b.x)); }

// Both shifts take 0 to 63 bits. WGSL's own shifts use only the low five bits of the count.
fn shifted_left(a: float64, by: u32) -> float64 {
    let n = by & 31u;
    let near = vec2(a.x << n, (a.y << n) | ((a.x >> 1u) >> (31u - n)));
    return select(near, vec2(0u, near.x), by >= 32u);
}

fn shifted_right(a: float64, by: u32) -> float64 {
    let n = by & 31u;
    let near = vec2((a.x >> n) | ((a.y << 1u) << (31u - n)), a.y >> n);
    return select(near, vec2(near.y, 0u), by >= 32u);
}

// The significand with its leading one at bit 63.
fn significand(a: float64) -> float64 { return shifted_left(a, 11u) | vec2(0u, SIGN); }

// Returns the number nearest to digits·2^(exponent − 1023 − 63), with ties to even.
fn rounded(sign: u32, exponent: i32, digits: float64) -> float64 {
    let zeros = select(countLeadingZeros(digits.y), 32u + countLeadingZeros(digits.x), digits.y == 0u);
    let normal = shifted_left(digits, zeros & 63u);
    let biased = exponent - i32(zeros);
    let kept = shifted_right(normal, 11u);
    let rounds_up = (normal.x & 0x7ffu) + (kept.x & 1u) > 0x400u;
    var result = plus(kept, vec2(u32(rounds_up), u32(biased - 1) << 20u));
    result = select(result, vec2(0u, 0x7ff00000u), biased >= NOT_FINITE);
    return select(result | vec2(0u, sign), vec2(0u), zeros == 64u || biased <= 0);
}

fn f64_is_zero(a: float64) -> bool { return exponent_of(a) == 0; }

fn f64_abs(a: float64) -> float64 { return vec2(a.x, a.y & ~SIGN); }

// Whether |a| < |b|. Magnitudes are ordered as their bit patterns are.
fn f64_is_smaller(a: float64, b: float64) -> bool { return (minus(f64_abs(a), f64_abs(b)).y & SIGN) != 0u; }

// Aligns the smaller operand with the larger. The bits that are shifted out leave a sticky bit for the rounding.
fn f64_add(first: float64, second: float64) -> float64 {
    let swaps = f64_is_smaller(first, second);
    let a = select(first, second, swaps);
    let b = select(second, first, swaps);
    let gap = u32(min(exponent_of(a) - exponent_of(b) + 1, 63));
    let large = shifted_right(significand(a), 1u);
    var small = shifted_right(significand(b), gap);
    small.x |= u32(any(shifted_left(small, gap) != significand(b)));
    let digits = select(plus(large, small), minus(large, small), ((a.y ^ b.y) & SIGN) != 0u);
    return select(rounded(a.y & SIGN, exponent_of(a) + 1, digits), a, exponent_of(b) == 0 || exponent_of(a) == NOT_FINITE);
}

fn f64_subtract(a: float64, b: float64) -> float64 { return f64_add(a, b ^ vec2(0u, SIGN)); }

// Returns the 64-bit product of two u32 values.
fn long_product(a: u32, b: u32) -> float64 {
    let lowest = (a & 0xffffu) * (b & 0xffffu);
    let lower = (a >> 16u) * (b & 0xffffu) + (lowest >> 16u);
    let upper = (a & 0xffffu) * (b >> 16u) + (lower & 0xffffu);
    return vec2(a * b, (a >> 16u) * (b >> 16u) + (lower >> 16u) + (upper >> 16u));
}

fn f64_multiply(a: float64, b: float64) -> float64 {
    let m = significand(a);
    let n = significand(b);
    let lowest = long_product(m.x, n.x);
    let lower = plus(long_product(m.y, n.x), vec2(lowest.y, 0u));
    let upper = plus(long_product(m.x, n.y), vec2(lower.x, 0u));
    var digits = plus(plus(long_product(m.y, n.y), vec2(lower.y, 0u)), vec2(upper.y, 0u));
    digits.x |= u32((lowest.x | upper.x) != 0u);
    let exponents = vec2(exponent_of(a), exponent_of(b));
    let result = select(rounded((a.y ^ b.y) & SIGN, exponents.x + exponents.y - 1022, digits), vec2(0u), any(exponents == vec2(0)));
    return select(result, vec2(0u, 0x7ff80000u), any(exponents == vec2(NOT_FINITE)));
}

// Multiplies by `factor`, which must be a power of two, by adding to the exponent.
fn f64_scale(a: float64, factor: f32) -> float64 {
    let by = i32(bitcast<u32>(factor) >> 23u) - 127;
    let scaled = vec2(a.x, a.y + (bitcast<u32>(by) << 20u));
    return select(select(scaled, vec2(0u), min(exponent_of(a), exponent_of(a) + by) <= 0), a, exponent_of(a) + max(by, 0) >= NOT_FINITE);
}

fn f64_of(a: f32) -> float64 {
    let bits = bitcast<u32>(a);
    let exponent = (bits >> 23u) & 0xffu;
    let biased = select(exponent + 896u, u32(NOT_FINITE), exponent == 0xffu);
    return select(vec2(bits << 29u, (bits & SIGN) | (biased << 20u) | ((bits >> 3u) & 0xfffffu)), vec2(0u), exponent == 0u);
}

// Rounds to f32, with ties away from zero.
fn narrow(a: float64) -> f32 {
    let exponent = exponent_of(a) - 896;
    let size = (u32(exponent) << 23u) + ((a.y & 0xfffffu) << 3u) + (a.x >> 29u) + ((a.x >> 28u) & 1u);
    return bitcast<f32>((a.y & SIGN) | select(select(size, 0x7f800000u, exponent >= 255), 0u, exponent <= 0));
}

//! A band of rows, with a view of the neighbours of its points. Every structured kernel works on one band at a time.
//!
//! The rows of a small grid hold only a few vectors, so finding and checking the neighbours row by row would cost more
//! than the arithmetic. Here that is done once for the band.

use std::cell::Cell;
use std::ops::Range;

use super::stencil::vectors;
use crate::mesh::StorageLayout;
use crate::runtime::simd::{LANES, Lanes, Real, each_lane};

/// Consecutive rows. In 3D they lie in one plane. In 2D each plane is a single row, and a band has several.
#[derive(Clone)]
pub(super) struct Band {
    /// The axis along which the rows follow each other, and their indices on it.
    pub axis: usize,
    pub lines: Range<usize>,
    /// Their index on the other axis.
    pub across: usize,
    /// The first slot, and the number of slots.
    pub start: usize,
    pub len: usize,
}

impl Band {
    #[inline(always)]
    pub fn new(layout: &StorageLayout, across: usize, lines: Range<usize>) -> Self {
        let mut band =
            Self { axis: usize::from(layout.shape[1] > 1), across, start: 0, len: lines.len() * layout.row_len, lines };
        let [plane, row] = band.index(band.lines.start);
        band.start = layout.row_start(plane, row);
        band
    }

    /// All the rows of a plane.
    #[inline(always)]
    pub fn of_plane(layout: &StorageLayout, plane: usize) -> Self {
        if layout.shape[1] > 1 {
            Self::new(layout, plane, 0..layout.shape[1])
        } else {
            Self::new(layout, 0, plane..plane + 1)
        }
    }

    /// The fewest bands that cover some planes.
    #[inline(always)]
    pub fn covering(layout: &StorageLayout, planes: Range<usize>) -> impl Iterator<Item = Self> {
        let is_flat = layout.shape[1] == 1;
        let bands = planes.clone().take(if is_flat { 1 } else { usize::MAX });
        bands.map(
            move |plane| if is_flat { Self::new(layout, 0, planes.clone()) } else { Self::of_plane(layout, plane) },
        )
    }

    #[inline(always)]
    pub fn planes(&self) -> Range<usize> {
        if self.axis == 1 { self.across..self.across + 1 } else { self.lines.clone() }
    }

    /// The plane and the row of one of the lines.
    #[inline(always)]
    pub fn index(&self, line: usize) -> [usize; 2] {
        if self.axis == 1 { [self.across, line] } else { [line, self.across] }
    }

    /// Calls `visit(parity, site)` with the first vector of each half row of one colour, or of both, in some of the lines.
    #[inline(always)]
    pub fn each_half_row(
        &self,
        layout: &StorageLayout,
        lines: Range<usize>,
        colour: Option<usize>,
        mut visit: impl FnMut(usize, Site),
    ) {
        let (row_len, odd_start) = (layout.row_len, layout.odd_start());
        let site = |line: usize, parity: usize| {
            let (first, [own, left]) =
                ((line - self.lines.start) * row_len, if parity == 0 { [0, odd_start - 1] } else { [odd_start, 0] });
            Site { vector: (first + own) / LANES, left: (first + left) as u32 }
        };
        // The two parities take turns: within a row for both colours, and from row to row for one.
        let mut parity = colour.map_or(0, |colour| (colour + self.across + lines.start) % 2);
        let (count, rows_per_pair) = if colour.is_some() { (lines.len(), 2) } else { (2 * lines.len(), 1) };
        let (mut this, mut next) = (site(lines.start, parity), site(lines.start + rows_per_pair - 1, 1 - parity));
        for _ in 0..count {
            visit(parity, this);
            (parity, this, next) = (parity ^ 1, next, this.plus(rows_per_pair * row_len / LANES));
        }
    }
}

/// One vector of points, counted from the start of its band, and the slot at which their left neighbours start.
#[derive(Clone, Copy)]
pub(super) struct Site {
    pub vector: usize,
    /// In 32 bits, since then no range that starts here can overflow, which saves a check.
    pub left: u32,
}

impl Site {
    /// The values of the left neighbours in a band, and one more, so that those of the right ones follow a slot later.
    #[inline(always)]
    pub fn beside<V>(self, band: &[[V; LANES]]) -> &[V] {
        &band.as_flattened()[self.left as usize..self.left as usize + LANES + 1]
    }

    /// The site this many vectors further on. A sum in 32 bits makes the compiler index all arrays by it, where it would
    /// otherwise compute a pointer into each of them for every half row.
    #[inline(always)]
    pub fn plus(self, vectors: usize) -> Self {
        Self {
            vector: (self.vector as u32).wrapping_add(vectors as u32) as usize,
            left: self.left + (vectors * LANES) as u32,
        }
    }
}

/// A value, or a cell that holds one. Relaxation writes one colour while it reads the other, so it shares cells.
pub(super) trait Slot<T> {
    fn value(&self) -> T;
}

impl<T: Real> Slot<T> for T {
    #[inline(always)]
    fn value(&self) -> T {
        *self
    }
}

impl<T: Real> Slot<T> for Cell<T> {
    #[inline(always)]
    fn value(&self) -> T {
        self.get()
    }
}

#[inline(always)]
fn load<T: Real>(slots: &[impl Slot<T>; LANES]) -> Lanes<T> {
    Lanes(each_lane!(|lane| slots[lane].value()))
}

/// The values of a band, and of the same band moved to each neighbouring plane and row.
pub(super) struct Neighbourhood<'a, S> {
    pub own: &'a [[S; LANES]],
    moved: [&'a [[S; LANES]]; 4],
}

impl<'a, S> Neighbourhood<'a, S> {
    /// `x` starts at the slot `origin`.
    #[inline(always)]
    pub fn new(layout: &StorageLayout, band: &Band, (x, origin): (&'a [S], usize)) -> Self {
        let (start, count, [plane, row]) = (band.start - origin, band.len / LANES, layout.steps);
        let moved = [
            vectors(x, start - plane, count),
            vectors(x, start + plane, count),
            vectors(x, start - row, count),
            vectors(x, start + row, count),
        ];
        Self { own: vectors(x, start, count), moved }
    }

    /// The values at a site, and those of the neighbours towards each side.
    #[inline(always)]
    pub fn at<T: Real, const IS_3D: bool>(&self, site @ Site { vector, .. }: Site) -> (Lanes<T>, [Lanes<T>; 6])
    where
        S: Slot<T>,
    {
        let (own, [below, above, before, after]) = (load(&self.own[vector]), self.moved);
        let [before, after] = if IS_3D { [load(&before[vector]), load(&after[vector])] } else { [own; 2] };
        let beside = site.beside(self.own);
        let [left, right] = [load(&vectors(beside, 0, 1)[0]), load(&vectors(beside, 1, 1)[0])];
        (own, [load(&below[vector]), load(&above[vector]), before, after, left, right])
    }
}

impl<T: Real> Neighbourhood<'_, Cell<T>> {
    /// Stores a vector. The opaque call is there for the reason that [`Lanes::store`] gives.
    #[inline(always)]
    pub fn store(&self, site: Site, values: Lanes<T>) {
        let cells = &self.own[site.vector];
        each_lane!(|lane| cells[lane].set(values.0[lane]));
        std::hint::black_box(());
    }
}

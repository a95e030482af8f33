//! The points of one axis that a rank stores.

use std::ops::Range;

/// Consecutive points of an axis, or both ends of a periodic one with a gap between them. Keeping the seam where it
/// is, rather than shifting the axis round, lets every kernel treat it as it does for a single process.
///
/// A local index counts the stored points, and a global one those of the whole axis.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Span {
    pub start: usize,
    pub len: usize,
    /// The local index of the first point after the gap, and the number of points in the gap.
    gap_at: usize,
    gap: usize,
    /// The number of points on the whole axis.
    pub whole: usize,
    /// Whether the stored points include the seam of a periodic axis.
    pub wraps: bool,
    /// Whether the first and the last stored point have a neighbour that is not stored.
    pub is_cut: [bool; 2],
}

impl Span {
    pub fn all(len: usize, is_periodic: bool) -> Self {
        Self { start: 0, len, gap_at: 0, gap: 0, whole: len, wraps: is_periodic, is_cut: [false; 2] }
    }

    /// Exactly these points.
    pub fn of(points: &Range<usize>, whole: usize, is_periodic: bool) -> Self {
        let is_cut = [is_periodic || points.start > 0, is_periodic || points.end < whole];
        match points.len() == whole {
            true => Self::all(whole, is_periodic),
            false => Self { start: points.start, len: points.len(), is_cut, ..Self::all(whole, false) },
        }
    }

    /// These points and at least `depth` more on either side. The start and the gap are even, so that red and black
    /// points and coarse points are the same by local and by global indices.
    pub fn around(points: &Range<usize>, depth: usize, whole: usize, is_periodic: bool) -> Self {
        let (below, above) = (points.start.checked_sub(depth), points.end + depth);
        let (first_end, second_start) = match below {
            _ if !is_periodic => return Self::of(&(below.unwrap_or(0) & !1..above.min(whole)), whole, false),
            Some(below) if above < whole => return Self::of(&(below & !1..above), whole, true),
            Some(below) => (above + 1 - whole, below),
            None => (above, (whole + points.start).saturating_sub(depth)),
        };
        let gap_at = first_end.next_multiple_of(2);
        let gap = (second_start & !1).saturating_sub(gap_at);
        Self { len: whole - gap, gap_at: if gap > 0 { gap_at } else { 0 }, gap, ..Self::all(whole, true) }
    }

    /// Every other point, as a span of the coarse axis, which has `whole` points.
    pub fn halved(self, whole: usize) -> Self {
        let (start, gap) = (self.start / 2, self.gap / 2);
        let end = if self.wraps { whole - gap } else { (self.start + self.len).div_ceil(2).min(whole) };
        Self { start, len: end - start, gap_at: self.gap_at / 2, gap, whole, ..self }
    }

    #[inline]
    pub fn global(&self, local: usize) -> usize {
        self.start + local + if local >= self.gap_at { self.gap } else { 0 }
    }

    /// The local index of a point that is stored.
    #[inline]
    pub fn local(&self, global: usize) -> usize {
        global - self.start - if global >= self.gap_at { self.gap } else { 0 }
    }

    /// The global indices before the gap and after it.
    pub fn pieces(&self) -> [Range<usize>; 2] {
        [self.start..self.start + self.gap_at, self.global(self.gap_at)..self.global(self.len)]
    }

    /// The local index of the point before the gap. Its upper neighbour in storage is not its true one.
    pub fn before_gap(&self) -> Option<usize> {
        (self.gap > 0).then(|| self.gap_at - 1)
    }

    /// The local indices of the points that lack a neighbour, and so have wrong equations.
    pub fn rim(&self) -> impl Iterator<Item = usize> + use<> {
        let at_ends = [self.is_cut[0].then_some(0), self.is_cut[1].then_some(self.len - 1)];
        at_ends.into_iter().chain([0, 1].map(|side| self.before_gap().map(|i| i + side))).flatten()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_span_holds_its_points_and_their_halo_with_their_parity() {
        let cases = (1..40).flat_map(|whole| {
            (0..whole).flat_map(move |start| (start + 1..=whole).map(move |end| (whole, start..end)))
        });
        for ((whole, own), is_periodic) in cases.flat_map(|case| [(case.clone(), false), (case, true)]) {
            let span = Span::around(&own, 4, whole, is_periodic);
            let stored: Vec<_> = span.pieces().into_iter().flatten().collect();
            assert!(
                stored
                    .iter()
                    .enumerate()
                    .all(|(i, &at)| span.global(i) == at && span.local(at) == i && i % 2 == at % 2)
            );
            let wanted = (own.start as isize - 4..own.end as isize + 4)
                .filter(|at| is_periodic || (0..whole as isize).contains(at));
            assert!(wanted.map(|at| at.rem_euclid(whole as isize) as usize).all(|at| stored.contains(&at)));
            assert!(span.len <= own.len() + 11 && span.rim().all(|i| !own.contains(&span.global(i))));
        }
    }
}

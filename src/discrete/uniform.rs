//! Constant-coefficient operators, which are sums of tensor products of 1D operators, and their coarsening.

use std::ops::Range;

use crate::mesh::{Index, Span};

/// The 1D diffusion operator of one axis for k = 1, with lengths measured in cells of the finest grid. However often it
/// is coarsened, only its two outermost unknowns differ from the rest, so it needs no tables.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct AxisOperator {
    pub len: usize,
    /// The points that are unknowns, which are all but the vertices on Dirichlet sides.
    pub unknowns: Range<usize>,
    pub periodic: bool,
    /// The conductance between neighbours.
    pub coupling: f64,
    /// The conductance from the first and from the last point to the ghost beyond it, which lies across
    /// the seam of a periodic axis or in another block. It is zero on a side of the box.
    pub end_couplings: [f64; 2],
    /// The width of an interior control volume.
    pub width: f64,
    /// What is added to `width` for the first and for the last unknown.
    pub extra_widths: [f64; 2],
    /// The conductance from the first and from the last unknown to its side.
    pub row_sums: [f64; 2],
}

impl AxisOperator {
    #[inline(always)]
    fn at_ends(&self, i: usize, amounts: [f64; 2]) -> f64 {
        let first = if i == self.unknowns.start { amounts[0] } else { 0.0 };
        if i + 1 == self.unknowns.end { first + amounts[1] } else { first }
    }

    /// Whether a point is the first unknown, one in the middle or the last, as 0, 1 or 2. Only those differ.
    #[inline(always)]
    pub fn class(&self, i: usize) -> Option<usize> {
        let range = &self.unknowns;
        range.contains(&i).then_some(if i == range.start { 0 } else { 1 + usize::from(i + 1 == range.end) })
    }

    #[inline(always)]
    pub fn width_at(&self, i: usize) -> f64 {
        self.width + self.at_ends(i, self.extra_widths)
    }

    #[inline(always)]
    pub fn row_sum_at(&self, i: usize) -> f64 {
        self.at_ends(i, self.row_sums)
    }

    /// The conductances from unknown `i` to its lower and upper neighbour.
    #[inline(always)]
    pub fn couplings_at(&self, i: usize) -> [f64; 2] {
        let coupling =
            |end: usize, is_outermost: bool| if is_outermost { self.end_couplings[end] } else { self.coupling };
        [coupling(0, i == self.unknowns.start), coupling(1, i + 1 == self.unknowns.end)]
    }

    /// The part of the axis that one block holds, counted from the start of that block.
    pub fn part(&self, points: Range<usize>) -> Self {
        let is_cut = [points.start > 0, points.end < self.len];
        let unless_cut =
            |values: [f64; 2], otherwise| [0, 1].map(|end| if is_cut[end] { otherwise } else { values[end] });
        Self {
            len: points.len(),
            unknowns: self.unknowns.start.saturating_sub(points.start)
                ..self.unknowns.end.min(points.end) - points.start,
            end_couplings: unless_cut(self.end_couplings, self.coupling),
            extra_widths: unless_cut(self.extra_widths, 0.0),
            row_sums: unless_cut(self.row_sums, 0.0),
            ..*self
        }
    }

    /// The part of the axis that one rank stores. It is closed where it is cut from the rest.
    pub fn window(&self, span: Span) -> Self {
        if span.wraps {
            return Self { len: span.len, unknowns: 0..span.len, ..*self };
        }
        let part = self.part(span.start..span.start + span.len);
        Self { periodic: false, end_couplings: [0.0; 2], ..part }
    }

    /// Whether taking every other point still leaves an unknown.
    pub fn can_coarsen(&self) -> bool {
        self.unknowns.len() >= 2
    }

    /// Returns the number of coarse points. Coarse point j is fine point 2j. A periodic axis with an odd number of
    /// points keeps or drops its last one, whichever leaves the gap across the seam nearer to the other gaps.
    pub fn coarse_len(&self) -> usize {
        if self.periodic && self.end_couplings[1] > self.coupling {
            self.len / 2
        } else {
            self.unknowns.end.div_ceil(2)
        }
    }

    /// Returns the linear interpolation to fine point `i`, as pairs of a coarse point and its weight. Beyond the last
    /// coarse point it follows the homogeneous boundary condition, or wraps round a periodic axis.
    pub fn interpolation(&self, i: usize) -> [(usize, f64); 2] {
        let last = self.coarse_len() - 1;
        let (left, unused) = ((i / 2).min(last), (0, 0.0));
        if !self.unknowns.contains(&i) {
            [unused; 2]
        } else if i == 2 * left {
            [(left, 1.0), unused]
        } else if left < last {
            [(left, if left < self.unknowns.start { 0.0 } else { 0.5 }), (left + 1, 0.5)]
        } else if self.periodic {
            let along = (i - 2 * last) as f64 / self.coupling / self.coarse_seam_resistance();
            [(last, 1.0 - along), (0, along)]
        } else {
            [(last, self.coupling / (self.coupling + self.row_sums[1].max(0.0))), unused]
        }
    }

    /// Returns the resistance of the fine faces in series between the last and first coarse points of a periodic axis.
    pub fn coarse_seam_resistance(&self) -> f64 {
        (self.len + 1 - 2 * self.coarse_len()) as f64 / self.coupling + 1.0 / self.end_couplings[1]
    }

    /// Returns the Galerkin operator `Pᵀ A P` for linear interpolation P, with the widths (the mass matrix) lumped.
    pub fn coarsened(&self) -> Self {
        let len = self.coarse_len();
        let unknowns = self.unknowns.start..len;
        let total = |i: usize| self.interpolation(i).iter().map(|(_, weight)| weight).sum::<f64>();
        let extra_width = |j: usize| {
            let near_ends = (0..self.len.min(4)).chain(self.len.saturating_sub(5).max(4)..self.len);
            let shares = near_ends.flat_map(|i| {
                self.interpolation(i).map(|(to, weight)| if to == j { weight * self.width_at(i) } else { 0.0 })
            });
            shares.sum::<f64>() - 2.0 * self.width
        };
        Self {
            len,
            periodic: self.periodic,
            coupling: self.coupling / 2.0,
            end_couplings: [if self.periodic && len > 1 { 1.0 / self.coarse_seam_resistance() } else { 0.0 }; 2],
            width: 2.0 * self.width,
            extra_widths: [extra_width(unknowns.start), if unknowns.len() > 1 { extra_width(len - 1) } else { 0.0 }],
            row_sums: [self.row_sums[0] * total(self.unknowns.start), self.row_sums[1] * total(self.unknowns.end - 1)],
            unknowns,
        }
    }
}

/// The operator `Σ strength·(1D operator of one axis ⊗ widths of the others) + reaction·volume`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Uniform {
    pub axes: [AxisOperator; 3],
    /// k/h² of the finest grid along each axis.
    pub strengths: [f64; 3],
    /// The coefficient c.
    pub reaction: f64,
}

impl Uniform {
    /// The operator of a block that holds these planes.
    pub fn part(&self, planes: Range<usize>) -> Self {
        Self { axes: [self.axes[0].part(planes), self.axes[1].clone(), self.axes[2].clone()], ..*self }
    }

    #[inline(always)]
    pub fn is_unknown(&self, index: Index) -> bool {
        (0..3).all(|axis| self.axes[axis].unknowns.contains(&index[axis]))
    }

    /// Returns an unknown's weights towards each end of each axis, and its row sum.
    #[inline(always)]
    pub fn weights(&self, index: Index) -> ([[f64; 2]; 3], f64) {
        let [a, b, c] = &self.axes;
        let widths = [a.width_at(index[0]), b.width_at(index[1]), c.width_at(index[2])];
        let areas = [widths[1] * widths[2], widths[0] * widths[2], widths[0] * widths[1]];
        let mut weights = [[0.0; 2]; 3];
        let mut row_sum = self.reaction * widths[0] * areas[0];
        for axis in 0..3 {
            let (operator, conductance) = (&self.axes[axis], self.strengths[axis] * areas[axis]);
            let [lower, upper] = operator.couplings_at(index[axis]);
            weights[axis] = [conductance * lower, conductance * upper];
            row_sum += conductance * operator.row_sum_at(index[axis]);
        }
        (weights, row_sum)
    }
}

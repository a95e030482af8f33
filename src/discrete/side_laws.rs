//! The conditions on the sides in a form that holds for any k, for a device that assembles the operator itself.

use super::System;
use crate::problem::Layout;

/// The values for each outermost point of a side.
const VALUES: usize = 4;

impl System {
    /// Whether [`Self::side_laws`] can describe every side.
    pub fn has_constant_side_laws(&self) -> bool {
        self.boundary_faces.iter().all(|side| side.law.is_some_and(|[alpha, beta]| alpha * beta >= 0.0))
    }

    /// Lists p, q, alpha and the value at each outermost point of each side. The gain of its
    /// [term](super::boundary_term::BoundaryTerm) is `k/(p + q·k)`, or zero if both are.
    pub fn side_laws(&self) -> Vec<[f64; VALUES]> {
        let terms = self.boundary_faces.iter().flat_map(|side| side.touching().map(move |(_, term)| (side, term)));
        let laws = terms.map(|(side, term)| {
            let gap = if self.mesh.layouts[side.axis] == Layout::Cell {
                0.5 * self.mesh.points.spacing[side.axis]
            } else {
                0.0
            };
            let [alpha, beta] = side.law.unwrap_or_default();
            [alpha * gap / term.area, beta / term.area, alpha, term.value]
        });
        laws.collect()
    }

    /// Where the values of one side start in that list.
    pub fn side_law_start(&self, axis: usize, end: usize) -> usize {
        let earlier = self.boundary_faces.iter().take_while(|side| (side.axis, side.end) != (axis, end));
        VALUES * earlier.map(|side| side.points.len()).sum::<usize>()
    }

    /// By how much u grows over one period of each internal axis.
    pub fn periodic_jumps(&self) -> [f64; 3] {
        self.jumps.0
    }
}

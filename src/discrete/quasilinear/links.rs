//! What conducts along one link, if k depends on u.
//!
//! Each point's material fills its half of the link, which conducts with the mean of k over the values of u along it. The value
//! at the face is the one at which both halves carry the same flow. So a steady flow in one dimension is exact, and the flow
//! rises with the value at one end and falls with that at the other, whatever k is.

use super::law::{FINE, Law, root};
use crate::discrete::boundary_term::BoundaryTerm;
use crate::problem::Reaction;

/// The value at a face is found to this share of the difference across the link.
const FACE_TOLERANCE: f64 = 1e-12;
/// Two materials whose k are in the same ratio to within this, at three values of u, differ only by a factor.
const SAME_RATIO: f64 = 1e-12;

/// The half of a link that is next to one point.
#[derive(Clone, Copy, Debug, Default, bytemuck::Zeroable, bytemuck::Pod)]
#[repr(C)]
pub(super) struct Half {
    pub mean: f64,
    /// k at the face. Where that cancels from the derivatives of the flow, it is the mean again.
    pub at_face: f64,
}

impl Half {
    pub fn uniform(k: f64) -> Self {
        Self { mean: k, at_face: k }
    }
}

/// The halves of a link between two points with the values `u` and the conductivities `own`. The first has this share of its length.
pub(super) fn between_points(laws: [Law; 2], u: [f64; 2], own: [f64; 2], share: f64) -> [Half; 2] {
    if u[0] == u[1] {
        return own.map(Half::uniform);
    } else if !laws[0].k.uses_position() && laws[1].shift == 0.0 {
        return [Half::uniform(laws[0].mean(u, own, FINE)); 2];
    }
    let (beyond, middle) = ([laws[0].at(u[1]), laws[1].at(u[0])], 0.5 * (u[0] + u[1]));
    let ratio = (beyond[1] + own[1]) / (own[0] + beyond[0]);
    let has_ratio = |first: f64, second: f64| (second - ratio * first).abs() <= SAME_RATIO * second;
    if has_ratio(own[0], beyond[1]) && has_ratio(beyond[0], own[1]) && has_ratio(laws[0].at(middle), laws[1].at(middle))
    {
        let mean = laws[0].mean(u, [own[0], beyond[0]], FINE);
        return [mean, ratio * mean].map(Half::uniform);
    }
    let half = |end: usize, value: f64| {
        let at_face = laws[end].at(value);
        Half { mean: laws[end].mean([u[end], value], [own[end], at_face], FINE), at_face }
    };
    let lengths = [share, 1.0 - share];
    let value = root(u, middle, FACE_TOLERANCE, |value| {
        let [a, b] = [half(0, value), half(1, value)];
        [
            a.mean * (value - u[0]) / lengths[0] + b.mean * (value - u[1]) / lengths[1],
            a.at_face / lengths[0] + b.at_face / lengths[1],
        ]
    });
    [half(0, value), half(1, value)]
}

/// The gap between a point and a side or a wall, with the condition that holds beyond it.
#[derive(Debug)]
pub(super) struct Gap {
    pub offset: usize,
    pub axis: usize,
    pub end: usize,
    /// The term as it is for k = 1, so that its resistance is the width of the gap.
    pub term: BoundaryTerm,
    /// The inward flux, if that depends on u, and where it is evaluated.
    pub flux: Option<(Reaction, [f64; 3])>,
}

impl Gap {
    /// The resistance of the condition itself, which is zero on a Dirichlet side.
    pub fn outer_resistance(&self) -> f64 {
        let BoundaryTerm { area, resistance, .. } = self.term;
        Some(area / self.term.row_sum() - resistance).filter(|outer| outer.abs() > 1e-12 * resistance).unwrap_or(0.0)
    }

    /// The gap as the half of a link, next to a point with the value `u` and the conductivity `own`.
    pub fn half(&self, law: Law, u: f64, own: f64) -> Half {
        let half = |value: f64| {
            let at_face = law.at(value);
            Half { mean: law.mean([u, value], [own, at_face], FINE), at_face }
        };
        let (width, outer, given) = (self.term.resistance, self.outer_resistance(), self.term.value / self.term.alpha);
        // What the gap carries inwards, less what the condition lets in.
        let excess = |value: f64| {
            let (Half { mean, at_face }, inflow) =
                (half(value), self.flux.as_ref().map(|(flux, position)| flux.evaluate(*position, value)));
            let [inflow, slope] =
                inflow.map_or([(given - value) / outer, -1.0 / outer], |inflow| [inflow.value, inflow.slope]);
            [mean * (value - u) / width - inflow, at_face / width - slope]
        };
        let far = match self.flux {
            None if outer == 0.0 => return half(given),
            None => Some(given).filter(|_| outer > 0.0),
            Some(_) => {
                let [first, slope] = excess(u);
                let trials = (0..8).map(|doublings| u - f64::from(2 << doublings) * first / slope);
                trials.take_while(|value| value.is_finite()).find(|&value| excess(value)[0] * first <= 0.0)
            }
        };
        far.map_or(Half::uniform(own), |far| half(root([u, far], u, FACE_TOLERANCE, excess)))
    }
}

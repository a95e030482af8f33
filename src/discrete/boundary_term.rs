//! What a boundary condition adds to the equation of one point.
//!
//! Every condition is written in the Robin form `alpha·u + beta·k ∂u/∂n = value`. At a vertex with beta = 0 it fixes the
//! point. Otherwise it gives the flux into the point's control volume, as `gain·(value − alpha·u)`.

use super::reaction::root_between;
use crate::problem::Reaction;
use crate::problem::expression::Dual;

/// Newton steps that take the value on a boundary to full accuracy, or find it where the flux rises with u.
const POLISHING_STEPS: usize = 8;
/// A point behind a wall has a negative resistance to it, which may cancel all but this share of the wall's own.
pub(super) const LEAST_RESISTANCE_SHARE: f64 = 0.1;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct BoundaryTerm {
    /// If this is not zero, the point is no unknown but is fixed at `fixed_factor·value`.
    pub fixed_factor: f64,
    /// The weight of `value` in the point's right-hand side.
    pub gain: f64,
    pub alpha: f64,
    pub value: f64,
    /// The area on which the condition acts.
    pub area: f64,
    /// The weight that a neighbour beyond the boundary would have.
    pub conductance: f64,
    /// The distance from the point to the boundary, over k.
    pub resistance: f64,
}

impl BoundaryTerm {
    /// What the condition adds to the point's diagonal, and so to its row sum.
    pub fn row_sum(&self) -> f64 {
        self.gain * self.alpha
    }

    /// What a linear condition brings into the control volume of a point with the value `u`.
    pub fn inflow(&self, u: f64) -> f64 {
        self.gain * self.value - self.row_sum() * u
    }

    /// By how much the row sum changes with ln k at the point, which is the share of the resistance that lies in k.
    pub fn sensitivity(&self) -> f64 {
        self.row_sum() * (self.row_sum() * self.resistance / self.area)
    }

    /// What a nonlinear flux q at `position` brings into the control volume of a point with the value `u`, and its derivative.
    ///
    /// The value s on the boundary follows from the flux across the gap between them: `s − u = resistance·q(s)`.
    pub fn nonlinear_inflow(&self, flux: &Reaction, position: [f64; 3], u: f64) -> Option<Dual> {
        let Self { gain, resistance, .. } = *self;
        if gain == 0.0 || !resistance.is_finite() {
            return None;
        }
        let defect = |s: f64, q: Dual| [u + resistance * q.value - s, 1.0 - resistance * q.slope];
        let mut q = flux.evaluate(position, u);
        if resistance < 0.0 {
            // The equation for s need have no root here, so one Newton step stands for it.
            let stiffness = defect(u, q)[1].max(LEAST_RESISTANCE_SHARE);
            q = Dual { value: q.value / stiffness, slope: q.slope / stiffness };
        }
        if resistance > 0.0 && q.value.is_finite() {
            let mut s = root_between(u, u + resistance * q.value, |s| defect(s, flux.evaluate(position, s)));
            for _ in 0..POLISHING_STEPS {
                q = flux.evaluate(position, s);
                let [value, stiffness] = defect(s, q);
                let step = if stiffness.is_finite() { value / stiffness } else { 0.0 };
                if step.abs() <= 1e-8 * (s - u).abs() + f64::EPSILON * s.abs() {
                    q = Dual {
                        value: q.value + if step == 0.0 { 0.0 } else { q.slope * step },
                        slope: q.slope / stiffness,
                    };
                    break;
                }
                s += step;
            }
        }
        Some(Dual { value: gain * q.value, slope: gain * q.slope })
    }
}

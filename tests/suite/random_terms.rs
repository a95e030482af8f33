//! Random nonlinear terms for a random problem, and the exact discrete solution with them.

use fastrand::Rng;
use vcycle::ndarray::ArrayD;
use vcycle::{Boundary, Fields, Layout, Problem, Side};

use crate::largest;
use crate::random::Draw;
use crate::reference::{Assembled, NEUMANN, Spec, mean_factor};

pub struct Case {
    pub spec: Spec,
    /// g is `cubic·(u³ + u)` wherever x is above `onset`.
    cubic: f64,
    onset: f64,
    /// The flux into the side x_upper is `−loss·(u³ + u)`.
    loss: f64,
    /// If given, k is multiplied by `2 + tanh(u / k_scale)`.
    pub k_scale: Option<f64>,
    /// u stays within this of zero.
    pub bound: f64,
}

fn cubic(factor: f64, u: f64) -> [f64; 2] {
    [factor * (u.powi(3) + u), factor * (3.0 * u * u + 1.0)]
}

impl Case {
    pub fn new(draw: &Draw, rng: &mut Rng) -> Self {
        let mut spec = draw.spec(rng);
        // Where c is negative, a nonlinear problem may have several solutions.
        let may_be_nonlinear = spec.offset == 0.0 && spec.c.iter().all(|&c| c >= 0.0);
        let [has_g, has_bounds, has_loss, has_k] = [5, 5, 8, 8].map(|odds| rng.u8(..odds) == 0 && may_be_nonlinear);
        let (length, is_still) = (spec.spacing[0] * spec.cells[0] as f64, spec.b.iter().all(|&b| b == 0.0));
        let unit = largest(&spec.k[0]).max(1e-15) / length.powi(2);
        let conducts = spec.k.iter().flatten().all(|&k| k > 0.0);
        // A term may act on the last row of points alone, if that leaves no region floating.
        let is_thin = rng.bool() && !has_bounds && (conducts || spec.assemble(true).floating.is_empty());
        let onset = if is_thin { (spec.f.shape()[0] as f64 - 1.25) * spec.spacing[0] } else { -1.0 };
        let mut loss = 0.0;
        if let Some(ends) = spec.ends[0].as_mut().filter(|_| has_loss && conducts && is_still) {
            (ends[1], spec.inflow, loss) = (NEUMANN, 0.0, 3.0 * unit * length);
        }
        let (cubic, bound) = (if has_g { 3.0 * unit } else { 0.0 }, if has_bounds { 1.0 } else { f64::INFINITY });
        let mut case = Self { spec, cubic, onset, loss, k_scale: None, bound };
        if has_k && is_still {
            let linear = case.spec.assemble(true).solve();
            case.k_scale =
                Some(linear.iter().fold(0.0, |size: f64, u| size.max(u.abs()))).filter(|&size| size > 1e-100);
        }
        case
    }

    /// Whether some term other than a bound pins every region that it touches.
    pub fn reacts(&self) -> bool {
        self.cubic > 0.0 || self.loss > 0.0
    }

    pub fn is_linear(&self) -> bool {
        !self.reacts() && self.bound.is_infinite() && self.k_scale.is_none()
    }

    pub fn is_symmetric(&self) -> bool {
        self.k_scale.is_none() && self.spec.b.iter().all(|&b| b == 0.0)
    }

    pub fn describe(&self) -> String {
        let Self { spec, cubic, onset, loss, k_scale, bound } = self;
        format!("{:?} {:?} g {cubic} {onset} loss {loss} k {k_scale:?} bound {bound}", spec.layout, spec.ends)
    }

    pub fn problem(&self) -> Problem<'_> {
        let (mut problem, mut fields) = (self.spec.problem(), Fields::default());
        if let Some(scale) = self.k_scale {
            self.spec
                .k
                .iter()
                .enumerate()
                .for_each(|(axis, k)| fields.insert(&format!("k{axis}"), k.clone(), &problem).unwrap());
            let along = |axis: usize| fields.reaction(&format!("k{axis} * (2 + tanh(u / {scale:e}))")).unwrap();
            problem = problem.k_per_axis((0..self.spec.k.len()).map(along));
        }
        if self.cubic > 0.0 {
            problem =
                problem.g(fields.reaction(&format!("{:e} * (x > {:e}) * (u^3 + u)", self.cubic, self.onset)).unwrap());
        }
        if self.loss > 0.0 {
            let flux = fields.reaction(&format!("-{:e} * (u^3 + u)", self.loss)).unwrap();
            problem = problem.boundary(Side::XUpper, Boundary::neumann(flux));
        }
        if self.bound.is_finite() { problem.lower(-self.bound).upper(self.bound) } else { problem }
    }

    /// The linear part of the equation, with k frozen at `u`.
    pub fn system_at(&self, u: &[f64]) -> Assembled {
        let spec = Spec { frozen: self.k_scale.map(|scale| (scale, u.to_vec())), ..self.spec.clone() };
        spec.assemble(!self.reacts() && self.bound.is_infinite())
    }

    /// g at a point and its slope, with what the side takes out of that point.
    pub fn sink(&self, at: usize, u: f64) -> [f64; 2] {
        let is_last_row = at >= self.spec.f.len() - self.spec.f.len() / self.spec.f.shape()[0];
        let [g, slope] = cubic(if self.onset == -1.0 || is_last_row { self.cubic } else { 0.0 }, u);
        if !is_last_row || self.loss == 0.0 {
            return [g, slope];
        }
        let (h, k) = (self.spec.spacing[0], self.spec.k[0].as_slice().unwrap()[at]);
        let (width, gap) = if self.spec.layout == Layout::Cell { (h, 0.5 * h / k) } else { (0.5 * h, 0.0) };
        let factor = |a: f64, b: f64| self.k_scale.map_or(1.0, |scale| mean_factor(scale, a, b));
        // Newton's method finds the value on the side, from above in size.
        let side = (0..200).fold(u, |side, _| {
            let [flux, slope] = cubic(self.loss, side);
            side - ((side - u) * factor(u, side) + gap * flux) / (factor(side, side) + gap * slope)
        });
        let [flux, steepness] = cubic(self.loss, side);
        [g + flux / width, slope + steepness * factor(u, u) / (factor(side, side) + gap * steepness) / width]
    }

    /// The exact discrete solution. It is unique, so `near` only saves steps.
    pub fn exact(&self, mut near: Vec<f64>) -> ArrayD<f64> {
        for _ in 0..200 {
            let u = self.system_at(&near).refine(near.clone(), |at, u| self.sink(at, u), |_| [-self.bound, self.bound]);
            let size = u.iter().fold(0.0, |size: f64, u| size.max(u.abs()));
            if self.k_scale.is_none() || u.iter().zip(&near).all(|(new, old)| (new - old).abs() <= 1e-13 * size) {
                return ArrayD::from_shape_vec(self.spec.f.shape(), u).unwrap();
            }
            near = u;
        }
        ArrayD::from_shape_vec(self.spec.f.shape(), near).unwrap()
    }
}

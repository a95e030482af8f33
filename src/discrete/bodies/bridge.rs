//! The flow across a gap that holds no point, from an electrode to another or to a side. It enters no equation of a point,
//! but counts in the charges.

use super::condition::BodyCondition;
use super::links::{Cut, CutLink};
use super::place::Place;
use super::shape::{Position, Shape};
use crate::discrete::boundary_term::BoundaryTerm;
use crate::discrete::conductance::FaceConductance;
use crate::discrete::fixed::Holders;
use crate::discrete::jumps::Jumps;
use crate::mesh::{Index, Mesh, Sampler};
use crate::problem::{Error, Problem, Reaction, Result, Side};

/// An array has no k in the gap, so that of the nearest point outside the electrodes is taken, up to this many points away.
const FARTHEST_K: usize = 4;
/// A k that depends on u is averaged over this many values between the two ends.
const VALUES_OF_U: usize = 64;

#[derive(Clone, Debug)]
pub(in crate::discrete) struct Bridge {
    /// The point whose link passes through the gap.
    pub offset: usize,
    pub link: CutLink,
    /// The body and the place at the near end, and at the far end unless that is a side.
    pub near: (usize, Place),
    pub far: Option<(usize, Place)>,
    /// The u at the near end.
    pub u: f64,
    /// The condition at the far end, as the near end feels it.
    pub term: BoundaryTerm,
    width: f64,
    k: GapConductivity,
    /// The flux through the side, if that depends on u, and where it is evaluated.
    flux: Option<(Reaction, Position)>,
}

#[derive(Clone, Debug)]
enum GapConductivity {
    Number(f64),
    Law(Reaction, Position),
}

fn nearest_outside(mesh: &Mesh, holders: &Holders, centre: Index) -> Option<Index> {
    (0..=FARTHEST_K).find_map(|reach| {
        let around =
            |axis: usize| centre[axis].saturating_sub(reach)..(centre[axis] + reach + 1).min(mesh.points.shape[axis]);
        let rows = around(0).flat_map(|plane| around(1).map(move |row| [plane, row]));
        let mut cube = rows.flat_map(|[plane, row]| around(2).map(move |column| [plane, row, column]));
        cube.find(|&index| !holders.is_in_body(mesh.points.offset(index)))
    })
}

impl Bridge {
    /// Returns the bridge along a part of a link, unless that part starts at a point. `open` is the open share of the face.
    pub(super) fn new(
        (problem, k): (&Problem, &FaceConductance),
        (mesh, shapes, holders): (&Mesh, &[Shape], &Holders),
        &Cut { offset, link, start, body, .. }: &Cut,
        open: f64,
    ) -> Option<Self> {
        let ((share, near), index, axis) = (start?, mesh.points.index(offset), link.axis);
        let end = |body: usize, share: f64| (body, Place::new(&shapes[body], mesh, link.position(mesh, index, share)));
        let middle = mesh.whole().wrapped(link.position(mesh, index, 0.5 * (share + link.fraction)));
        let fields = problem.k.fields();
        let field = &fields[mesh.points.axes[axis].unwrap_or(0).min(fields.len() - 1)];
        let of_function = Sampler::new("k", field, &mesh.points).ok().filter(Sampler::is_function);
        let of_function = of_function.map(|k| k.between(mesh, middle)).filter(|k| k.is_finite() && *k >= 0.0);
        let of_array = || k.within(axis, nearest_outside(mesh, holders, index).unwrap_or(index));
        let k = match field.nonlinear() {
            Some(law) => GapConductivity::Law(law.clone(), middle),
            None => GapConductivity::Number(k.constant(axis).or(of_function).unwrap_or_else(of_array)),
        };
        Some(Self {
            offset,
            link,
            near: end(near, share),
            far: body.map(|body| end(body, link.fraction)),
            u: 0.0,
            term: BoundaryTerm { area: open * mesh.area(axis, index, link.end), ..BoundaryTerm::default() },
            width: (link.fraction - share) * link.length(mesh, index),
            k,
            flux: None,
        })
    }

    /// Samples the conditions at both ends.
    pub(super) fn read_values(
        &mut self,
        problem: &Problem,
        mesh: &Mesh,
        bodies: &[[Sampler; 3]],
        jumps: &Jumps,
    ) -> Result<()> {
        let u_on = |(body, place): (usize, Place)| -> Result<f64> {
            Ok(place.sample(&bodies[body][2], mesh)? / place.sample(&bodies[body][0], mesh)? + place.lift(jumps))
        };
        self.u = u_on(self.near)?;
        let [alpha, beta, value] = match self.far {
            Some(far) => [1.0, 0.0, u_on(far)?],
            None => self.read_side(problem, mesh)?,
        };
        let k = match &self.k {
            GapConductivity::Number(k) => *k,
            GapConductivity::Law(law, position) => {
                let rise = if beta == 0.0 { value / alpha - self.u } else { 0.0 };
                let values = (0..VALUES_OF_U).map(|i| self.u + rise * (i as f64 + 0.5) / VALUES_OF_U as f64);
                values.map(|u| law.value(*position, u)).sum::<f64>() / VALUES_OF_U as f64
            }
        };
        let (area, resistance) = (self.term.area, self.width / k);
        let gain = if k > 0.0 { area / (alpha * resistance + beta) } else { 0.0 };
        self.term = BoundaryTerm { gain, alpha, value, resistance, ..self.term };
        Ok(())
    }

    fn read_side(&mut self, problem: &Problem, mesh: &Mesh) -> Result<[f64; 3]> {
        let (CutLink { axis, end, .. }, mut on_side) = (self.link, mesh.points.index(self.offset));
        let (user, points) = (mesh.points.axes[axis].unwrap_or(0), mesh.side(axis, end));
        let side = Side::at(user, end);
        let refusal = || Error::invalid(side.to_string(), "oblique sides are for collocation only");
        let (_, mut fields) = problem.sides.condition(user, end).as_robin().ok_or_else(refusal)?;
        on_side[axis] = 0;
        self.flux = fields[2].nonlinear().map(|flux| (flux.clone(), points.position(on_side)));
        if self.flux.is_some() {
            fields[2] = 0.0.into();
        }
        let read = |field: usize| {
            Sampler::new(format!("the condition on {side}"), &fields[field], &points)?.finite_at(on_side)
        };
        Ok([read(0)?, read(1)?, read(2)?])
    }

    /// Gives the ends that lie on one body the value `u`.
    pub(super) fn set_body(&mut self, body: usize, u: f64, jumps: &Jumps) {
        if self.near.0 == body {
            self.u = u + self.near.1.lift(jumps);
        }
        if let Some((_, place)) = self.far.filter(|far| far.0 == body) {
            self.term.value = u + place.lift(jumps);
        }
    }

    /// The flow from the near end to the far one.
    pub fn flow(&self) -> f64 {
        let nonlinear =
            self.flux.as_ref().and_then(|(flux, position)| self.term.nonlinear_inflow(flux, *position, self.u));
        -self.term.inflow(self.u) - nonlinear.map_or(0.0, |inflow| inflow.value)
    }

    /// Whether an end lies on a floating body.
    pub fn floats(&self, conditions: &[BodyCondition]) -> [bool; 2] {
        [Some(self.near), self.far].map(|end| end.is_some_and(|(body, _)| conditions[body].charge.is_some()))
    }
}

//! The condition on the surface of a body.

use super::place::Place;
use crate::discrete::jumps::Jumps;
use crate::mesh::{Mesh, Points, Sampler};
use crate::problem::{Body, Condition, Error, Field, Problem, Reaction, Result};

/// A condition in its Robin form.
#[derive(Clone, Debug)]
pub(in crate::discrete) struct BodyCondition {
    pub name: String,
    pub kind: &'static str,
    /// Alpha, beta and the value, which is zero if the flux is nonlinear or the body floats.
    fields: [Field<'static>; 3],
    pub flux: Option<Reaction>,
    /// The flow out of the body, if it floats.
    pub charge: Option<f64>,
}

impl BodyCondition {
    pub fn all(problem: &Problem) -> Result<Vec<Self>> {
        let condition = |(body, name): (&Body, String)| {
            let refusal = |reason| Error::invalid(format!("the body \"{name}\""), reason);
            let robin = body.condition.as_robin().filter(|_| !matches!(body.condition, Condition::Open));
            let (kind, mut fields) =
                robin.ok_or_else(|| refusal("needs a dirichlet, neumann, robin or floating boundary"))?;
            let flux = fields[2].nonlinear().filter(|_| body.condition.is_nonlinear()).cloned();
            if flux.is_some() {
                fields[2] = 0.0.into();
            }
            let charge = if let Condition::Floating { charge } = body.condition { Some(charge) } else { None };
            if charge.is_some_and(|charge| !charge.is_finite()) {
                return Err(refusal("needs a finite charge"));
            }
            Ok(Self { name, kind, fields, flux, charge })
        };
        problem.bodies.iter().zip(Body::names(&problem.bodies)?).map(condition).collect()
    }

    /// Whether the body is an electrode: u itself holds on its surface, and links end there.
    pub fn gives_u(&self) -> bool {
        self.fields[1].constant() == Some(0.0)
    }

    pub fn samplers(&self, points: &Points) -> Result<[Sampler<'_>; 3]> {
        let sampler = |what: &str, field| Sampler::new(format!("{what} of the body \"{}\"", self.name), field, points);
        let [alpha, beta, value] = &self.fields;
        Ok([sampler("alpha", alpha)?, sampler("beta", beta)?, sampler(&format!("the {} value", self.kind), value)?])
    }
}

/// The u that an electrode gives at a place, from the samplers of its condition. A formula for the surface may be singular
/// inside, where nothing depends on it, and u is then zero.
pub(in crate::discrete) fn given_u([alpha, _, value]: &[Sampler; 3], mesh: &Mesh, place: Place, jumps: &Jumps) -> f64 {
    let [alpha, value] = [alpha, value].map(|field| field.between(mesh, place.read_at(field, mesh)));
    Some(value / alpha + place.lift(jumps)).filter(|u| u.is_finite()).unwrap_or(0.0)
}

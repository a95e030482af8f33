//! Bodies inside the box, whose curved surfaces carry a boundary condition.

use crate::problem::{Boundary, Condition, Error, Field, Result, Side};

/// A body, given by a level set. Its condition holds on its true surface, to second order. It holds however thin it is, and
/// goes on across a periodic side. A shape that is only ever 0 or 1 is a mask, with 1 inside.
///
/// Arrays have the shape of the problem's points, and are interpolated between them. With a Neumann or Robin
/// condition the points just inside the surface are unknowns too, so k, c and f must be given there.
///
/// ```
/// use vcycle::{Body, Boundary, Field, Grid, Options, Problem};
/// let core = Body::new(Field::expression("hypot(x, y) - 0.2")?, Boundary::dirichlet(1.0)).named("core");
/// let sheath = Body::new(Field::expression("0.9 - hypot(x, y)")?, Boundary::dirichlet(0.0));
/// let cable = Problem::new(Grid::new([64, 64]).lower([-1.0, -1.0])).body(core).body(sheath);
/// let u = vcycle::solve(&cable, 0.0, &Options::new())?.u;
/// let capacitance = -cable.outflow(0.0, &u)?["core"];
/// assert!((capacitance - std::f64::consts::TAU / 4.5_f64.ln()).abs() < 0.01);
/// # Ok::<(), vcycle::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Body {
    pub(crate) shape: Field<'static>,
    pub(crate) condition: Condition<'static>,
    pub(crate) name: Option<String>,
}

impl Body {
    /// `shape` is negative inside the body and zero on its surface. The normal n of the condition points into the body.
    pub fn new(shape: impl Into<Field<'static>>, boundary: Boundary<'static>) -> Self {
        Self { shape: shape.into(), condition: boundary.0, name: None }
    }

    /// Names the body for messages and for [`Problem::outflow`](crate::Problem::outflow). The default is `body_1`
    /// for the first, and so on.
    pub fn named(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// Returns the name of each body, after checking that no two flows would be reported under one.
    pub(crate) fn names(bodies: &[Self]) -> Result<Vec<String>> {
        let mut names: Vec<String> = Vec::new();
        for body in bodies {
            let name = body.name.clone().unwrap_or_else(|| format!("body_{}", names.len() + 1));
            let is_side = (0..6).any(|side| Side::at(side / 2, side % 2).to_string() == name);
            if is_side || name == "fixed" || names.contains(&name) {
                let reason = format!("the name \"{name:.64}\" is taken by another body, a side or the fixed points");
                return Err(Error::invalid("body", reason));
            }
            names.push(name);
        }
        Ok(names)
    }
}

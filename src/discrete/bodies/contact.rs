//! A floating body that touches another conductor would take its value, so that its charge could not be given.

use super::condition::BodyCondition;
use super::lattice::{Lattice, Trace};
use super::segment::{Span, Union};
use super::shape::{Shape, between};
use crate::discrete::fixed::{Holder, Holders};
use crate::problem::{Error, Problem, Result, Side};

/// A surface that is within this share of the box's length of a side lies on it.
const ON_A_SIDE: f64 = 1e-9;

/// Refuses a floating body whose surface, as the links meet it, reaches another electrode or a Dirichlet side, or that
/// holds a fixed point.
pub(super) fn check(
    problem: &Problem,
    (lattice, trace): (&Lattice, &Trace),
    (shapes, conditions, body): (&[Shape], &[BodyCondition], usize),
    holders: &Holders,
) -> Result<()> {
    let (mesh, own) = (lattice.mesh, Union { shapes, members: &[body] });
    let is_dirichlet = |user, end| {
        problem.sides.condition(user, end).as_robin().is_some_and(|(_, [_, beta, _])| beta.constant() == Some(0.0))
    };
    let sides: Vec<_> =
        mesh.ends().filter(|&[axis, user, end]| mesh.has_area(axis, end) && is_dirichlet(user, end)).collect();
    let edges = trace.near.iter().flat_map(|cell| {
        let node = lattice.nodes.index(cell.node);
        mesh.axes().map(move |(axis, _)| [node, lattice.corner(node, 1 << axis)].map(|end| lattice.nodes.position(end)))
    });
    let surface = edges.flat_map(|ends| {
        own.spans_between(ends).into_iter().flat_map(Span::crossings).map(move |share| between(ends[0], ends[1], share))
    });
    // A body that covers a whole side has no surface on it.
    let corners = mesh.corners.into_iter().filter(|&corner| own.level(corner) <= 0.0);
    let touched = surface.chain(corners).find_map(|position| {
        let is_touched =
            |&other: &usize| other != body && conditions[other].gives_u() && shapes[other].level(position) <= 0.0;
        let is_reached = |&&[_, user, end]: &&[usize; 3]| {
            (position[user] - mesh.corners[end][user]).abs() <= ON_A_SIDE * mesh.length(user)
        };
        let other = (0..shapes.len()).find(is_touched).map(|other| format!("the body \"{}\"", conditions[other].name));
        other.or_else(|| {
            sides.iter().find(is_reached).map(|&[_, user, end]| format!("the side {}", Side::at(user, end)))
        })
    });
    let is_held =
        |(offset, holder)| holder == Holder::Mask && own.level(mesh.points.position(mesh.points.index(offset))) <= 0.0;
    let Some(touched) = touched.or_else(|| holders.iter().any(is_held).then(|| "a fixed point".into())) else {
        return Ok(());
    };
    let reason = format!("floats, but touches {touched}; leave a gap, or join them in one shape with min(...)");
    Err(Error::invalid(format!("the body \"{}\"", conditions[body].name), reason))
}

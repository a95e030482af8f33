//! The partial derivatives of a weighted sum of outflows. Each function here is the transpose of its namesake in [`Flows`].

use super::{Adjoint, Partials};
use crate::discrete::fixed::Holder;
use crate::discrete::flows::Flows;
use crate::mesh::Index;
use crate::problem::{Error, Result, Side};

impl Adjoint<'_, '_> {
    /// `weights` names the flows as [`Problem::outflow`](crate::Problem::outflow) does.
    pub fn of_outflows(&self, weights: &[(&str, f64)]) -> Result<Partials> {
        let (Flows { mesh, boundaries, problem, .. }, mut partials) = (self.flows, self.zeros()?);
        // What crosses a gap from a body to itself is in no total.
        if boundaries.bodies.bridges.iter().any(|bridge| bridge.far.is_none_or(|(far, _)| far != bridge.near.0)) {
            return Err(Error::unsupported(
                "the sensitivities of outflows do not cover a gap that holds no point of the grid",
            ));
        }
        for &(name, weight) in weights {
            let (factor, refuse) =
                (weight * mesh.mean_volume(), |reason: String| Err(Error::invalid("weights", reason)));
            if !weight.is_finite() {
                return refuse(format!("that of \"{name}\" must be finite"));
            } else if let Some([axis, _, end]) =
                mesh.ends().find(|&[_, user, end]| Side::at(user, end).to_string() == name)
            {
                for index in self.flows.crossing(axis, end) {
                    self.add_flux(&mut partials, index, [axis, end], factor * self.flows.open_area(index, axis, end));
                }
            } else if let Some(body) = boundaries.bodies.names().position(|known| known == name) {
                let walls =
                    boundaries.bodies.walls.iter().filter(|wall| wall.body == body).map(|wall| self.wall_term(wall));
                walls
                    .filter(|term| !self.flows.is_dead(term.index))
                    .for_each(|term| self.add_inflow(&mut partials, term, -factor));
            } else if name == "fixed" && problem.fixed.is_some() {
                let masked = boundaries.holders.iter().filter(|&(_, holder)| holder == Holder::Mask);
                masked.for_each(|(offset, _)| self.add_net_outflow(&mut partials, mesh.points.index(offset), -factor));
            } else {
                return refuse(format!(
                    "\"{name:.64}\" is no single side, such as x_upper, and no body of this problem"
                ));
            }
        }
        Ok(partials)
    }

    fn add_plain_flux(&self, partials: &mut Partials, index: Index, [axis, end]: [usize; 2], factor: f64) {
        let (flows @ Flows { mesh, k, boundaries, .. }, points) = (self.flows, &self.flows.mesh.points);
        let (offset, next) = (points.offset(index), flows.neighbour(index, axis, end));
        let is_in_body = boundaries.holders.is_in_body(offset);
        let (outside, towards, sign) = if is_in_body { (next, 1 - end, -1.0) } else { (Some(index), end, 1.0) };
        if let Some(wall) =
            outside.and_then(|outside| boundaries.bodies.wall_towards(points.offset(outside), axis, towards))
        {
            self.add_inflow(partials, self.wall_term(wall), -sign * factor / wall.term.area);
        } else if is_in_body || flows.is_shut(index, axis, end) {
        } else if let Some(next) = next {
            let (per_k, drop) =
                (factor / mesh.distance(axis, index, end), flows.u(index) - flows.u_towards(index, axis, end));
            if next == index {
                return (0..2).for_each(|end| self.add_half(partials, index, axis, end, 0.5 * per_k * drop));
            }
            let (weight, beyond) = (per_k * k.above(axis, [next, index][end]), points.offset(next));
            partials.u[offset] += weight * self.rate(offset, axis, end);
            partials.u[beyond] -= weight * self.rate(beyond, axis, 1 - end);
            if weight != 0.0 || !(flows.is_dead(index) || flows.is_dead(next)) {
                self.add_face(partials, [index, next], axis, end, per_k * drop);
            }
        } else if let Some(at) =
            self.side_term(index, axis, end).filter(|at| at.term.area != 0.0 && !flows.is_dead(index))
        {
            match at.term.fixed_factor {
                0.0 => self.add_inflow(partials, at, -factor / at.term.area),
                _ if boundaries.holders.at(offset).is_some() => {}
                _ => self.add_plain_flux(partials, index, [axis, 1 - end], -factor),
            }
        }
    }

    fn add_net_outflow(&self, partials: &mut Partials, index: Index, factor: f64) {
        for [axis, _, end] in self.flows.mesh.ends() {
            self.add_plain_flux(partials, index, [axis, end], factor * self.flows.open_area(index, axis, end));
        }
        let walls = self.flows.boundaries.bodies.walls_at(self.flows.mesh.points.offset(index)).iter();
        walls
            .filter(|wall| wall.link.is_none())
            .for_each(|wall| self.add_inflow(partials, self.wall_term(wall), -factor));
    }

    fn add_flux(&self, partials: &mut Partials, index: Index, [axis, end]: [usize; 2], factor: f64) {
        let (flows @ Flows { mesh, boundaries, problem, .. }, points) = (self.flows, &self.flows.mesh.points);
        self.add_plain_flux(partials, index, [axis, end], factor);
        let Some(sides) = flows.balancing_sides(index, axis, end) else { return };
        let (offset, u, of_excess) =
            (points.offset(index), flows.u(index), factor / sides / flows.open_area(index, axis, end));
        self.add_net_outflow(partials, index, -of_excess);
        let of_source = of_excess * mesh.volume(index) * boundaries.openings.volume(offset);
        let g = problem.g.as_ref().map(|g| g.evaluate(points.position(index), u)).filter(|g| g.value.is_finite());
        partials.f[offset] += of_source;
        partials.c[offset] -= of_source * u;
        partials.u[offset] -= of_source * (flows.c.at(index) + g.map_or(0.0, |g| g.slope));
        for [axis, user, end] in mesh.ends() {
            let (Some(b), next) = (flows.b.get(user), flows.neighbour(index, axis, end).unwrap_or(index)) else {
                continue;
            };
            partials.u[points.offset(next)] -= of_source * [-0.5, 0.5][end] * b.at(index) / mesh.extent(axis, index);
        }
    }
}

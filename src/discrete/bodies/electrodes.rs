//! Electrodes as wholes: their values, and the flows out of them.

use faer::linalg::solvers::Solve;

use super::{Bodies, Place};
use crate::discrete::System;
use crate::discrete::fixed::Holder;
use crate::discrete::jumps::Jumps;
use crate::mesh::Mesh;

impl Bodies {
    /// The number and the charge of each floating body.
    pub fn floating(&self) -> impl Iterator<Item = (usize, f64)> {
        self.conditions.iter().enumerate().filter_map(|(body, condition)| Some((body, condition.charge?)))
    }

    /// Gives the whole surface of an electrode one value.
    pub fn set_surface(&mut self, body: usize, u: f64, jumps: &Jumps) {
        for wall in self.walls.iter_mut().filter(|wall| wall.body == body) {
            wall.term.value = wall.term.alpha * (u + wall.place.lift(jumps));
        }
        self.bridges.iter_mut().for_each(|bridge| bridge.set_body(body, u, jumps));
    }

    /// The diffusive flow out of each electrode, in the units of the rows.
    pub fn flows_out(&self, u: &[f64]) -> Vec<f64> {
        let mut flows = vec![0.0; self.conditions.len()];
        for wall in self.walls.iter().filter(|wall| wall.link.is_some()) {
            flows[wall.body] += wall.diffusive_weight() * (wall.given_u() - u[wall.offset]);
        }
        for bridge in &self.bridges {
            flows[bridge.near.0] += bridge.flow();
            bridge.far.into_iter().for_each(|(far, _)| flows[far] -= bridge.flow());
        }
        flows
    }

    /// By how much each body's value must rise for the floating ones to have their charges, if the points keep the values
    /// `u`. That recovers those values from a solution, which need have no point inside a thin body.
    pub fn rises_for_charges(&self, mesh: &Mesh, u: &[f64]) -> Vec<f64> {
        let (count, charge) = (self.conditions.len(), |body: usize| self.conditions[body].charge);
        if self.floating().next().is_none() {
            return vec![0.0; count];
        }
        let (mut matrix, flows) = (faer::Mat::<f64>::zeros(count, count), self.flows_out(u));
        self.walls.iter().for_each(|wall| matrix[(wall.body, wall.body)] += wall.diffusive_weight());
        for bridge in &self.bridges {
            let ends = [Some(bridge.near.0), bridge.far.map(|(far, _)| far)];
            for (own, other) in [(0, 1), (1, 0)].into_iter().filter_map(|(own, other)| Some((ends[own]?, ends[other])))
            {
                matrix[(own, own)] += bridge.term.row_sum();
                other
                    .filter(|_| charge(own).is_some())
                    .into_iter()
                    .for_each(|other| matrix[(own, other)] -= bridge.term.row_sum());
            }
        }
        let lacking = |body: usize| charge(body).map_or(0.0, |charge| charge / mesh.mean_volume() - flows[body]);
        let lacking = faer::Col::from_fn(count, |body| if matrix[(body, body)] == 0.0 { 0.0 } else { lacking(body) });
        for body in 0..count {
            matrix[(body, body)] += f64::from(matrix[(body, body)] == 0.0);
        }
        matrix.partial_piv_lu().solve(lacking).iter().map(|&rise| if rise.is_finite() { rise } else { 0.0 }).collect()
    }

    /// Gives the floating bodies, whose values are zero, those that they have in the solution `u`.
    pub fn recover_floating_values(&mut self, mesh: &Mesh, u: &[f64], jumps: &Jumps) {
        let (rises, floating) = (self.rises_for_charges(mesh, u), Vec::from_iter(self.floating()));
        floating.into_iter().for_each(|(body, _)| self.set_surface(body, rises[body], jumps));
    }
}

impl System {
    /// The number and the name of each electrode.
    pub fn electrodes(&self) -> Vec<(usize, String)> {
        let bodies = self.bodies.conditions.iter().enumerate();
        bodies.filter(|(_, body)| body.gives_u()).map(|(number, body)| (number, body.name.clone())).collect()
    }

    /// The number of each floating body, and its charge in the units of the rows.
    pub fn floating_bodies(&self) -> Vec<(usize, f64)> {
        self.bodies.floating().map(|(body, charge)| (body, charge / self.mesh.mean_volume())).collect()
    }

    /// See [`Bodies::flows_out`].
    pub fn flows_out_of_electrodes(&self, u: &[f64]) -> Vec<f64> {
        self.bodies.flows_out(u)
    }

    /// See [`Bodies::rises_for_charges`].
    pub fn rises_for_charges(&self, u: &[f64]) -> Vec<f64> {
        self.bodies.rises_for_charges(&self.mesh, u)
    }

    /// Gives each of some electrodes one value all over it.
    pub fn set_electrodes(&mut self, values: impl IntoIterator<Item = (usize, f64)>) {
        let mut all = vec![None; self.bodies.conditions.len()];
        for (body, u) in values {
            self.bodies.set_surface(body, u, &self.jumps);
            all[body] = Some(u);
        }
        let (points, has_jumps) = (&self.mesh.points, self.has_periodic_jumps());
        for point in &mut self.fixed {
            let Holder::Body(body) = point.holder else { continue };
            let place = || {
                Place::new(&self.bodies.shapes[body as usize], &self.mesh, points.position(points.index(point.offset)))
            };
            let lift = || if has_jumps { place().lift(&self.jumps) } else { 0.0 };
            point.value = all[body as usize].map_or(point.value, |u| u + lift());
        }
        self.collect_inflow();
    }
}

//! Floating bodies in a region whose level nothing sets. Together they are treated as a floating region is: their charges and
//! sources must balance, and u gets a mean of zero.

use super::Bodies;
use crate::discrete::fixed::Holder;
use crate::discrete::{Balance, System};
use crate::problem::{Error, Options, Result};

/// A row sum that is below this share of the diagonal, once the floating walls are taken out of it, is their rounding error.
const ROUNDING_SHARE: f64 = 1e-14;

/// Floating bodies and the points that join them, among which nothing sets the level of u.
#[derive(Debug, Default)]
pub(crate) struct UngroundedGroup {
    pub bodies: Vec<usize>,
    pub points: Vec<usize>,
}

impl System {
    /// Finds the groups of floating bodies whose level nothing sets, by a flood fill from their walls.
    pub fn ungrounded_groups(&self) -> Vec<UngroundedGroup> {
        let (Bodies { conditions, walls, bridges, .. }, points) = (&self.bodies, &self.mesh.points);
        let (mut has_point, mut has_body) = (vec![false; self.len()], vec![false; conditions.len()]);
        let mut groups = Vec::new();
        for (first, _) in self.bodies.floating() {
            let (mut group, mut is_grounded, mut done) = (UngroundedGroup::default(), self.has_reaction(), [0; 2]);
            let mut add_body = |bodies: &mut Vec<usize>, body: usize| {
                bodies.extend((!std::mem::replace(&mut has_body[body], true)).then_some(body));
            };
            let mut add_point = |list: &mut Vec<usize>, at: usize| {
                list.extend((!std::mem::replace(&mut has_point[at], true)).then_some(at));
            };
            add_body(&mut group.bodies, first);
            while let Some(&body) = group.bodies.get(done[0]).filter(|_| !self.has_reaction()) {
                done[0] += 1;
                for wall in walls.iter().filter(|wall| wall.body == body && wall.diffusive_weight() > 0.0) {
                    is_grounded |= !self.is_unknown(points.index(wall.offset));
                    add_point(&mut group.points, wall.offset);
                }
                for bridge in bridges.iter().filter(|bridge| bridge.term.row_sum() != 0.0) {
                    let ends = [Some(bridge.near.0), bridge.far.map(|(far, _)| far)];
                    match bridge.floats(conditions) {
                        _ if !ends.contains(&Some(body)) => {}
                        [true, true] => ends.into_iter().flatten().for_each(|end| add_body(&mut group.bodies, end)),
                        _ => is_grounded = true,
                    }
                }
                while let Some(&at) = group.points.get(done[1]) {
                    done[1] += 1;
                    let (row, mut floating) = (self.row(points.index(at)), 0.0);
                    let own = if row.row_sum == 0.0 { &[][..] } else { self.bodies.walls_at(at) };
                    for wall in own
                        .iter()
                        .filter(|wall| conditions[wall.body].charge.is_some() && wall.diffusive_weight() > 0.0)
                    {
                        floating += wall.term.row_sum();
                        add_body(&mut group.bodies, wall.body);
                    }
                    is_grounded |= (row.row_sum - floating).abs() > ROUNDING_SHARE * floating;
                    let linked = row.neighbours.into_iter().enumerate().filter(|&(side, (next, weight))| {
                        weight != 0.0
                            || (!self.is_symmetric() && self.row(points.index(next)).neighbours[side ^ 1].1 != 0.0)
                    });
                    linked.for_each(|(_, (next, _))| add_point(&mut group.points, next));
                }
            }
            groups.extend((!is_grounded && !group.bodies.is_empty()).then_some(group));
        }
        groups
    }

    /// Removes the net source of a group from `amounts`, which is a right-hand side without the inflow, and records its share.
    pub fn balance_group(
        &self,
        group: &UngroundedGroup,
        amounts: &mut [f64],
        balance: &mut Balance,
        options: &Options,
    ) -> Result<()> {
        let (Bodies { conditions, bridges, .. }, points) = (&self.bodies, &self.mesh.points);
        let name = format!("the body \"{}\"", conditions[group.bodies[0]].name);
        // What the floating walls bring in is a part of the charges. Their values are zero but for periodic jumps.
        let of_walls = |at: usize| {
            let floating = self.bodies.walls_at(at).iter().filter(|wall| conditions[wall.body].charge.is_some());
            floating.map(|wall| wall.term.inflow(0.0)).sum::<f64>()
        };
        let mut rhs = amounts.to_vec();
        self.add_inflow(1.0, &mut rhs);
        let charges = group
            .bodies
            .iter()
            .filter_map(|&body| conditions[body].charge)
            .map(|charge| charge / self.mesh.mean_volume());
        let to_sides = bridges.iter().filter(|bridge| bridge.far.is_none() && group.bodies.contains(&bridge.near.0));
        let sources = group
            .points
            .iter()
            .map(|&at| rhs[at] - of_walls(at))
            .chain(charges)
            .chain(to_sides.map(|bridge| -bridge.flow()));
        let [net, total] = sources.fold([0.0; 2], |[net, total], source| [net + source, total + source.abs()]);
        let Some(&first) = group.points.first() else {
            let refusal = || Error::invalid(&name, "has a charge, but no conducting point of the grid lies beside it");
            return if net.abs() > 1e-12 * total { Err(refusal()) } else { Ok(()) };
        };
        if !self.is_symmetric() {
            return Err(Error::unsupported(format!(
                "{name} floats in a flow, so a side or a body must set the level of u"
            )));
        }
        let volume: f64 = group.points.iter().map(|&at| self.volume(points.index(at))).sum();
        group.points.iter().for_each(|&at| amounts[at] -= net * self.volume(points.index(at)) / volume);
        if net.abs() > (options.absolute_tolerance * volume).max(balance.worst.0 * total) {
            balance.worst = (net.abs() / total, first);
        }
        self.check_imbalance(balance.worst, options.remove_imbalance)
    }

    /// Shifts u on a group, so that it has a volume-weighted mean of zero outside the bodies.
    pub fn remove_mean_of(&self, group: &UngroundedGroup, u: &mut [f64]) {
        let volumes = group.points.iter().map(|&at| (at, self.volume(self.mesh.points.index(at))));
        let [sum, volume] = volumes.fold([0.0; 2], |[sum, all], (at, volume)| [sum + volume * u[at], all + volume]);
        let is_inside = |holder| matches!(holder, Holder::Body(body) if group.bodies.contains(&(body as usize)));
        let inside = self.fixed.iter().filter(|point| is_inside(point.holder)).map(|point| point.offset);
        group.points.iter().copied().chain(inside).filter(|_| volume > 0.0).for_each(|at| u[at] -= sum / volume);
    }
}

//! From a user's problem to a [`System`].

use super::conductor::Conductor;
use super::regions::Regions;
use super::system::{Held, Link};
use super::wall::Wall;
use super::{Chain, Faces, Frame, Sampler, Stencil, System, Uniform, convection, upstream};
use crate::error::{Error, Result};
use crate::grid::Layout;
use crate::memory;
use crate::problem::Problem;
use crate::simd::{power_of_two_below, vectorized};
use crate::team::Team;

/// What a solve holds per point, the answer included, for refusing a grid before allocating it.
const UNIFORM_BYTES: f64 = 32.0;
const VARYING_BYTES: f64 = 110.0;

impl System {
    /// Assembles a problem, into the arrays of `spare` if it has any. Bad input leaves `spare` whole.
    pub fn new(problem: &Problem, team: &Team, spare: Option<&mut System>) -> Result<Self> {
        let frame = problem.frame()?;
        let points = frame.points;
        let check_memory =
            |bytes: f64| if spare.is_some() { Ok(()) } else { memory::check(bytes * points.len() as f64) };
        check_memory(UNIFORM_BYTES)?;

        let k = Conductor::new(&problem.k, &frame, team)?;
        let c_sampler = Sampler::new("c", &problem.c, points)?;
        let c = problem.c.constant().map_or_else(|| c_sampler.values(team), |c| Ok(vec![c].into()))?;
        let c_range = c_sampler.range(team, &c, f64::MIN, "finite")?;
        let velocity = convection::velocity(problem, &frame, team)?;
        let walls = Wall::all(&problem.sides, &frame, &k)?;
        let held = find_held(problem, &frame, &walls, team)?;

        let is_uniform = frame.axes().all(|(axis, _)| k.constant(axis).is_some_and(|k| k > 0.0))
            && c_range[0] == c_range[1]
            && velocity.is_none()
            && held.first().is_none_or(|held| !held.fixed)
            && walls.iter().all(|wall| wall.law.is_some())
            && points.len() > 1;
        if !is_uniform {
            check_memory(VARYING_BYTES)?;
        }
        let strength = |axis: usize| k.constant(axis).unwrap_or(k.range[1]) / points.spacing[axis].powi(2);
        let strengths = [0, 1, 2].map(|axis| if points.axes[axis].is_some() { strength(axis) } else { 0.0 });
        let drifts = velocity.iter().flatten().map(|component| component.largest / points.spacing[component.axis]);
        let largest = drifts.chain(strengths).chain(c_range).fold(0.0, |a: f64, b| a.max(b.abs()));
        if largest > 1e280 || (largest != 0.0 && largest < 1e-280) {
            return Err(Error::invalid("k", "k/h², b/h and c must lie between 1e-280 and 1e280; rescale the units"));
        }

        let mut system = Self {
            frame,
            team: team.clone(),
            uniform: Uniform {
                chains: [0, 1, 2].map(|axis| chain(&frame, &walls, axis, is_uniform)),
                strengths,
                reaction: c_range[0],
            },
            stencil: Stencil::Uniform,
            regions: Regions::default(),
            unknowns: 0,
            scale: power_of_two_below(largest),
            has_negative_leak: c_range[0] < 0.0,
            g: problem.g.clone(),
            bounds: [None, None],
            walls,
            held,
            links: Vec::new(),
            inflow: Vec::new(),
        };
        system.read_values(problem)?;

        if !is_uniform {
            // A flow can still be refused.
            let spare = spare.filter(|_| velocity.is_none());
            let mut faces = match spare.map(|spare| std::mem::replace(&mut spare.stencil, Stencil::Uniform)) {
                Some(Stencil::Varying(faces)) => faces,
                _ => Faces::default(),
            };
            fill_diffusion(&mut faces, &frame, &k, &c, team)?;
            faces.backward = None;
            if let Some(velocity) = &velocity {
                system.add_flow(&mut faces, problem, velocity)?;
            }
            for (index, contact) in system.walls.iter().flat_map(Wall::touching) {
                faces.leak[points.offset(index)] += contact.leak();
            }
            system.stencil = Stencil::Varying(faces);
        }
        let leaks = || system.walls.iter().flat_map(|wall| &wall.contacts).map(|contact| contact.leak());
        system.has_negative_leak |= leaks().any(|leak| leak < 0.0);
        let is_pinned = c_range != [0.0; 2] || !system.held.is_empty() || leaks().any(|leak| leak != 0.0);
        system.eliminate_held();
        system.regions = Regions::find(&system, k.range[0] > 0.0 && points.len() > 1, is_pinned)?;
        system.unknowns = points.len() - system.held.len() - system.regions.dead.len();
        system.collect_inflow();
        Ok(system)
    }

    fn add_flow(&mut self, faces: &mut Faces, problem: &Problem, velocity: &[convection::Component]) -> Result<()> {
        let points = self.frame.points;
        let leaking = |walls: &[Wall]| -> Vec<usize> {
            let contacts = walls.iter().flat_map(Wall::touching).filter(|(_, contact)| contact.leak() != 0.0);
            contacts.map(|(index, _)| points.offset(index)).collect()
        };
        let were_tied = leaking(&self.walls);
        let diffusion = convection::add(faces, &mut self.walls, &self.frame, &problem.k, velocity);
        if !self.is_linear() {
            return Ok(());
        }
        let mut is_tied: Vec<bool> = faces.leak.iter().map(|&leak| leak != 0.0).collect();
        let held = self.held.iter().map(|held| held.offset);
        held.chain(leaking(&self.walls)).for_each(|offset| is_tied[offset] = true);
        upstream::check_reach(&self.frame, faces, &diffusion, is_tied, &were_tied)
    }

    /// Turns each coupling to a held point into a leak and a link.
    fn eliminate_held(&mut self) {
        let (frame, points) = (self.frame, self.frame.points);
        let mut held_bits = vec![0_u64; points.len().div_ceil(64)];
        self.held.iter().for_each(|held| held_bits[held.offset / 64] |= 1 << (held.offset % 64));
        self.links.reserve(self.held.len());
        for (slot, held) in self.held.iter().enumerate() {
            let index = points.index(held.offset);
            for (axis, end) in [(0, 0), (0, 1), (1, 0), (1, 1), (2, 0), (2, 1)] {
                let Some(next) = frame.neighbour(index, axis, end) else { continue };
                let offset = points.offset(next);
                let is_free = held_bits[offset / 64] >> (offset % 64) & 1 == 0;
                let weight = match &mut self.stencil {
                    Stencil::Uniform if !is_free => 0.0,
                    Stencil::Uniform => self.uniform.strengths[axis] * frame.area(axis, next),
                    Stencil::Varying(faces) => {
                        let face = if end == 0 { offset } else { held.offset };
                        let forward = std::mem::take(&mut faces.forward[axis][face]);
                        let backward =
                            faces.backward.as_mut().map_or(forward, |all| std::mem::take(&mut all[axis][face]));
                        let weight = if !is_free {
                            0.0
                        } else if end == 0 {
                            forward
                        } else {
                            backward
                        };
                        faces.leak[offset] += weight;
                        weight
                    }
                };
                if weight != 0.0 {
                    self.links.push(Link { offset: offset as u32, held: slot as u32, weight });
                }
            }
            if let Stencil::Varying(faces) = &mut self.stencil {
                faces.leak[held.offset] = 0.0;
            }
        }
    }
}

/// The held points, the fixed ones first.
fn find_held(problem: &Problem, frame: &Frame, walls: &[Wall], team: &Team) -> Result<Vec<Held>> {
    let mut held = Vec::new();
    let mut is_fixed = Vec::new();
    if let Some((mask, _)) = &problem.fixed {
        let sampler = Sampler::new("the mask of fixed points", mask, frame.points)?;
        let mask = sampler.values(team)?;
        if sampler.range(team, &mask, f64::MIN, "finite")? != [0.0; 2] {
            is_fixed = mask.iter().map(|&value| value != 0.0).collect();
            held.extend((0..mask.len()).filter(|&offset| is_fixed[offset]).map(|offset| Held {
                offset,
                fixed: true,
                value: 0.0,
            }));
        }
    }
    for (rank, wall) in walls.iter().enumerate() {
        for (index, _) in wall.touching().filter(|(_, contact)| contact.hold != 0.0) {
            let offset = frame.points.offset(index);
            if is_fixed.get(offset) != Some(&true) && walls[..rank].iter().all(|wall| wall.held_value(index).is_none())
            {
                held.push(Held { offset, fixed: false, value: 0.0 });
            }
        }
    }
    Ok(held)
}

fn chain(frame: &Frame, walls: &[Wall], axis: usize, is_uniform: bool) -> Chain {
    let len = frame.points.shape[axis];
    let periodic = frame.periodic[axis];
    let seam = if periodic && len > 1 { 1.0 } else { 0.0 };
    let mut chain = Chain {
        len,
        unknowns: 0..len,
        periodic,
        coupling: 1.0,
        seam,
        width: 1.0,
        extra_widths: [0.0; 2],
        leaks: [0.0; 2],
    };
    for wall in walls.iter().filter(|wall| wall.axis == axis) {
        let is_dirichlet = wall.law.is_some_and(|[_, beta]| beta == 0.0);
        if is_dirichlet && frame.layout == Layout::Vertex {
            chain.leaks[wall.end] = 1.0;
            chain.unknowns = if wall.end == 0 { 1..chain.unknowns.end } else { chain.unknowns.start..len - 1 };
            continue;
        }
        chain.extra_widths[wall.end] = frame.width(axis, wall.layer) - 1.0;
        if is_dirichlet {
            chain.leaks[wall.end] = 2.0;
        } else if is_uniform {
            chain.leaks[wall.end] = wall.contacts[0].leak() / wall.contacts[0].conductance;
        }
    }
    chain
}

/// `c` is one value or one per point.
fn fill_diffusion(faces: &mut Faces, frame: &Frame, k: &Conductor, c: &[f64], team: &Team) -> Result<()> {
    let points = frame.points;
    let [_, rows, columns] = points.shape;
    let end_width = frame.width(2, 0);
    let existing = faces.forward.iter_mut().enumerate().filter(|(axis, _)| points.axes[*axis].is_some());
    for (axis, values) in existing.map(|(axis, values)| (Some(axis), values)).chain([(None, &mut faces.leak)]) {
        if values.len() != points.len() {
            *values = memory::zeroed(points.len())?;
        }
        team.rows(values, columns, |lines, part| {
            vectorized(
                #[inline(always)]
                || {
                    for (line, out) in lines.zip(part.chunks_exact_mut(columns)) {
                        let start = [line / rows, line % rows, 0];
                        let mut factor = frame.width(0, start[0]) * frame.width(1, start[1]);
                        match axis {
                            Some(axis) => {
                                k.row_above(axis, start[0], start[1], out);
                                factor /= points.spacing[axis].powi(2)
                                    * if axis < 2 { frame.width(axis, start[axis]) } else { 1.0 };
                            }
                            None if c.len() == 1 => out.fill(c[0]),
                            None => out.copy_from_slice(&c[line * columns..][..columns]),
                        }
                        out.iter_mut().for_each(|value| *value *= factor);
                        if axis != Some(2) {
                            out[0] *= end_width;
                            out[columns - 1] *= end_width;
                        }
                    }
                },
            )
        });
    }
    Ok(())
}

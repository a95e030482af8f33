//! The data that may change between solves: boundary values, bounds and the source.

use super::System;
use super::boundary_face::BoundaryFace;
use super::fixed::EliminatedLink;
use super::jumps::Jumps;
use super::volumes::RowVolumes;
use crate::mesh::Sampler;
use crate::problem::{Error, Event, Field, Problem, Result};
use crate::runtime::memory;
use crate::runtime::simd::{sum_by, vectorized};

impl System {
    /// Reads new boundary values, fixed values and bounds. Bad input changes nothing.
    pub fn update_values(&mut self, problem: &Problem) -> Result<()> {
        if (0..2).any(|end| problem.bounds[end].is_some() != self.bounds[end].is_some()) {
            return Err(Error::invalid("bounds", "adding or removing a bound takes a full update"));
        }
        let before = (self.boundary_faces.clone(), self.bodies.clone(), self.fixed.clone());
        self.read_values(problem).inspect_err(|_| (self.boundary_faces, self.bodies, self.fixed) = before)?;
        self.collect_inflow();
        Ok(())
    }

    /// Returns a function that restores the given values to what they are now.
    pub fn saved_values(&self) -> impl FnOnce(&mut Self) + use<> {
        let before = (self.boundary_faces.clone(), self.bodies.clone(), self.fixed.clone(), self.jumps);
        move |system| {
            (system.boundary_faces, system.bodies, system.fixed, system.jumps) = before;
            system.magnification = 1.0;
            system.collect_inflow();
        }
    }

    /// Multiplies the given values by a factor.
    pub fn scale_values(&mut self, factor: f64) {
        self.boundary_faces.iter_mut().for_each(|side| side.magnify(factor));
        self.bodies.magnify(factor);
        let of_points = self.fixed.iter_mut().map(|point| &mut point.value);
        of_points.chain(&mut self.jumps.0).for_each(|value| *value *= factor);
        self.collect_inflow();
    }

    /// Multiplies the given values of a linear system, and the sources that are loaded from now on, by a power of two.
    /// Returns a function that restores them.
    pub fn magnify(&mut self, factor: f64) -> impl FnOnce(&mut Self) + use<> {
        let restore = self.saved_values();
        self.scale_values(factor);
        self.magnification = factor;
        restore
    }

    /// Adds a multiple of what the given values contribute to a right-hand side, apart from periodic jumps.
    pub fn add_inflow(&self, factor: f64, rhs: &mut [f64]) {
        self.inflow.iter().for_each(|&(offset, amount)| rhs[offset] += factor * amount);
    }

    /// Samples the boundary values, fixed values and bounds.
    pub(super) fn read_values(&mut self, problem: &Problem) -> Result<()> {
        self.boundary_faces.iter_mut().try_for_each(|side| side.read_values(&problem.sides, &self.mesh))?;
        self.bodies.read_values(problem, &self.mesh)?;
        self.read_fixed_values(problem)?;
        self.read_bounds(problem)?;
        self.jumps = Jumps::new(&problem.sides, &self.mesh);
        Ok(())
    }

    /// Samples the bounds, and checks that they are ordered and that the fixed values lie between them. This is the last
    /// check of the input, so nothing is replaced until every rank has passed it.
    fn read_bounds(&mut self, problem: &Problem) -> Result<()> {
        if problem.bounds.iter().all(Option::is_none) {
            return self.mesh.team().barrier();
        }
        let points = &self.mesh.points;
        let absent = [f64::NEG_INFINITY, f64::INFINITY].map(Field::from);
        let sampler =
            |end: usize, name: &str| Sampler::new(name, problem.bounds[end].as_ref().unwrap_or(&absent[end]), points);
        let samplers = [sampler(0, "the lower bound")?, sampler(1, "the upper bound")?];
        for index in points.indices() {
            let [lower, upper] = [samplers[0].at(index), samplers[1].at(index)];
            if upper.is_nan() || upper == f64::NEG_INFINITY {
                return Err(samplers[1].refuse(index, "a number or infinity"));
            } else if lower.is_nan() || lower == f64::INFINITY {
                return Err(samplers[0].refuse(index, "a number or minus infinity"));
            } else if lower > upper {
                return Err(samplers[0].refuse(index, "at most the upper bound there (the bounds are crossed)"));
            }
        }
        // A bound and a fixed value that are equal in exact arithmetic may differ by rounding, which is tolerated.
        let size = self.fixed.iter().fold(1.0, |size: f64, point| size.max(point.value.abs()));
        for point in &mut self.fixed {
            let index = points.index(point.offset);
            let [lower, upper] = [samplers[0].at(index), samplers[1].at(index)];
            let admitted = point.value.clamp(lower, upper);
            if (admitted - point.value).abs() > 1e-12 * size {
                return Err(samplers[usize::from(point.value > upper)]
                    .refuse(index, "compatible with the Dirichlet or fixed value there"));
            }
            point.value = admitted;
        }
        self.mesh.team().barrier()?;
        for end in (0..2).filter(|&end| problem.bounds[end].is_some()) {
            let mut values = self.bounds[end].take().map_or_else(|| memory::zeroed(points.len()), Ok)?;
            samplers[end].fill(&self.pool, &mut values);
            self.bounds[end] = Some(values);
        }
        Ok(())
    }

    /// The value of a fixed point as its neighbour sees it, which may be across a periodic side.
    pub(super) fn linked_value(&self, link: &EliminatedLink) -> f64 {
        let (value, [axis, end]) = (self.fixed[link.fixed as usize].value, link.towards.map(usize::from));
        if self.jumps.0[axis] == 0.0 {
            return value;
        }
        value + self.jumps.towards(&self.mesh, axis, self.mesh.points.index(link.offset as usize), end)
    }

    /// Lists what the boundary conditions and the eliminated fixed points add to the right-hand side.
    pub(super) fn collect_inflow(&mut self) {
        let mut inflow = std::mem::take(&mut self.inflow);
        inflow.clear();
        let points = &self.mesh.points;
        let by_links = self.links.iter().map(|link| (link.offset as usize, link.weight * self.linked_value(link)));
        inflow.extend(by_links.filter(|(_, amount)| *amount != 0.0));
        inflow.extend(self.inflow_from_dirichlet_sides());
        let has_inflow = |side: &&BoundaryFace| side.distinct_terms().iter().any(|term| term.gain * term.value != 0.0);
        let sides = self.boundary_faces.iter().filter(has_inflow).flat_map(BoundaryFace::touching);
        for (index, term) in sides.chain(self.bodies.walls.iter().map(|wall| (points.index(wall.offset), &wall.term))) {
            if term.gain * term.value != 0.0 && self.is_unknown(index) {
                inflow.push((points.offset(index), term.gain * term.value));
            }
        }
        self.inflow = inflow;
    }

    /// Sets `rhs` to V·f plus the inflow at the unknowns, and to zero elsewhere. Returns an event if that discards a
    /// part of the source that the user probably meant to act. [`Self::add_jumps`] completes the right-hand side.
    pub fn load_source(&self, f: &Field, rhs: &mut [f64]) -> Result<Option<Event>> {
        let points = &self.mesh.points;
        let (sampler, columns) = (Sampler::new("f", f, points)?, points.shape[2]);
        let probes = self.pool.rows(rhs, columns, |lines, part| {
            let mut probe = 0.0;
            for (line, row) in lines.zip(part.chunks_exact_mut(columns)) {
                sampler.row(line, row);
                // The sum of `value·0` is zero unless a value is infinite or NaN, and needs no branches.
                probe += vectorized(
                    #[inline(always)]
                    || sum_by(row, |value| value * 0.0),
                );
                if self.magnification != 1.0 {
                    row.iter_mut().for_each(|value| *value *= self.magnification);
                }
                let volumes @ RowVolumes { inner, outer, .. } = self.row_volumes(line);
                if !volumes.are_equal() {
                    // Inside a body the source counts for nothing, even where it is singular.
                    let amount = |value: f64, volume: f64| if volume > 0.0 { value * volume } else { 0.0 };
                    row.iter_mut().enumerate().for_each(|(column, value)| *value = amount(*value, volumes.at(column)));
                    continue;
                } else if inner != 1.0 {
                    row.iter_mut().for_each(|value| *value *= inner);
                }
                row[0] *= outer / inner;
                row[columns - 1] *= outer / inner;
            }
            probe
        });
        if probes.iter().any(|probe| *probe != 0.0) {
            // A function may be singular at points that are not unknowns, but an array must be finite outside the electrodes.
            let matters = |index| {
                if sampler.is_function() { self.is_unknown(index) } else { !self.is_in_electrode(points.offset(index)) }
            };
            if let Some((index, _)) =
                points.indices().zip(&*rhs).find(|(index, value)| !value.is_finite() && matters(*index))
            {
                return Err(sampler.refuse(index, "finite"));
            }
        }
        let (mesh, team) = (&self.mesh, self.mesh.team());
        // Returns how many of these points had a source, and the first of them.
        let mut take_sources = |offsets: &mut dyn Iterator<Item = usize>| {
            let mut lost =
                offsets.filter(|&offset| std::mem::take(&mut rhs[offset]) != 0.0 && mesh.owns_offset(offset));
            lost.next()
                .map_or((0.0, f64::INFINITY), |first| (1.0 + lost.count() as f64, mesh.global_offset(first) as f64))
        };
        let in_insulators = take_sources(&mut self.regions.dead.iter().map(|&offset| offset as usize));
        let at_fixed_points = take_sources(&mut self.fixed.iter().map(|point| point.offset));
        let mut counts = [in_insulators.0, at_fixed_points.0];
        let mut firsts = [-in_insulators.1, -at_fixed_points.1];
        team.reduce(&mut counts, &mut firsts);
        // A source usually extends over the fixed points too, so losing it there is noted only if none is left.
        let is_noted =
            |&kind: &usize| counts[kind] > 0.0 && (kind == 0 || team.all(rhs.iter().all(|&value| value == 0.0)));
        let event = (0..2).find(is_noted).map(|kind| Event::LostSource {
            count: counts[kind] as usize,
            first: mesh.user_index_of(-firsts[kind] as usize),
        });
        self.add_inflow(1.0, rhs);
        if !self.is_linear() {
            // Nonlinear relaxation also runs in the halo.
            mesh.share(rhs);
        }
        team.check().map(|()| event)
    }
}

//! Assembles a [`System`] from a user's problem.
//!
//! Constant coefficients give a [`Uniform`] operator, which needs no arrays. Otherwise each face gets the weight
//! `k·area/h²` and each point the row sum `c·V`. Convection and the boundary conditions are then added, and the fixed
//! points are eliminated.

use super::boundary_face::BoundaryFace;
use super::conductance::FaceConductance;
use super::regions::Regions;
use super::system::{EliminatedLink, FixedPoint};
use super::{AxisOperator, Faces, Stencil, Survey, System, Uniform, convection, upstream};
use crate::mesh::{Mesh, Sampler};
use crate::problem::{Error, Event, Layout, Problem, Result};
use crate::runtime::simd::{power_of_two_below, vectorized};
use crate::runtime::{ThreadPool, memory};

/// The bytes per point that a solve needs, the answer included, with constant and with varying coefficients. They allow
/// a grid that is too large to be refused before anything is allocated.
const UNIFORM_BYTES: f64 = 32.0;
const VARYING_BYTES: f64 = 110.0;

impl System {
    /// Assembles a problem, and reuses the arrays of `spare` if it has any. Bad input leaves `spare` unchanged.
    pub fn new(problem: &Problem, pool: &ThreadPool, spare: Option<&mut System>) -> Result<Self> {
        let mesh = problem.mesh()?;
        let points = mesh.points;
        let in_hand =
            spare.as_ref().map_or(0.0, |spare| if spare.is_uniform() { UNIFORM_BYTES } else { VARYING_BYTES });
        let check_memory =
            |bytes: f64| if bytes > in_hand { memory::check(bytes * points.len() as f64) } else { Ok(()) };
        check_memory(UNIFORM_BYTES)?;

        let k = FaceConductance::new(&problem.k, &mesh, pool)?;
        let c_sampler = Sampler::new("c", &problem.c, points)?;
        let c = problem.c.constant().map_or_else(|| c_sampler.values(pool), |c| Ok(vec![c].into()))?;
        let c_range = c_sampler.range(pool, &c, f64::MIN, "finite")?;
        let velocity = convection::velocity(problem, &mesh, pool)?;
        let boundary_faces = BoundaryFace::all(&problem.sides, &mesh, &k)?;
        let fixed = find_fixed(problem, &mesh, &boundary_faces, pool)?;

        let has_mask = fixed.first().is_some_and(|point| point.by_mask);

        // Newton's method adds the slope of g to the row sums, so it needs them stored.
        let has_nonlinear_sides = problem.sides.are_nonlinear();
        let may_use_newton = (problem.g.is_some() || has_nonlinear_sides) && problem.bounds.iter().all(Option::is_none);
        let has_constant_coefficients = mesh.axes().all(|(axis, _)| k.constant(axis).is_some_and(|k| k > 0.0))
            && c_range[0] == c_range[1]
            && velocity.is_none()
            && !has_mask
            && boundary_faces.iter().all(|side| side.law.is_some())
            && points.len() > 1;
        let is_uniform = has_constant_coefficients && !may_use_newton && !problem.has_frozen_k;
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

        let mut survey = Survey::of_conductance(&mesh, &k, pool);
        survey.has_jumps |= has_mask;
        let strongest = strengths.into_iter().fold(0.0, f64::max);
        let stiffest = |faces: &mut dyn Iterator<Item = &BoundaryFace>| {
            faces.flat_map(|side| &side.terms).map(|term| term.row_sum().abs()).fold(0.0, f64::max)
        };
        let patchy =
            stiffest(&mut boundary_faces.iter().filter(|side| side.law.is_none())).max(c_range[1] - c_range[0]);
        survey.penalty = patchy / (strongest / survey.contrast).max(f64::MIN_POSITIVE);
        // A large c or alpha can lie 30 orders above the other weights, so the scale is set between them.
        let largest = largest.max(stiffest(&mut boundary_faces.iter()));
        let scale = (largest.sqrt() * strongest.sqrt()).max(largest * 1e-18);

        let mut system = Self {
            mesh,
            pool: pool.clone(),
            uniform: Uniform {
                axes: [0, 1, 2].map(|axis| operator(&mesh, &boundary_faces, axis, is_uniform)),
                strengths,
                reaction: c_range[0],
            },
            stencil: Stencil::Uniform,
            regions: Regions::default(),
            unknowns: 0,
            survey,
            events: Vec::from_iter((problem.fixed.is_some() && !has_mask).then_some(Event::EmptyMask)),
            scale: power_of_two_below(scale),
            has_negative_row_sum: c_range[0] < 0.0,
            is_pinned_throughout: false,
            has_constant_coefficients,
            g: problem.g.clone(),
            has_nonlinear_sides,
            bounds: [None, None],
            boundary_faces,
            fixed,
            links: Vec::new(),
            inflow: Vec::new(),
        };
        system.read_values(problem)?;

        let mut spare_regions = Regions::default();
        if !is_uniform {
            // `add_flow` can still refuse the problem, so with convection the arrays of `spare` must not be taken.
            let mut faces = Faces::default();
            if let Some(spare) = spare.filter(|spare| velocity.is_none() && !spare.is_uniform())
                && let Stencil::Varying(old) = std::mem::replace(&mut spare.stencil, Stencil::Uniform)
            {
                (faces, spare_regions) = (old, std::mem::take(&mut spare.regions));
            }
            fill_diffusion(&mut faces, &mesh, &k, &c, pool)?;
            faces.backward = None;
            if let Some(velocity) = &velocity {
                system.add_flow(&mut faces, problem, velocity)?;
            }
            for (index, term) in system.boundary_faces.iter().flat_map(BoundaryFace::touching) {
                faces.row_sum[points.offset(index)] += term.row_sum();
            }
            system.stencil = Stencil::Varying(faces);
        }
        let row_sums = || system.boundary_faces.iter().flat_map(|side| &side.terms).map(|term| term.row_sum());
        system.has_negative_row_sum |= row_sums().any(|row_sum| row_sum < 0.0);
        let is_pinned = c_range != [0.0; 2] || !system.fixed.is_empty() || row_sums().any(|row_sum| row_sum != 0.0);
        system.is_pinned_throughout = is_pinned && k.range[0] > 0.0;
        system.eliminate_fixed();
        system.regions = Regions::find(&system, k.range[0] > 0.0 && points.len() > 1, is_pinned, spare_regions)?;
        system.unknowns = points.len() - system.fixed.len() - system.regions.dead.len();
        system.collect_inflow();
        system.note_dropped_sides();
        Ok(system)
    }

    /// Records an event for each side that has no unknowns because k is zero along it.
    fn note_dropped_sides(&mut self) {
        let is_dead = |index| self.regions.dead.binary_search(&(self.mesh.points.offset(index) as u32)).is_ok();
        let dropped = self.boundary_faces.iter().filter(|side| {
            side.touching().all(|(index, _)| !self.is_unknown(index))
                && side.touching().any(|(index, _)| is_dead(index))
        });
        let events: Vec<_> = dropped.map(|side| Event::DroppedSide(side.side)).collect();
        self.events.extend(events);
    }

    /// Adds convection to `faces`, and checks that a linear problem still determines u everywhere.
    fn add_flow(&mut self, faces: &mut Faces, problem: &Problem, velocity: &[convection::Component]) -> Result<()> {
        let points = self.mesh.points;
        let pinned_by_sides = |boundary_faces: &[BoundaryFace]| -> Vec<usize> {
            let terms =
                boundary_faces.iter().flat_map(BoundaryFace::touching).filter(|(_, term)| term.row_sum() != 0.0);
            terms.map(|(index, _)| points.offset(index)).collect()
        };
        let were_pinned = pinned_by_sides(&self.boundary_faces);
        let diffusion = convection::add(faces, &mut self.boundary_faces, &self.mesh, &problem.k, velocity);
        if !self.is_linear() {
            return Ok(());
        }
        let mut is_pinned: Vec<bool> = faces.row_sum.iter().map(|&row_sum| row_sum != 0.0).collect();
        let fixed = self.fixed.iter().map(|point| point.offset);
        fixed.chain(pinned_by_sides(&self.boundary_faces)).for_each(|offset| is_pinned[offset] = true);
        upstream::check_reach(&self.mesh, faces, &diffusion, is_pinned, &were_pinned)
    }

    /// Eliminates the fixed points. Each weight towards one moves into the row sum of its neighbour, and is recorded as
    /// a link so that the fixed value can be added to that neighbour's right-hand side.
    fn eliminate_fixed(&mut self) {
        let (mesh, points) = (self.mesh, self.mesh.points);
        if self.fixed.is_empty() {
            return;
        }
        let mut fixed_bits = vec![0_u64; points.len().div_ceil(64)];
        self.fixed.iter().for_each(|point| fixed_bits[point.offset / 64] |= 1 << (point.offset % 64));
        self.links.reserve(self.fixed.len());
        for (slot, point) in self.fixed.iter().enumerate() {
            let index = points.index(point.offset);
            for (axis, end) in [(0, 0), (0, 1), (1, 0), (1, 1), (2, 0), (2, 1)] {
                let Some(next) = mesh.neighbour(index, axis, end) else { continue };
                let offset = points.offset(next);
                let is_free = fixed_bits[offset / 64] >> (offset % 64) & 1 == 0;
                let weight = match &mut self.stencil {
                    Stencil::Uniform if !is_free => 0.0,
                    Stencil::Uniform => self.uniform.strengths[axis] * mesh.area(axis, next),
                    Stencil::Varying(faces) => {
                        let face = if end == 0 { offset } else { point.offset };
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
                        faces.row_sum[offset] += weight;
                        weight
                    }
                };
                if weight != 0.0 {
                    self.links.push(EliminatedLink { offset: offset as u32, fixed: slot as u32, weight });
                }
            }
            if let Stencil::Varying(faces) = &mut self.stencil {
                faces.row_sum[point.offset] = 0.0;
            }
        }
    }
}

/// Lists each fixed point once: first those of the user's mask, then the vertices on Dirichlet sides.
fn find_fixed(
    problem: &Problem,
    mesh: &Mesh,
    boundary_faces: &[BoundaryFace],
    pool: &ThreadPool,
) -> Result<Vec<FixedPoint>> {
    let mut fixed = Vec::new();
    let mut is_fixed = Vec::new();
    if let Some((mask, _)) = &problem.fixed {
        let sampler = Sampler::new("the mask of fixed points", mask, mesh.points)?;
        let mask = sampler.values(pool)?;
        if sampler.range(pool, &mask, f64::MIN, "finite")? != [0.0; 2] {
            is_fixed = mask.iter().map(|&value| value != 0.0).collect();
            fixed.extend((0..mask.len()).filter(|&offset| is_fixed[offset]).map(|offset| FixedPoint {
                offset,
                by_mask: true,
                value: 0.0,
            }));
        }
    }
    for (position, side) in boundary_faces.iter().enumerate() {
        for (index, _) in side.touching().filter(|(_, term)| term.fixed_factor != 0.0) {
            let offset = mesh.points.offset(index);
            if is_fixed.get(offset) != Some(&true)
                && boundary_faces[..position].iter().all(|side| side.fixed_value(index).is_none())
            {
                fixed.push(FixedPoint { offset, by_mask: false, value: 0.0 });
            }
        }
    }
    Ok(fixed)
}

/// Builds the 1D operator of one axis. A Dirichlet side lies a whole cell from the outermost unknown of a vertex grid
/// and half a cell from that of a cell grid, which gives the row sums 1 and 2.
fn operator(mesh: &Mesh, boundary_faces: &[BoundaryFace], axis: usize, is_uniform: bool) -> AxisOperator {
    let len = mesh.points.shape[axis];
    let periodic = mesh.periodic[axis];
    let seam = if periodic && len > 1 { 1.0 } else { 0.0 };
    let mut operator = AxisOperator {
        len,
        unknowns: 0..len,
        periodic,
        coupling: 1.0,
        end_couplings: [seam; 2],
        width: 1.0,
        extra_widths: [0.0; 2],
        row_sums: [0.0; 2],
    };
    for side in boundary_faces.iter().filter(|side| side.axis == axis) {
        let is_dirichlet = side.law.is_some_and(|[_, beta]| beta == 0.0);
        if is_dirichlet && mesh.layout == Layout::Vertex {
            operator.row_sums[side.end] = 1.0;
            operator.unknowns = if side.end == 0 { 1..operator.unknowns.end } else { operator.unknowns.start..len - 1 };
            continue;
        }
        operator.extra_widths[side.end] = mesh.width(axis, side.layer) - 1.0;
        if is_dirichlet {
            operator.row_sums[side.end] = 2.0;
        } else if is_uniform {
            operator.row_sums[side.end] = side.terms[0].row_sum() / side.terms[0].conductance;
        }
    }
    operator
}

/// Sets the face weights to `k·area/h²` and the row sums to `c·V`. `c` holds a single value or one per point.
fn fill_diffusion(faces: &mut Faces, mesh: &Mesh, k: &FaceConductance, c: &[f64], pool: &ThreadPool) -> Result<()> {
    let points = mesh.points;
    let [_, rows, columns] = points.shape;
    let end_width = mesh.width(2, 0);
    let existing = faces.forward.iter_mut().enumerate().filter(|(axis, _)| points.axes[*axis].is_some());
    for (axis, values) in existing.map(|(axis, values)| (Some(axis), values)).chain([(None, &mut faces.row_sum)]) {
        if values.len() != points.len() {
            *values = memory::zeroed(points.len())?;
        }
        pool.rows(values, columns, |lines, part| {
            vectorized(
                #[inline(always)]
                || {
                    for (line, out) in lines.zip(part.chunks_exact_mut(columns)) {
                        let start = [line / rows, line % rows, 0];
                        let mut factor = mesh.width(0, start[0]) * mesh.width(1, start[1]);
                        match axis {
                            Some(axis) => {
                                k.row_above(axis, start[0], start[1], out);
                                factor /= points.spacing[axis].powi(2)
                                    * if axis < 2 { mesh.width(axis, start[axis]) } else { 1.0 };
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

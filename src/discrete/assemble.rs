//! Assembles a [`System`] from a user's problem.
//!
//! Constant coefficients give a [`Uniform`] operator, which needs no arrays. Otherwise each face gets the weight
//! `k·area/distance` and each point the row sum `c·V`. Bodies, convection and the boundary conditions are then added, and
//! the fixed points are eliminated.

use super::bodies::{Geometry, Openings, Wall};
use super::boundaries::Boundaries;
use super::boundary_face::BoundaryFace;
use super::conductance::FaceConductance;
use super::fixed::Holder;
use super::jumps::Jumps;
use super::open::OpenMedium;
use super::regions::Regions;
use super::row_residual::UniformWeights;
use super::tensor::{CrossTerms, Resistivity};
use super::{AxisOperator, Faces, Stencil, Survey, System, Uniform, convection, upstream};
use crate::mesh::{Mesh, Sampler};
use crate::problem::{Conductivity, Error, Event, Layout, Problem, Result, Side};
use crate::runtime::simd::{power_of_two_below, vectorized};
use crate::runtime::{ThreadPool, memory};

/// The bytes per point that a solve needs, the answer included, with constant and with varying coefficients. They allow
/// a grid that is too large to be refused before anything is allocated.
const UNIFORM_BYTES: f64 = 32.0;
const VARYING_BYTES: f64 = 75.0;

impl System {
    /// Assembles a problem, and reuses the arrays of `spare` if it has any. Bad input leaves `spare` unchanged.
    pub fn new(problem: &Problem, pool: &ThreadPool, spare: Option<&mut System>) -> Result<Self> {
        let mesh = problem.mesh()?;
        let (points, team) = (&mesh.points, mesh.team());
        let in_hand =
            spare.as_ref().map_or(0.0, |spare| if spare.is_uniform() { UNIFORM_BYTES } else { VARYING_BYTES });
        let check_memory =
            |bytes: f64| if bytes > in_hand { memory::check(bytes * points.len() as f64) } else { Ok(()) };
        check_memory(UNIFORM_BYTES)?;

        let resistivity = Resistivity::of(problem, &mesh, pool)?;
        let geometry = Geometry::find(problem, &mesh, pool)?;
        let cleared = geometry.cleared(problem, &mesh, pool)?;
        let k = FaceConductance::of(&cleared, &mesh, pool)?;
        let c_sampler = Sampler::new("c", &cleared.c, points)?;
        let c = problem.c.constant().map_or_else(|| c_sampler.values(pool), |c| Ok(vec![c].into()))?;
        let c_range = team.range(c_sampler.range(pool, &c, f64::MIN, "finite")?);
        let velocity = convection::velocity(&cleared, &mesh, pool)?;
        let boundaries = Boundaries::new(problem, &mesh, &k, geometry, pool)?;
        let open = OpenMedium::of(&cleared, &mesh, &k, &boundaries)?;
        let Boundaries { sides: boundary_faces, bodies, openings, holders } = boundaries;
        let fixed = holders.fixed_points(&mesh, &boundary_faces);
        let [has_mask, has_openings, has_varying_law] = team.any_of([
            fixed.iter().any(|point| point.holder == Holder::Mask),
            !openings.are_whole(),
            boundary_faces.iter().any(|side| side.law.is_none()),
        ]);
        drop(holders);

        // Newton's method adds the slope of g to the row sums, so it needs them stored.
        let has_nonlinear_sides = problem.has_nonlinear_flux();
        let may_use_newton = (problem.g.is_some() || has_nonlinear_sides) && problem.bounds.iter().all(Option::is_none);
        let has_constant_coefficients = mesh.axes().all(|(axis, _)| k.constant(axis).is_some_and(|k| k > 0.0))
            && c_range[0] == c_range[1]
            && velocity.is_none()
            && !has_mask
            && mesh.is_uniform()
            && problem.bodies.is_empty()
            && !has_varying_law
            && !problem.has_frozen_k
            && points.len() > 1;
        let is_uniform = has_constant_coefficients && !may_use_newton;
        if !is_uniform {
            check_memory(VARYING_BYTES)?;
        }
        let strength = |axis: usize| k.constant(axis).unwrap_or(k.range[1]) / mesh.distances(axis)[0].powi(2);
        let strengths = [0, 1, 2].map(|axis| if points.axes[axis].is_some() { strength(axis) } else { 0.0 });
        let drifts = velocity.iter().flatten().map(|component| component.largest / mesh.distances(component.axis)[0]);
        let largest = drifts.chain(strengths).chain(c_range).fold(0.0, |a: f64, b| a.max(b.abs()));
        if largest > 1e280 || (largest != 0.0 && largest < 1e-280) {
            return Err(Error::invalid("k", "k/h², b/h and c must lie between 1e-280 and 1e280; rescale the units"));
        }

        let mut survey = Survey::of_conductance(&mesh, &k, pool);
        survey.has_jumps |= has_mask || !problem.bodies.is_empty();
        survey.has_insulators |= has_openings;
        let peclet = |flow: &convection::Component| flow.largest * mesh.distances(flow.axis)[1] / k.range[0];
        survey.peclet = velocity.iter().flatten().map(peclet).fold(0.0, f64::max);
        let faces_conduct = k.range[0] > 0.0 && !has_openings;
        let strongest = strengths.into_iter().fold(0.0, f64::max);
        let stiffest = |faces: &mut dyn Iterator<Item = &BoundaryFace>| {
            faces.flat_map(BoundaryFace::distinct_terms).map(|term| term.row_sum().abs()).fold(0.0, f64::max)
        };
        let by_sides = stiffest(&mut boundary_faces.iter().filter(|side| side.law.is_none()));
        let by_walls =
            bodies.walls.iter().filter(|wall| mesh.owns_offset(wall.offset)).map(|wall| wall.term.row_sum().abs());
        let patchy = by_walls.fold(by_sides.max(c_range[1] - c_range[0]), f64::max);
        let [patchy, stiffest] = team.maxima([patchy, stiffest(&mut boundary_faces.iter())]);
        survey.penalty = patchy / (strongest / survey.contrast).max(f64::MIN_POSITIVE);
        // A large c or alpha can lie 30 orders above the other weights, so the scale is set between them.
        let largest = largest.max(stiffest);
        let scale = (largest.sqrt() * strongest.sqrt()).max(largest * 1e-18);

        let whole_axes = [0, 1, 2].map(|axis| operator(&mesh, &boundary_faces, axis, has_constant_coefficients));
        let axes = [0, 1, 2].map(|axis| whole_axes[axis].window(points.spans[axis]));
        let uniform = Uniform { axes, strengths, reaction: c_range[0] };
        let mut system = Self {
            mesh: mesh.clone(),
            pool: pool.clone(),
            uniform_weights: UniformWeights::new(&uniform),
            uniform,
            whole_axes,
            stencil: Stencil::Uniform,
            cross_terms: None,
            open,
            regions: Regions::default(),
            unknowns: 0,
            survey,
            events: (problem.fixed.is_some() && !has_mask)
                .then_some(Event::EmptyMask)
                .into_iter()
                .chain(bodies.events.iter().cloned())
                .collect(),
            scale: power_of_two_below(scale),
            has_negative_row_sum: c_range[0] < 0.0,
            is_pinned_throughout: false,
            has_constant_coefficients,
            magnification: 1.0,
            g: problem.g.clone(),
            has_nonlinear_sides,
            bounds: [None, None],
            boundary_faces,
            bodies,
            open_volumes: openings.volumes(),
            jumps: Jumps::default(),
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
            // Bounds and a k that depends on u read or change single weights too often to have them computed.
            let keeps_k = matches!(problem.k, Conductivity::Isotropic(_))
                && mesh.is_uniform()
                && problem.bodies.is_empty()
                && velocity.is_none()
                && !problem.has_frozen_k
                && problem.bounds.iter().all(Option::is_none);
            fill_diffusion(&mut faces, &mesh, (&k, keeps_k), &c, pool)?;
            openings.narrow(&mut faces);
            let cut_weights = system.bodies.cut_links(&mesh, &mut faces);
            if let Some(velocity) = &velocity {
                system.add_flow(&mut faces, problem, velocity, &openings)?;
            }
            system.bodies.add_walls(&mesh, &mut faces, &cut_weights);
            let pins = |side: &&BoundaryFace| side.distinct_terms().iter().any(|term| term.row_sum() != 0.0);
            for (index, term) in system.boundary_faces.iter().filter(pins).flat_map(BoundaryFace::touching) {
                faces.row_sum[points.offset(index)] += term.row_sum();
            }
            system.stencil = Stencil::Varying(faces);
        }
        let [has_negative_term, is_pinned] = team.any_of([
            system.boundary_terms().any(|term| term.row_sum() < 0.0),
            c_range != [0.0; 2]
                || !system.fixed.is_empty()
                || system.boundary_terms().any(|term| term.row_sum() != 0.0),
        ]);
        system.has_negative_row_sum |= has_negative_term;
        system.is_pinned_throughout = is_pinned && faces_conduct;
        system.eliminate_fixed();
        system.regions = Regions::find(&system, faces_conduct && points.len() > 1, is_pinned, spare_regions)?;
        let given = system.given().filter(|&(offset, _)| mesh.owns_offset(offset)).count();
        system.unknowns = mesh.whole().points.len().saturating_sub(team.sum(given as f64) as usize);
        system.collect_inflow();
        system.cross_terms = resistivity.map(|of_k| CrossTerms::new(&system, of_k).map(Into::into)).transpose()?;
        system.note_dropped_sides();
        team.check().map(|()| system)
    }

    /// Records an event for each side that has no unknowns because k is zero along it.
    fn note_dropped_sides(&mut self) {
        let (mesh, dead) = (&self.mesh, &self.regions.dead);
        if !mesh.team().any(!dead.is_empty()) {
            return;
        }
        let is_dead =
            |index| dead.binary_search(&(mesh.points.offset(index) as u32)).is_ok() && self.volume(index) > 0.0;
        // For each end of each axis: whether it has an unknown, and then whether it has a dead point.
        let mut flags = [false; 12];
        for side in &self.boundary_faces {
            let points = || side.touching().map(|(index, _)| index).filter(|&index| mesh.owns(index));
            let has_unknown = points().any(|index| self.is_unknown(index));
            flags[2 * side.axis + side.end] = has_unknown;
            flags[6 + 2 * side.axis + side.end] = !has_unknown && !dead.is_empty() && points().any(is_dead);
        }
        let flags = mesh.team().any_of(flags);
        for [axis, user, end] in mesh.ends() {
            let is_dropped = !flags[2 * axis + end] && flags[6 + 2 * axis + end];
            self.events.extend(is_dropped.then_some(Event::DroppedSide(Side::at(user, end))));
        }
    }

    /// Adds convection to `faces`, and checks that a linear problem still determines u everywhere.
    fn add_flow(
        &mut self,
        faces: &mut Faces,
        problem: &Problem,
        velocity: &[convection::Component],
        openings: &Openings,
    ) -> Result<()> {
        let points = &self.mesh.points;
        let pinned_by_sides = |boundary_faces: &[BoundaryFace]| -> Vec<usize> {
            let terms =
                boundary_faces.iter().flat_map(BoundaryFace::touching).filter(|(_, term)| term.row_sum() != 0.0);
            terms.map(|(index, _)| points.offset(index)).collect()
        };
        let were_pinned = pinned_by_sides(&self.boundary_faces);
        let diffusion =
            convection::add(faces, &mut self.boundary_faces, (&self.mesh, openings), &problem.k, velocity, &self.pool);
        if !self.is_linear() {
            return Ok(());
        }
        let mut is_pinned: Vec<bool> = faces.row_sum.iter().map(|&row_sum| row_sum != 0.0).collect();
        let is_felt = |wall: &Wall| {
            wall.face(&self.mesh)
                .is_none_or(|(link, face)| [faces.backward(), &faces.forward][link.end][link.axis][face] > 0.0)
        };
        let by_walls = self.bodies.walls.iter().filter(|wall| wall.term.row_sum() != 0.0 && is_felt(wall));
        let fixed = self.fixed.iter().map(|point| point.offset).chain(by_walls.map(|wall| wall.offset));
        fixed.chain(pinned_by_sides(&self.boundary_faces)).for_each(|offset| is_pinned[offset] = true);
        upstream::check_reach(&self.mesh, faces, &diffusion, is_pinned, &were_pinned)
    }
}

/// Builds the 1D operator of one whole axis. A Dirichlet side lies a whole cell from the outermost unknown of a vertex grid
/// and half a cell from that of a cell grid, which gives the row sums 1 and 2.
fn operator(mesh: &Mesh, boundary_faces: &[BoundaryFace], axis: usize, is_constant: bool) -> AxisOperator {
    let (len, periodic) = (mesh.whole().points.shape[axis], mesh.whole().periodic[axis]);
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
    // For each end: whether it is a Dirichlet side, and otherwise its row sum. Only some ranks reach that end.
    let mut laws = [f64::NEG_INFINITY; 4];
    for side in boundary_faces.iter().filter(|side| side.axis == axis) {
        let corner = side.distinct_terms()[0];
        laws[side.end] = side.law.is_some_and(|[_, beta]| beta == 0.0).into();
        laws[2 + side.end] = if is_constant { corner.row_sum() / corner.conductance } else { 0.0 };
    }
    let laws = mesh.team().maxima(laws);
    for end in (0..2).filter(|&end| laws[end] >= 0.0) {
        let is_dirichlet = laws[end] > 0.0;
        if is_dirichlet && mesh.layouts[axis] == Layout::Vertex {
            operator.row_sums[end] = 1.0;
            operator.unknowns = if end == 0 { 1..operator.unknowns.end } else { operator.unknowns.start..len - 1 };
        } else {
            operator.extra_widths[end] = mesh.whole().width(axis, end * (len - 1)) - 1.0;
            operator.row_sums[end] = if is_dirichlet { 2.0 } else { laws[2 + end] };
        }
    }
    operator
}

/// Sets the face weights to `k·area/distance`, or keeps k in their place, and sets the row sums to `c·V`. `c` holds a
/// single value or one per point.
fn fill_diffusion(
    faces: &mut Faces,
    mesh: &Mesh,
    (k, keeps_k): (&FaceConductance, bool),
    c: &[f64],
    pool: &ThreadPool,
) -> Result<()> {
    let (points, [_, rows, columns]) = (&mesh.points, mesh.points.shape);
    let Faces { k: kept, forward, backward, row_sum } = faces;
    *backward = None;
    let needed = forward.iter_mut().zip(points.axes).map(|(values, user)| (values, user.is_some() && !keeps_k));
    for (values, is_needed) in needed.chain([(&mut *kept, keeps_k), (&mut *row_sum, true)]) {
        if values.len() != usize::from(is_needed) * points.len() {
            *values = memory::zeroed(usize::from(is_needed) * points.len())?;
        }
    }
    pool.rows(kept, 1, |range, part| match k.samples(2).1 {
        &[constant] => part.fill(constant),
        values => part.copy_from_slice(&values[range]),
    });
    let stored = forward.iter_mut().enumerate().filter(|(_, values)| !values.is_empty());
    for (axis, values) in stored.map(|(axis, values)| (Some(axis), values)).chain([(None, row_sum)]) {
        let factor = |along, i| {
            axis.map_or_else(|| mesh.volume_factor(along, i), |axis| mesh.conductance_factor(axis, along, i))
        };
        let of_columns: Vec<f64> = (0..columns).map(|column| factor(2, column)).collect();
        pool.rows(values, columns, |lines, part| {
            vectorized(
                #[inline(always)]
                || {
                    for (line, out) in lines.zip(part.chunks_exact_mut(columns)) {
                        match axis {
                            Some(axis) => k.row_above(axis, line / rows, line % rows, out),
                            // Pages that are never written take no memory.
                            None if c == [0.0] && out.iter().fold(0, |bits, sum| bits | sum.to_bits()) == 0 => continue,
                            None if c.len() == 1 => out.fill(c[0]),
                            None => out.copy_from_slice(&c[line * columns..][..columns]),
                        }
                        let of_row = factor(0, line / rows) * factor(1, line % rows);
                        out.iter_mut().zip(&of_columns).for_each(|(value, of_column)| *value *= of_row * of_column);
                    }
                },
            )
        });
    }
    Ok(())
}

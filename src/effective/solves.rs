//! The solves along the axes of a sample, on one process or on a rank's window.

use std::ops::ControlFlow;

use ndarray::ArrayD;

use super::material::Material;
use super::{EffectiveConductivity, Sample};
use crate::mesh::Mesh;
use crate::multigrid::iteration::Observer;
use crate::problem::{
    Boundary, Error, Event, Grid, Layout, Options, Problem, Progress, Report, Result, Side, Solution, Stop,
};
use crate::solver::Solver;

/// The rounding error of a potential of size one, and the share of its row's and column's conductivities by which that may
/// change an entry of the tensor.
const ROUNDING: f64 = 1e-15;
const MAX_ROUNDING_SHARE: f64 = 1e-3;

struct AxisSolution {
    report: Report,
    /// The mean flux along each axis.
    mean_flux: Vec<f64>,
    /// The potential and the flux, if they are wanted.
    fields: Option<[ArrayD<f64>; 2]>,
}

/// Puts a problem on this rank's mesh, given which of its axes runs through the slices.
type Divide<'a> = &'a dyn Fn(Problem<'static>, usize) -> Result<Problem<'static>>;

/// The axes of a sample, with one of them moved to the front.
pub(super) fn with_first(first: usize, axes: usize) -> Vec<usize> {
    [first].into_iter().chain((0..axes).filter(|&axis| axis != first)).collect()
}

/// Gives the last iterate of a solve that has failed the sample's own order of axes.
fn turned_back(mut error: Error, first: usize) -> Error {
    if let Error::NotConverged(last) = &mut error {
        (0..first).for_each(|axis| last.u.swap_axes(axis, axis + 1));
    }
    error
}

/// The potential of a uniform material, which spares a solve its first few iterations. It varies along one axis, and has a
/// single value along the others.
fn even_fall(mesh: &Mesh, user: usize) -> ArrayD<f64> {
    let (span, mut shape) = (mesh.points.spans[mesh.points.in_user_order()[user]], vec![1; mesh.axes().count()]);
    shape[user] = span.len;
    ArrayD::from_shape_fn(shape, |index| 1.0 - (span.global(index[user]) as f64 + 0.5) / span.whole as f64)
}

/// Makes the tensor from the columns that the solves gave. An error in a column is a share of its entry on the diagonal, so each
/// pair of entries comes from the poorer of its two axes.
fn symmetric(columns: &[Vec<f64>], rounding: f64, notes: &mut Vec<String>) -> Vec<Vec<f64>> {
    let mut is_lost = false;
    let mut entry = |row: usize, column: usize| {
        let (first, second) = (row.min(column), row.max(column));
        let [a, b] = [first, second].map(|axis| columns[axis][axis]);
        let is_rounded =
            row != column && a.min(b) > 0.0 && rounding > MAX_ROUNDING_SHARE * (a.min(b) * a.max(b)).sqrt();
        is_lost |= is_rounded;
        match () {
            () if is_rounded => f64::NAN,
            () if a <= b || b.is_nan() => columns[first][second],
            () => columns[second][first],
        }
    };
    let tensor = (0..columns.len()).map(|row| (0..columns.len()).map(|column| entry(row, column)).collect()).collect();
    let note =
        "left out entries off the tensor's diagonal, which rounding hides at this contrast; for an insulator use k = 0";
    notes.extend(is_lost.then(|| note.into()));
    tensor
}

impl Sample {
    /// The size of a voxel along each axis, and the least of those.
    fn voxel(&self) -> Result<(Vec<f64>, f64)> {
        let (given, axes) = (&self.spacing.0, self.image.shape.len());
        if ![1, axes].contains(&given.len()) || !given.iter().all(|size| size.is_normal() && *size > 0.0) {
            let reason = format!("is {given:?}, but needs one positive size, or one for each of the {axes} axes");
            return Err(Error::invalid("spacing", reason));
        }
        Ok((given.iter().copied().cycle().take(axes).collect(), given.iter().copied().fold(f64::MAX, f64::min)))
    }

    /// Checks the sample, and returns its grid with one axis moved to the front, and with sides that drive no flow. Lengths are in
    /// units of a voxel's least size.
    fn undriven(&self, first: usize, divide: Divide) -> Result<Problem<'static>> {
        let shape = &self.image.shape;
        if !(1..=3).contains(&shape.len()) || shape.contains(&0) {
            let reason = format!("needs one to three axes with voxels, but has shape {shape:?}");
            return Err(Error::invalid("the sample", reason));
        }
        if let Some(axes) = self.axes.as_ref().filter(|axes| axes.iter().max().is_none_or(|&last| last >= shape.len()))
        {
            let reason = format!("are {axes:?}, but must be some of the image's, which are 0 to {}", shape.len() - 1);
            return Err(Error::invalid("axes", reason));
        }
        let (spacing, unit) = self.voxel()?;
        let (cells, size): (Vec<_>, Vec<_>) = with_first(first, shape.len())
            .into_iter()
            .map(|axis| (shape[axis], shape[axis] as f64 * (spacing[axis] / unit)))
            .unzip();
        let sides = if self.is_periodic { Boundary::periodic() } else { Boundary::neumann(0.0) };
        divide(Problem::new(Grid::new(cells).upper(size).layout(Layout::Cell)).boundary(Side::All, sides), first.min(1))
    }

    /// The problem in which u falls by one along an axis.
    fn driven<'a>(&self, problem: &Problem<'a>, axis: usize) -> Problem<'a> {
        let [lower, upper] = match self.is_periodic {
            true => [-1.0; 2].map(Boundary::periodic_with_jump),
            false => [1.0, 0.0].map(Boundary::dirichlet),
        };
        problem.clone().boundary(Side::at(axis, 0), lower).boundary(Side::at(axis, 1), upper)
    }

    /// Puts the sample on a mesh, and returns it with the notes on all that it was made from.
    fn material(&self, mesh: Mesh, options: &Options) -> Result<(Material<'_>, Vec<String>)> {
        let pool = mesh.pool(options.threads)?;
        let (mut material, mut notes) = Material::new(&self.image, mesh, pool, self.voxel()?.1)?;
        match (&self.directions, material.has_fibres()) {
            (Some(directions), true) => material.orient(directions)?,
            (Some(_), false) => {
                notes.push("ignored the directions, because no voxel has a k along and another across".into())
            }
            (None, true) => {
                let reason = "has fibres, so it needs their directions; give --directions (directions in Python)";
                return Err(Error::invalid("the sample", reason));
            }
            (None, false) => {}
        }
        notes.extend(self.events.iter().map(Event::to_string).chain(self.spacing.1.clone()));
        Ok((material, notes))
    }

    /// Solves along one axis, with the solver of the last if the sample is periodic.
    fn solve_along(
        &self,
        (material, undriven, axis): (&Material, &Problem, usize),
        (solver, options): (&mut Option<Solver>, &Options),
        keeps_fields: bool,
        observer: Observer,
    ) -> Result<AxisSolution> {
        let with_k = || material.conductivity().map(|k| Problem { k, ..self.driven(undriven, axis) });
        let solver = match solver {
            Some(solver) => solver.update_values(&self.driven(undriven, axis)).map(|()| solver)?,
            None => solver.insert(Solver::new(&with_k()?, options)?),
        };
        let fall = even_fall(&material.mesh, axis);
        let guess = fall.broadcast(solver.shape()).expect("it has one value along the other axes");
        let Solution { u, mut report } = solver.solve_observed(0.0, Some(guess.into()), observer)?;
        // Where rounding has ended a solve, the flow across a seam in a good conductor may be all rounding error. Under
        // a unit drop the power is the same number, and comes from wherever u does change.
        let needs_power = self.is_periodic && report.stop == Stop::Rounding;
        let needs_k = material.has_fibres() || keeps_fields || needs_power;
        let problem = if needs_k { with_k()? } else { self.driven(undriven, axis) };
        let mut mean_flux = material.mean_flux(&problem, &u, axis)?;
        if needs_power {
            let (whole, along) = (material.mesh.whole(), material.mesh.points.in_user_order()[axis]);
            let length = whole.points.shape[along] as f64 * whole.points.spacing[along];
            mean_flux[axis] = problem.dissipation(&u)? * length / (whole.mean_volume() * whole.points.len() as f64);
        }
        // That a side of a scan is all solid is no mistake.
        let sides =
            Vec::from_iter((0..2 * u.ndim()).map(|side| Event::DroppedSide(Side::at(side / 2, side % 2)).to_string()));
        report.notes.retain(|note| !sides.contains(note));
        Ok(AxisSolution { report, mean_flux, fields: keeps_fields.then(|| material.fields(&problem, &u)).transpose()? })
    }

    /// Solves along the axes.
    pub(crate) fn solve(
        &self,
        divide: Divide,
        options: &Options,
        observer: &mut dyn FnMut(usize, &Progress) -> ControlFlow<()>,
    ) -> Result<EffectiveConductivity> {
        options.validate()?;
        let undriven = self.undriven(0, divide)?;
        let ((mut material, notes), axes) = (self.material(undriven.mesh()?, options)?, self.image.shape.len());
        let (porosity, mean_k, (spacing, unit)) = (material.porosity(), material.mean_k(), self.voxel()?);
        let spans = material.find_paths(self.solves_with_fields == 0)?;
        let mut found = EffectiveConductivity {
            conductivity: Vec::new(),
            porosity,
            tortuosity: Vec::new(),
            tensor: None,
            spacing,
            potential: vec![None; axes],
            flux: vec![None; axes],
            reports: vec![None; axes],
            notes,
        };
        let lengths =
            Vec::from_iter((0..axes).map(|axis| self.image.shape[axis] as f64 * (found.spacing[axis] / unit)));
        let is_wanted = |axis: usize| self.axes.as_ref().is_none_or(|axes| axes.contains(&axis));
        let mut columns =
            Vec::from_iter((0..axes).map(|axis| vec![if is_wanted(axis) { 0.0 } else { f64::NAN }; axes]));
        let mut solver = None;
        for (done, axis) in (0..axes).filter(|&axis| spans[axis] && is_wanted(axis)).enumerate() {
            // A new solver takes less memory than an update, which keeps all the arrays of both the set-up and the solve.
            solver.take_if(|_| !self.is_periodic);
            let (keeps_fields, observer) =
                (done < self.solves_with_fields, &mut |progress: &Progress| observer(axis, progress));
            // With the drop along the first axis, the sources and the row sums lie in the outermost two planes. The rest of those
            // arrays is never written, and so takes no memory.
            let turns = axis > 0 && !(self.is_periodic || keeps_fields || material.has_fibres());
            let solution = if turns {
                let undriven = self.undriven(axis, divide)?;
                let turned = (&material.turned(axis, undriven.mesh()?)?, &undriven, 0);
                let mut solution = self
                    .solve_along(turned, (&mut solver, options), false, observer)
                    .map_err(|error| turned_back(error, axis))?;
                solution.mean_flux.swap(0, axis);
                solution
            } else {
                self.solve_along((&material, &undriven, axis), (&mut solver, options), keeps_fields, observer)?
            };
            columns[axis] = solution.mean_flux.into_iter().map(|flux| flux * lengths[axis]).collect();
            [found.potential[axis], found.flux[axis]] = solution.fields.map_or([None, None], |fields| fields.map(Some));
            found.reports[axis] = Some(solution.report);
        }
        found.conductivity = (0..axes).map(|axis| columns[axis][axis]).collect();
        found.tortuosity =
            found.conductivity.iter().zip(mean_k).map(|(&k, mean)| (k > 0.0).then(|| mean / k)).collect();
        if self.is_periodic {
            let rounding = ROUNDING * material.largest_k() * lengths.iter().copied().fold(0.0, f64::max);
            found.tensor = Some(symmetric(&columns, rounding, &mut found.notes));
        }
        material.mesh.team().check().map(|()| found)
    }
}

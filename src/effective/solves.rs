//! The solves along the axes of a sample, on one process or on a rank's window.

use std::ops::ControlFlow;

use ndarray::ArrayD;

use super::material::Material;
use super::{EffectiveConductivity, Sample};
use crate::mesh::Mesh;
use crate::problem::{Boundary, Error, Event, Grid, Layout, Options, Problem, Progress, Result, Side, Stop};
use crate::solver::Solver;

/// The rounding error of a potential of size one, and the share of its row's and column's conductivities by which that may
/// change an entry of the tensor.
const ROUNDING: f64 = 1e-15;
const MAX_ROUNDING_SHARE: f64 = 1e-3;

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

    /// Checks the sample, and returns its grid with sides that drive no flow. Lengths are in units of a voxel's least size.
    pub(crate) fn whole_problem(&self) -> Result<Problem<'static>> {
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
        let size: Vec<f64> = shape.iter().zip(spacing).map(|(&len, size)| len as f64 * (size / unit)).collect();
        let sides = if self.is_periodic { Boundary::periodic() } else { Boundary::neumann(0.0) };
        Ok(Problem::new(Grid::new(&shape[..]).upper(size).layout(Layout::Cell)).boundary(Side::All, sides))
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

    /// Solves along the axes. `undriven` is [`Self::whole_problem`], on the mesh of this rank.
    pub(crate) fn solve(
        &self,
        undriven: &Problem,
        options: &Options,
        observer: &mut dyn FnMut(usize, &Progress) -> ControlFlow<()>,
    ) -> Result<EffectiveConductivity> {
        options.validate()?;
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
        let with_k = |axis| material.conductivity().map(|k| Problem { k, ..self.driven(undriven, axis) });
        let mut solver = None::<Solver>;
        for (done, axis) in (0..axes).filter(|&axis| spans[axis] && is_wanted(axis)).enumerate() {
            let solver = match &mut solver {
                Some(solver) if self.is_periodic => {
                    solver.update_values(&self.driven(undriven, axis)).map(|()| solver)?
                }
                Some(solver) => solver.update(&with_k(axis)?).map(|()| solver)?,
                None => solver.insert(Solver::new(&with_k(axis)?, options)?),
            };
            let fall = even_fall(&material.mesh, axis);
            let guess = fall.broadcast(solver.shape()).expect("it has one value along the other axes");
            let mut solution = solver.solve_observed(0.0, Some(guess.into()), |progress| observer(axis, progress))?;
            let (u, keeps_fields) = (&solution.u, done < self.solves_with_fields);
            // Where rounding has ended a solve, the flow across a seam in a good conductor may be all rounding error. Under
            // a unit drop the power is the same number, and comes from wherever u does change.
            let needs_power = self.is_periodic && solution.report.stop == Stop::Rounding;
            let needs_k = material.has_fibres() || keeps_fields || needs_power;
            let problem = if needs_k { with_k(axis)? } else { self.driven(undriven, axis) };
            columns[axis] =
                material.mean_flux(&problem, u, axis)?.into_iter().map(|flux| flux * lengths[axis]).collect();
            if needs_power {
                columns[axis][axis] = problem.dissipation(u)? * lengths[axis].powi(2) / lengths.iter().product::<f64>();
            }
            if keeps_fields {
                [found.potential[axis], found.flux[axis]] = material.fields(&problem, u)?.map(Some);
            }
            // That a side of a scan is all solid is no mistake.
            let sides =
                Vec::from_iter((0..2 * axes).map(|side| Event::DroppedSide(Side::at(side / 2, side % 2)).to_string()));
            solution.report.notes.retain(|note| !sides.contains(note));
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

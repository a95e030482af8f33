//! The effective conductivity of an image of a material.

mod percolation;

use std::ops::ControlFlow;

use ndarray::{Array, ArrayD, Dimension};

use crate::problem::{Boundary, Error, Event, Grid, Layout, Options, Problem, Progress, Report, Result, Side, Stop};
use crate::solver::Solver;

/// An image of a material in one to three dimensions, whose voxels are unit cubes.
///
/// ```
/// use vcycle::{Options, Sample, ndarray::Array2};
/// let layers = Array2::from_shape_fn((40, 40), |(row, _)| if row < 20 { 1.0 } else { 3.0 });
/// let found = Sample::new(layers).conductivity(&Options::new())?;
/// assert!((found.conductivity[0] - 1.5).abs() < 1e-6 && (found.conductivity[1] - 2.0).abs() < 1e-6);
/// # Ok::<(), vcycle::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Sample {
    k: ArrayD<f64>,
    is_periodic: bool,
    /// What the user should know of how the labels were read.
    events: Vec<Event>,
}

/// The transport properties of a [`Sample`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct EffectiveConductivity {
    /// The mean flux over the mean gradient along each axis. It is zero along an axis that no path spans.
    pub conductivity: Vec<f64>,
    /// The share of the voxels with k > 0.
    pub porosity: f64,
    /// The mean k over each conductivity, or `None` along a blocked axis.
    pub tortuosity: Vec<Option<f64>>,
    /// The report of the solve along each axis. A blocked one needs none.
    pub reports: Vec<Option<Report>>,
    /// Labels that had no effect, and whether labels were taken for k itself.
    pub notes: Vec<String>,
}

impl Sample {
    /// A sample with this k in each voxel. Zero insulates.
    pub fn new<D: Dimension>(k: Array<f64, D>) -> Self {
        let k = if k.is_standard_layout() { k } else { k.as_standard_layout().into_owned() };
        Self { k: k.into_dyn(), is_periodic: false, events: Vec::new() }
    }

    /// A sample whose voxels hold labels. Each of `phases` is a label and its k, and labels that are not named insulate.
    ///
    /// Without phases, an image of zero and one other value has k = 0 and 1, and any other holds k itself.
    pub fn from_labels<D: Dimension>(mut labels: Array<f64, D>, phases: &[(f64, f64)]) -> Result<Self> {
        for (position, (label, k)) in phases.iter().enumerate() {
            let fault = match () {
                () if !(k.is_finite() && *k >= 0.0) => format!("has k = {k}, but k must be finite and not negative"),
                () if phases[..position].iter().any(|(earlier, _)| earlier == label) => "is given twice".into(),
                () => continue,
            };
            return Err(Error::invalid("phase", format!("the label {label} {fault}")));
        }
        let k_of = |label: f64| phases.iter().find(|phase| phase.0 == label).map(|phase| phase.1);
        let other = labels.iter().copied().find(|&label| label != 0.0).unwrap_or(0.0);
        let absent = phases.iter().filter(|phase| labels.iter().all(|&label| label != phase.0));
        let mut events: Vec<_> = absent.map(|phase| Event::AbsentLabel(phase.0)).collect();
        if phases.is_empty()
            && labels.iter().any(|&label| label == 0.0)
            && labels.iter().all(|&label| label == 0.0 || label == other)
        {
            labels.mapv_inplace(|label| f64::from(label != 0.0));
        } else if !phases.is_empty() && events.len() == phases.len() {
            return Err(Error::invalid(
                "phase",
                format!("no voxel has any of these labels; the image has {other}, for example"),
            ));
        } else if !phases.is_empty() {
            labels.mapv_inplace(|label| k_of(label).unwrap_or(0.0));
        } else {
            events.push(Event::LabelsTakenForK);
        }
        Ok(Self { events, ..Self::new(labels) })
    }

    #[cfg(feature = "files")]
    pub(crate) fn with_note(mut self, note: String) -> Self {
        self.events.push(Event::DoubtfulFile(note));
        self
    }

    /// Sets whether the sample is one period of the material. It then gets a jump across a periodic box, rather than a
    /// unit drop between two faces with the other sides insulated.
    pub fn periodic(mut self, is_periodic: bool) -> Self {
        self.is_periodic = is_periodic;
        self
    }

    /// Solves once along each axis.
    pub fn conductivity(&self, options: &Options) -> Result<EffectiveConductivity> {
        self.conductivity_observed(options, |_, _| ControlFlow::Continue(()))
    }

    /// The same, calling `observer` with the axis and the progress of its solve, as [`Solver::solve_observed`] does.
    pub fn conductivity_observed(
        &self,
        options: &Options,
        mut observer: impl FnMut(usize, &Progress) -> ControlFlow<()>,
    ) -> Result<EffectiveConductivity> {
        let (shape, k) = (self.k.shape(), self.k.as_slice().unwrap_or_default());
        if !(1..=3).contains(&shape.len()) || k.is_empty() {
            return Err(Error::invalid(
                "the sample",
                format!("needs one to three axes with voxels, but has shape {shape:?}"),
            ));
        } else if let Some(at) = k.iter().position(|k| !(k.is_finite() && *k >= 0.0)) {
            let index =
                (0..shape.len()).map(|axis| at / shape[axis + 1..].iter().product::<usize>() % shape[axis]).collect();
            return Err(Error::Value { name: "k".into(), index, value: k[at], requirement: "finite and not negative" });
        }
        let spans = percolation::spanning_axes(
            k,
            [0, 1, 2].map(|axis| shape.get(axis).copied().unwrap_or(1)),
            self.is_periodic,
        );
        let (count, mut solver) = (k.len() as f64, None::<Solver>);
        let (mut conductivity, mut reports) = (vec![0.0; shape.len()], vec![None; shape.len()]);
        for axis in (0..shape.len()).filter(|&axis| spans[axis]) {
            let problem = self.problem(axis);
            let solver = match &mut solver {
                Some(solver) if self.is_periodic => solver.update_values(&problem).map(|()| solver)?,
                Some(solver) => solver.update(&problem).map(|()| solver)?,
                None => solver.insert(Solver::new(&problem, options)?),
            };
            let solution = solver.solve_observed(0.0, None, |progress| observer(axis, progress))?;
            // Where rounding has ended a solve, the flow across a seam in a good conductor may be all rounding error. Under
            // a unit drop the power is the same number, and comes from wherever u does change.
            let flow = match self.is_periodic && solution.report.stop == Stop::Rounding {
                true => problem.dissipation(&solution.u)?,
                false => problem.outflow(0.0, &solution.u)?[&Side::at(axis, 1).to_string()],
            };
            (conductivity[axis], reports[axis]) = (flow * (shape[axis] as f64).powi(2) / count, Some(solution.report));
        }
        let (mean, porosity) = (k.iter().sum::<f64>() / count, k.iter().filter(|&&k| k > 0.0).count() as f64 / count);
        let tortuosity = conductivity.iter().map(|&along| (along > 0.0).then(|| mean / along)).collect();
        let notes = self.events.iter().map(Event::to_string).collect();
        Ok(EffectiveConductivity { conductivity, porosity, tortuosity, reports, notes })
    }

    /// The problem in which u falls by one along an axis.
    fn problem(&self, axis: usize) -> Problem<'_> {
        let size: Vec<f64> = self.k.shape().iter().map(|&len| len as f64).collect();
        let problem = Problem::new(Grid::new(self.k.shape()).upper(size).layout(Layout::Cell)).k(&self.k);
        let (others, [lower, upper]) = match self.is_periodic {
            true => (Boundary::periodic(), [-1.0; 2].map(Boundary::periodic_with_jump)),
            false => (Boundary::neumann(0.0), [1.0, 0.0].map(Boundary::dirichlet)),
        };
        problem.boundary(Side::All, others).boundary(Side::at(axis, 0), lower).boundary(Side::at(axis, 1), upper)
    }
}

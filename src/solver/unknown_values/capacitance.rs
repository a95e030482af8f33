//! Maxwell's capacitance matrix, by one solve for each electrode.

use std::ops::ControlFlow;

use ndarray::Array2;

use super::series::Series;
use crate::problem::{Error, Field, Method, Progress, Report, Result, Solution};
use crate::runtime::memory;
use crate::solver::Solver;

/// What [`Solver::capacitance`] returns.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Capacitance {
    /// The names of the Dirichlet and floating bodies, in their order.
    pub bodies: Vec<String>,
    /// Entry `[i, j]` is the flow out of body i when body j is at 1, and all other values and sources are 0.
    pub matrix: Array2<f64>,
    /// The notes of the solves, such as that a body is too small for the grid to see.
    pub notes: Vec<String>,
}

/// By how much everything changes when one electrode rises by one.
pub(super) struct Response {
    pub u: Vec<f64>,
    pub sides: Vec<f64>,
    /// The flow out of each body, in the units of the rows.
    pub flows: Vec<f64>,
}

impl Solver {
    /// Maxwell's capacitance matrix of the Dirichlet and floating bodies. All its columns are solved on the solver's levels.
    ///
    /// ```
    /// use vcycle::{Body, Boundary, Field, Grid, Options, Problem, Solver};
    /// let core = Body::new(Field::expression("hypot(x, y) - 0.2")?, Boundary::dirichlet(0.0));
    /// let sheath = Body::new(Field::expression("0.9 - hypot(x, y)")?, Boundary::dirichlet(0.0));
    /// let cable = Problem::new(Grid::new([64, 64]).lower([-1.0, -1.0])).body(core).body(sheath);
    /// let capacitance = Solver::new(&cable, &Options::new())?.capacitance()?;
    /// assert!((capacitance.matrix[[0, 1]] + std::f64::consts::TAU / 4.5_f64.ln()).abs() < 0.01);
    /// # Ok::<(), vcycle::Error>(())
    /// ```
    pub fn capacitance(&mut self) -> Result<Capacitance> {
        self.capacitance_observed(|_, _| ControlFlow::Continue(()))
    }

    /// The same with an observer as for [`Self::solve_observed`], which is also given the number of the column.
    pub fn capacitance_observed(
        &mut self,
        mut observer: impl FnMut(usize, &Progress) -> ControlFlow<()>,
    ) -> Result<Capacitance> {
        self.count_solve()?;
        self.with_cpu_in_reserve(|solver| solver.solve_columns(&mut observer))
    }

    fn solve_columns(&mut self, observer: &mut dyn FnMut(usize, &Progress) -> ControlFlow<()>) -> Result<Capacitance> {
        let (numbers, bodies): (Vec<usize>, Vec<String>) = self.system.electrodes().into_iter().unzip();
        if bodies.is_empty() {
            return Err(Error::invalid("body", "a capacitance matrix needs a Dirichlet or a floating body"));
        } else if !self.system.is_linear() || self.quasilinear.is_some() || self.options.method != Method::Auto {
            return Err(Error::unsupported(
                "a capacitance matrix needs a linear problem without bounds, and method = \"auto\"",
            ));
        }
        self.state.mend(&self.system)?;
        let (mut matrix, mut notes) = (Array2::zeros([bodies.len(); 2]), Vec::new());
        for (column, &body) in numbers.iter().enumerate() {
            let mut observer = |progress: &Progress| observer(column, progress);
            let mut series = Series::new(&mut observer);
            let (Response { u, flows, .. }, report) = self.unit_response(&mut series, body)?;
            let mut report = series.conclude(report);
            self.complete(&mut report, web_time::Instant::now());
            let Solution { report, .. } = Solution { u: self.system.mesh.points.user_array(u), report }.checked()?;
            notes.extend(report.notes.into_iter().filter(|note| !notes.contains(note)).collect::<Vec<_>>());
            matrix.column_mut(column).iter_mut().zip(&numbers).for_each(|(entry, &other)| *entry = flows[other]);
        }
        Ok(Capacitance { bodies, matrix: matrix * self.system.mesh.mean_volume(), notes })
    }

    /// Solves a linear problem with one electrode at 1, and all other values and sources at 0.
    pub(super) fn unit_response(&mut self, series: &mut Series, body: usize) -> Result<(Response, Report)> {
        let (zero, mut u, mut sides) = (Field::from(0.0), memory::zeroed(self.rhs.len())?, self.last_open_sides(true));
        let (source, restore) = (self.no_source(&zero)?, self.system.saved_values());
        // An absolute tolerance is in the units of the user's source, which means nothing here.
        let absolute_tolerance = std::mem::take(&mut self.options.absolute_tolerance);
        self.system.scale_values(0.0);
        self.system.set_electrodes([(body, 1.0)]);
        let outcome = self.settle_open_sides(series, &source, (&mut u, &mut sides), true).and_then(|report| {
            let mut flows = self.system.flows_out_of_electrodes(&u);
            flows[body] -= self.pending_flows(&u, [&u[..]])?[0];
            Ok((flows, report))
        });
        restore(&mut self.system);
        self.options.absolute_tolerance = absolute_tolerance;
        outcome.map(|(flows, report)| (Response { u, sides, flows }, report))
    }

    /// What the residual of `u` would still drive into each of some electrodes, given their responses. By reciprocity that
    /// is its product with them, and taking it off leaves the flows with the square of the solve's error.
    pub(super) fn pending_flows<'r>(
        &self,
        u: &[f64],
        responses: impl IntoIterator<Item = &'r [f64]>,
    ) -> Result<Vec<f64>> {
        let mut residual = self.zeros()?;
        if self.system.is_symmetric() {
            self.system.unbalanced_residual(u, &self.rhs, &mut residual);
        }
        let residual = &*residual;
        Ok(responses.into_iter().map(|response| self.system.sum(|at| response[at] * residual[at])).collect())
    }
}

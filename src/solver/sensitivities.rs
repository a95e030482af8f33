//! The derivatives of a goal by one transposed solve. A linear symmetric problem is its own transpose, and keeps its levels.

use super::Solver;
use super::state::SolverState;
use crate::discrete::{Adjoint, Partials, Sensitivities};
use crate::mesh::Sampler;
use crate::problem::{Field, Method, Options, Problem, Result};

impl Solver {
    /// The derivatives of the sum of `weights` times u, exact for the discrete equations. `problem` is the one that the solver
    /// was last given, and `u` a solution of it. Points that lie on a bound stay there.
    ///
    /// ```
    /// use vcycle::{Grid, Options, Problem, Solver};
    /// let problem = Problem::new(Grid::new([20, 20])).k(2.0);
    /// let mut solver = Solver::new(&problem, &Options::new())?;
    /// let u = solver.solve(1.0)?.u;
    /// let slopes = solver.sensitivities(&problem, &u, 1.0)?;
    /// // u is inversely proportional to k.
    /// assert!((slopes.k[0].sum() + u.sum() / 2.0).abs() < 1e-6);
    /// # Ok::<(), vcycle::Error>(())
    /// ```
    pub fn sensitivities<'f>(
        &mut self,
        problem: &Problem,
        u: impl Into<Field<'f>>,
        weights: impl Into<Field<'f>>,
    ) -> Result<Sensitivities> {
        let weights = weights.into();
        self.differentiate(problem, &u.into(), &|adjoint| adjoint.of_weights(&weights))
    }

    /// The same for a weighted sum of the flows that [`Problem::outflow`] gives, such as `[("x_upper", 1.0)]`.
    pub fn outflow_sensitivities<'f>(
        &mut self,
        problem: &Problem,
        u: impl Into<Field<'f>>,
        weights: &[(&str, f64)],
    ) -> Result<Sensitivities> {
        self.differentiate(problem, &u.into(), &|adjoint| adjoint.of_outflows(weights))
    }

    fn differentiate(
        &mut self,
        problem: &Problem,
        u: &Field,
        goal: &dyn Fn(&Adjoint) -> Result<Partials>,
    ) -> Result<Sensitivities> {
        self.check_grid(problem)?;
        Adjoint::of(problem, u, &self.system.pool.clone(), |adjoint| {
            let partials = goal(adjoint)?;
            let lambda = match adjoint.transposed(&self.system)? {
                None => self.solve_homogeneous(&partials.u)?,
                Some((system, transposed)) => {
                    // The user's choices of method were made for another matrix.
                    let Options { tolerance, backend, threads, .. } = self.options;
                    let options = Options { tolerance, backend, threads, ..Options::new() };
                    let state =
                        SolverState::with_cpu_in_reserve(&system, &options, Ok(self.state.backend.clone()), false)?;
                    let mut solver = Self { options, ..self.worker(state, system)? };
                    transposed.solve(&partials.u, &mut |rhs| solver.solve_homogeneous(rhs))?
                }
            };
            adjoint.finish(&self.system, partials, &lambda)
        })
    }

    /// Solves the linear system for a right-hand side, with all its given values at zero.
    fn solve_homogeneous(&mut self, rhs: &[f64]) -> Result<Vec<f64>> {
        let (points, mut f) = (self.system.mesh.points.clone(), self.workspace.lend(rhs.len())?);
        self.system.source_of(rhs, &mut f);
        // A goal need not be blind to the level of a floating region, and its mean is then what the solve removes.
        let options =
            Options { method: Method::Auto, ..self.options.clone().absolute_tolerance(0.0).remove_imbalance(true) };
        let (options, barrier) = (std::mem::replace(&mut self.options, options), self.barrier.take());
        let (restore, enclosure) = (self.system.saved_values(), self.enclosure.take());
        self.system.scale_values(0.0);
        let solution = self.solve(points.view(&f));
        restore(&mut self.system);
        (self.options, self.barrier, self.enclosure) = (options, barrier, enclosure);
        let lambda = solution?.u;
        if points.in_user_order().is_sorted() {
            return Ok(lambda.into_raw_vec_and_offset().0);
        }
        Ok(Sampler::new("the adjoint", &(&lambda).into(), &points)?.values(&self.system.pool)?.into_owned())
    }
}

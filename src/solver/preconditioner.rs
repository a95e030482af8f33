//! One cycle as a linear operator, for use inside other solvers.

use ndarray::{ArrayD, ArrayRef, ArrayView, Dimension};

use super::Solver;
use crate::mesh::Sampler;
use crate::multigrid::backend::Vector;
use crate::multigrid::cycle::shape_after;
use crate::problem::{Error, Field, Options, Problem, Result};
use crate::runtime::simd::power_of_two_below;

/// The discrete operator A of a linear problem, and the multigrid approximation B⁻¹ of its inverse.
///
/// Vectors have the shape of the solution. A row of A is the equation times its point's share of a
/// cell (one, except on the sides of a vertex grid), so A is symmetric unless there is convection.
/// At a point that is no unknown, A and B are the identity.
///
/// For a full tensor k, B is the cycle for its diagonal.
///
/// With pre-smoother S₁, coarse correction C and post-smoother S₂,
/// `I − B⁻¹A = (I − S₂⁻¹A)(I − C A)(I − S₁⁻¹A)`. The post-smoother visits the colours in reverse, so
/// B is symmetric when both legs have the same smoother and sweeps and the transfers are the default
/// ones. Set [`Options::max_levels`] to 2 for the two-grid method, and
/// [`Precision::Double`](crate::Precision::Double) for an operator that is linear to f64 rounding.
///
/// ```
/// use vcycle::{Grid, Options, Preconditioner, Problem};
/// let mut system = Preconditioner::new(&Problem::new(Grid::new([40, 30])), &Options::new())?;
/// let b = system.right_hand_side(1.0)?;
/// let (mut x, mut product) = (b.clone(), b.clone());
/// system.apply(&b, &mut x)?;
/// system.apply_operator(&x, &mut product)?;
/// assert!((&product - &b).pow2().sum() < 0.5 * b.pow2().sum());
/// # Ok::<(), vcycle::Error>(())
/// ```
#[derive(Debug)]
pub struct Preconditioner(Solver);

impl Preconditioner {
    /// Builds the levels of a linear problem.
    pub fn new(problem: &Problem, options: &Options) -> Result<Self> {
        Self::check(problem)?;
        Solver::build(problem, options, true).map(Self)
    }

    /// Takes new coefficients, as [`Solver::update`] does.
    pub fn update(&mut self, problem: &Problem) -> Result<()> {
        Self::check(problem)?;
        self.0.update(problem)
    }

    fn check(problem: &Problem) -> Result<()> {
        if let Some(term) = problem.unusual_nonlinearity() {
            return Err(Error::unsupported(format!("a preconditioner needs a linear problem, without {term}")));
        } else if problem.g.is_some() || problem.bounds.iter().any(Option::is_some) {
            return Err(Error::unsupported("a preconditioner needs a linear problem, without g or bounds"));
        }
        Ok(())
    }

    /// The b for which `A u = b` is the problem with the source `f`, boundary and fixed values included.
    pub fn right_hand_side<'f>(&mut self, f: impl Into<Field<'f>>) -> Result<ArrayD<f64>> {
        let f = f.into();
        self.0.with_cpu_in_reserve(|solver| solver.load(&f))?;
        let mut b = self.0.rhs.clone();
        self.0.system.given().for_each(|(at, value)| b[at] = value);
        Ok(self.0.system.mesh.points.user_array(b))
    }

    /// `x = B⁻¹ b`: one cycle from zero.
    pub fn apply<D: Dimension>(&mut self, b: &ArrayRef<f64, D>, x: &mut ArrayRef<f64, D>) -> Result<()> {
        self.map(b.view(), x, |solver, values, out| {
            solver.state.mend(&solver.system)?;
            let (system, multigrid) = (&solver.system, solver.state.multigrid.as_mut());
            let unit = power_of_two_below(system.norm(values));
            multigrid.write(Vector::Rhs, values, 1.0 / unit);
            multigrid.cycle(shape_after(solver.options.cycle, 1));
            multigrid.read((unit / system.scale, Vector::Correction), out)
        })
    }

    /// `y = A x`, in f64.
    pub fn apply_operator<D: Dimension>(&mut self, x: &ArrayRef<f64, D>, y: &mut ArrayRef<f64, D>) -> Result<()> {
        self.map(x.view(), y, |solver, values, out| {
            let system = &solver.system;
            system.negative_product(values, out);
            system.pool.update(out, |_, product| 0.0 - product);
            Ok(())
        })
    }

    /// Applies `work` at the unknowns, and the identity elsewhere.
    fn map<D: Dimension>(
        &mut self,
        input: ArrayView<f64, D>,
        output: &mut ArrayRef<f64, D>,
        work: impl Fn(&mut Solver, &[f64], &mut [f64]) -> Result<()>,
    ) -> Result<()> {
        let (solver, input) = (&mut self.0, Field::from(input));
        let (points, pool) = (solver.system.mesh.points.clone(), solver.system.pool.clone());
        Error::check_shape("the output", &points.user_shape(), output.shape())?;
        let sampler = Sampler::new("the input", &input, &points)?;
        let (mut values, mut out) = (solver.workspace.lend(points.len())?, solver.workspace.lend(points.len())?);
        sampler.fill(&pool, &mut values);
        sampler.range(&pool, &values, f64::MIN, "finite")?;
        solver.system.given().for_each(|(at, _)| values[at] = 0.0);
        solver.with_cpu_in_reserve(|solver| work(solver, &values, &mut out))?;
        solver.system.given().for_each(|(at, _)| out[at] = sampler.at(points.index(at)));
        output.view_mut().into_dyn().assign(&points.view(&out));
        Ok(())
    }
}

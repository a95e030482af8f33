//! What a back end provides: storage for the vectors of each block, and kernels on one block at a time.
//!
//! The order of the kernels, the exchange of halos and the hand-off between back ends are written once,
//! in [`levels`](super::levels). A device reports a fault at the next call that returns a result.

use super::DirectSolver;
use super::cycle::Leg;
use super::hierarchy::{Block, BlockId};
use super::plan::Smoothing;
use super::stopping::Step;
use crate::discrete::{Scales, System};
use crate::problem::Result;

/// Stands for infinity in bounds and nonlinear terms, since a GPU need not honour infinity.
pub(crate) const HUGE: f64 = 1e30;

/// A handle to an array that the back end owns: one value per point of a block, in the working precision.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Vector {
    /// The right-hand side of a cycle. On the finest level it is the residual of the outer iteration.
    Rhs,
    /// The result of a cycle.
    Correction,
    /// Holds a level's residual on its way to the next, and Jacobi's new values.
    Work,
    /// Under FAS, the diagonal of the linear operator.
    Diagonal,
    /// Under FAS, the iterate that the correction will be added to.
    Base,
    /// Under FAS, the least correction that the bounds allow.
    Lower,
    /// Under FAS, the greatest correction that the bounds allow.
    Upper,
    /// One of those that [`Kernels::reserve`] makes on the finest level.
    Krylov(usize),
}

/// A multiple of a vector.
pub(crate) type Term = (f64, Vector);

/// What [`Kernels::evaluate`] computes at each unknown, from a vector x.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Output {
    /// `rhs − A x`.
    Residual,
    /// `A x`.
    Product,
    Diagonal,
    /// x after a Jacobi sweep with this factor.
    Jacobi(f64),
}

/// One relaxation of the points of one colour, or by Jacobi's method of all points.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Relaxation {
    pub colour: Option<usize>,
    pub factor: f64,
    /// Whether the correction counts as zero, whatever it holds. Only for the first of two colours.
    pub from_zero: bool,
}

/// The steps of the full approximation scheme (FAS) that work on each point by itself.
#[derive(Clone, Copy, Debug)]
pub(crate) enum PointStep {
    /// Evaluates g and its slope at the base.
    Rebase,
    /// Relaxes the nonlinear equation, given the linear part of the residual in the work vector.
    Relax(Relaxation),
    /// Subtracts the change in g from the work vector.
    SubtractReaction,
    /// Zeroes the work vector where a bound absorbs it.
    ReleaseContact,
    /// Moves the correction back within its bounds.
    Project,
}

/// What a coarse point takes from the fine point at the same position, under FAS.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Injection {
    /// The base plus the correction.
    Base,
    /// What the correction has left of [`Vector::Lower`] or [`Vector::Upper`].
    Bound(Vector),
    /// The part of the residual that a bound absorbs, into the work vector.
    ContactForce,
}

/// A block, and the slot in it at which a run of slots starts.
pub(crate) type SlotInBlock = (BlockId, usize);

/// The kernels of a back end in the working precision `T`. A kernel that writes the correction also
/// refreshes its ghosts along periodic axes.
pub(crate) trait Kernels<T>: Send {
    /// Takes over some levels, keeping every buffer that still fits. `direct` is given if this back
    /// end is to solve the last of them.
    fn prepare(&mut self, system: &System, levels: &[Vec<Block<T>>], direct: Option<&DirectSolver>) -> Result<()>;
    /// This many more back ends on the same levels, each with its own vectors, to run side by side on different threads.
    fn siblings(&mut self, system: &System, levels: &[Vec<Block<T>>], count: usize) -> Result<Vec<Self>>
    where
        Self: Sized;
    /// Makes room for this many Krylov vectors.
    fn reserve(&mut self, block: &Block<T>, count: usize) -> Result<()>;

    /// Sets a vector to what `fill` writes.
    fn write(&mut self, block: &Block<T>, vector: Vector, fill: &dyn Fn(&mut [T]));
    /// Shows each of some vectors to `take`, for one wait.
    fn read(&mut self, block: &Block<T>, vectors: &[Vector], take: &mut dyn FnMut(Vector, &[T])) -> Result<()>;
    /// Lets `change` work on a vector in the host's memory.
    fn modify(&mut self, block: &Block<T>, vector: Vector, change: &dyn Fn(&mut [T])) -> Result<()>;
    /// Copies `len` slots of a vector into the halo of another block.
    fn copy(&mut self, vector: Vector, from: SlotInBlock, to: SlotInBlock, len: usize);

    fn clear(&mut self, block: &Block<T>, vector: Vector);
    /// `to = keep·to + term`. With `keep` zero, `to` is not read.
    fn combine(&mut self, block: &Block<T>, to: Vector, keep: f64, term: Term);
    /// The inner product of each pair over the points that this rank owns in the blocks of a level.
    fn dots(&mut self, blocks: &[Block<T>], pairs: &[[Vector; 2]]) -> Result<Vec<f64>>;
    /// The inner products of conjugate gradients over the same points. With the correction z, the direction p and the
    /// right-hand side r, they are zᵀr, zᵀA z, pᵀr and pᵀA z.
    fn conjugate_products(&mut self, blocks: &[Block<T>], direction: Vector) -> Result<[f64; 4]>;
    /// Says that those products will be asked for right after the next cycle, whose last pass may then take them.
    fn expect_conjugate_products(&mut self, _direction: Vector) {}
    /// Takes those products, updates the direction and replaces the correction with the step along it, all without waiting for
    /// a result. Returns whether the back end has kernels for that.
    fn conjugate_step(&mut self, _blocks: &[Block<T>], _direction: Vector, _is_first: bool) -> bool {
        false
    }
    /// The length of the last such step, once u has been corrected by it.
    fn conjugate_step_length(&self) -> Option<f64> {
        None
    }

    /// Computes `output` from one vector into another. Given a colour, it may leave the other points out.
    fn evaluate(&mut self, block: &Block<T>, output: Output, vectors: [Vector; 2], colour: Option<usize>);
    fn relax(&mut self, block: &Block<T>, relaxation: Relaxation);
    /// Restricts the work vector of `fine` to the right-hand side of `coarse`, or adds it there if `fine` is split.
    fn restrict(&mut self, fine: &Block<T>, coarse: &Block<T>);
    /// Adds the interpolated correction of `coarse` to that of `fine`.
    fn prolong(&mut self, fine: &Block<T>, coarse: &Block<T>);
    /// Runs the sweeps and the transfer of a leg of a linear level in one pass over memory, if there is a
    /// kernel for that. Returns whether there was.
    fn fused_leg(&mut self, blocks: [&Block<T>; 2], leg: Leg, smoothing: Smoothing, from_zero: bool) -> bool;
    fn solve_directly(&mut self, block: &Block<T>, direct: &DirectSolver);
    /// The number of points on each coarse level that the back end has built itself.
    fn own_levels(&self) -> &[usize] {
        &[]
    }

    fn pointwise(&mut self, block: &Block<T>, step: PointStep);
    fn inject(&mut self, fine: &Block<T>, coarse: &Block<T>, injection: Injection);

    /// The back end's kernels for the f64 iterate, if it can hold that for the present problem.
    fn f64_kernels(&mut self) -> Option<&mut dyn F64Kernels>;
    /// A cheaper [`F64Kernels::correct`] for a level that is one block, in which only u is computed in f64. The step's image is
    /// subtracted from [`Vector::Rhs`], which keeps its scale. Returns nothing if the back end has no kernel for that.
    fn correct_by_recurrence(
        &mut self,
        block: &Block<T>,
        host: &mut HostArrays,
        step: Term,
        scale: f64,
    ) -> Result<Option<Step>>;
}

/// The f64 arrays of a solve on the host. They are empty where the caller keeps them on a device.
pub(crate) struct HostArrays<'a> {
    pub system: &'a System,
    pub rhs: &'a [f64],
    pub u: &'a mut [f64],
}

/// The kernels on the f64 iterate of a linear solve.
pub(crate) trait F64Kernels {
    /// Takes over the iterate and the source. If `from_zero`, the iterate is zero at all unknowns.
    fn load(&mut self, _host: &HostArrays, _from_zero: bool) -> Result<()> {
        Ok(())
    }

    /// Adds `step` to u, and sets [`Vector::Rhs`] to `scale` times the new residual.
    fn correct(&mut self, host: &mut HostArrays, step: Option<Term>, scale: f64) -> Result<Step>;

    /// Measures u and its last step, whose largest entry is about `unit`.
    fn scales(&mut self, host: &HostArrays, step: Term, unit: f64) -> Result<Scales>;

    /// The norm of the terms that cancel in the residual, which is about `unit` or larger.
    fn cancelling_terms(&mut self, host: &HostArrays, _unit: f64) -> Result<f64> {
        Ok(host.system.cancelling_terms(host.u, host.rhs))
    }

    /// Copies the iterate to the host. Returns whether it is kept elsewhere.
    fn store(&mut self, _host: &mut HostArrays) -> Result<bool> {
        Ok(false)
    }
}

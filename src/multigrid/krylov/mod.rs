//! Krylov acceleration, which turns each cycle's correction z into a better step.
//!
//! Both methods are flexible, so the cycle need not be linear or symmetric. They also assume nothing of the residual r, so
//! the caller may replace it at any time by one that it has computed in f64.

mod conjugate;
mod gcr;

use self::conjugate::{ConjugateGradients, DIRECTION};
#[cfg(feature = "gpu")]
pub(crate) use self::conjugate::{LEAST_CG_STEP, MOST_CG_OVERLAP};
use self::gcr::ConjugateResiduals;
use super::backend::{Term, Vector};
use super::driver::Multigrid;
use crate::problem::{Cycle, Krylov, Result};

/// The step of a cycle without acceleration.
pub(crate) const PLAIN_STEP: Term = (1.0, Vector::Correction);

/// Does to the image of a direction under A whatever the caller does to its residuals.
pub(crate) type Projection<'a> = &'a mut dyn FnMut(&mut dyn Multigrid, Vector) -> Result<()>;

pub(crate) enum Accelerator {
    None,
    Cg(ConjugateGradients),
    Gcr(ConjugateResiduals),
}

impl Accelerator {
    pub fn new(method: Krylov, multigrid: &mut dyn Multigrid) -> Result<Self> {
        match method {
            Krylov::Cg => ConjugateGradients::new(multigrid).map(Self::Cg),
            Krylov::Gcr => ConjugateResiduals::new(multigrid).map(Self::Gcr),
            _ => multigrid.reserve(0).map(|()| Self::None),
        }
    }

    /// Runs a cycle on the residual, and returns the step to take.
    pub fn step(&mut self, multigrid: &mut dyn Multigrid, shape: Cycle, project: Projection) -> Result<Term> {
        if matches!(self, Self::Cg(_)) && shape != Cycle::Fmg {
            multigrid.expect_conjugate_products(DIRECTION);
        }
        multigrid.cycle(shape);
        match self {
            // Scaling the first pass of full multigrid would spoil its accuracy.
            _ if shape == Cycle::Fmg => Ok(PLAIN_STEP),
            Self::None => Ok(PLAIN_STEP),
            Self::Cg(method) => method.step(multigrid),
            Self::Gcr(method) => method.step(multigrid, project),
        }
    }

    /// How many times the last step the error may be, going by the cycle's correction. Ask once the step has been taken.
    pub fn shortfall(&self, multigrid: &dyn Multigrid) -> f64 {
        match self {
            Self::None => 1.0,
            Self::Cg(method) => method.shortfall(multigrid),
            Self::Gcr(method) => method.shortfall,
        }
    }
}

//! The f64 kernels for a back end that has none of its own. The host keeps the iterate, and each step and residual is copied
//! from and to the back end.

use super::{Driver, Multigrid};
use crate::discrete::Scales;
use crate::multigrid::backend::{F64Kernels, HostArrays, Kernels, Term, Vector};
use crate::multigrid::stopping::Step;
use crate::problem::Result;
use crate::runtime::memory;
use crate::runtime::simd::Real;

impl<T, K, H> Driver<T, K, H> {
    fn with_scratch<R>(&mut self, len: usize, work: impl FnOnce(&mut Self, &mut [f64]) -> Result<R>) -> Result<R> {
        let mut scratch =
            if self.scratch.len() == len { std::mem::take(&mut self.scratch) } else { memory::zeroed(len)? };
        let result = work(self, &mut scratch);
        self.scratch = scratch;
        result
    }
}

impl<T: Real, K: Kernels<T>, H: Kernels<T>> F64Kernels for Driver<T, K, H> {
    fn correct(&mut self, host: &mut HostArrays, step: Option<Term>, scale: f64) -> Result<Step> {
        let pool = &host.system.pool;
        self.with_scratch(host.u.len(), |driver, scratch| {
            let mut largest_change = 0.0;
            if let Some(step) = step {
                driver.read(step, scratch)?;
                largest_change = host.system.max(|at| scratch[at].abs());
                pool.update(host.u, |at, u| u + scratch[at]);
            }
            let residual = host.system.residual(host.u, host.rhs, scratch);
            driver.write(Vector::Rhs, scratch, scale);
            Ok(Step { residual, largest_change })
        })
    }

    fn scales(&mut self, host: &HostArrays, step: Term, _: f64) -> Result<Scales> {
        self.with_scratch(host.u.len(), |driver, scratch| {
            driver.read(step, scratch)?;
            Ok(host.system.scales_after(host.u, host.rhs, scratch))
        })
    }
}

//! Guaranteed bounds on the discrete solution, alongside an ordinary multigrid solve.
//!
//! The [`Barrier`] shifts each iterate to a sub- and a super-solution, and for an M-function the
//! solution lies between those. The larger of two sub-solutions is again one, so the best are kept.

use ndarray::ArrayViewD;

use super::OrdinarySolve;
use super::barrier::{Barrier, DiscreteProblem};
use super::workspace::ScratchArray;
use crate::discrete::Scales;
use crate::multigrid::iteration::Iteration;
use crate::multigrid::stopping::{Monitor, Probe, Step};
use crate::problem::{Error, Options, Result, Stop};

/// The solve goes on until the width is this many tolerances of the solution's size.
const WIDTH_IN_TOLERANCES: f64 = 100.0;

pub(super) struct Enclosure<'a> {
    pub inner: Box<dyn OrdinarySolve + 'a>,
    pub equation: DiscreteProblem<'a>,
    pub barrier: &'a Barrier,
    pub options: &'a Options,
    /// The lower and upper field, infinite until one has been proved.
    pub fields: &'a mut [ScratchArray; 2],
    pub trial: ScratchArray,
    pub width: f64,
}

impl Enclosure<'_> {
    fn narrow(&mut self) -> Result<()> {
        let (system, u) = (self.equation.system, self.inner.iterate()?);
        self.barrier.check_reaction(system, self.options, [u, u], 0)?;
        for (field, direction) in self.fields.iter_mut().zip([1.0, -1.0]) {
            if self.barrier.shift(self.equation, u, direction, true, &mut self.trial) {
                let trial = &self.trial[..];
                system
                    .pool
                    .update(field, |at, best| if direction * (trial[at] - best) > 0.0 { trial[at] } else { best });
            }
        }
        let [lower, upper] = &*self.fields;
        let was_open = self.width.is_infinite();
        self.width = system.pool.max(u.len(), |at| upper[at] - lower[at]);
        if was_open && self.width.is_finite() {
            self.barrier.check_reaction(system, self.options, [lower, upper], 8)?;
        }
        Ok(())
    }
}

impl Probe for Enclosure<'_> {
    fn scales(&mut self) -> Result<Scales> {
        self.inner.scales()
    }

    fn cancelling_terms(&mut self) -> Result<f64> {
        self.inner.cancelling_terms()
    }
}

impl Iteration for Enclosure<'_> {
    fn step(&mut self, monitor: &mut Monitor) -> Result<Step> {
        self.inner.step(monitor)
    }

    fn review(&mut self, monitor: &mut Monitor, verdict: Option<Stop>) -> Result<Option<Stop>> {
        let (stop, before) = (self.inner.review(monitor, verdict)?, self.width);
        self.narrow()?;
        let u = self.inner.iterate()?;
        let goal = WIDTH_IN_TOLERANCES * monitor.tolerance * self.equation.system.pool.max(u.len(), |at| u[at].abs());
        match stop {
            Some(Stop::Tolerance)
                if self.width > goal
                    && self.width < 0.9 * before
                    && monitor.residual() > 0.0
                    && monitor.iterations_left() > 0 =>
            {
                Ok(None)
            }
            Some(stop) if stop.is_success() && !self.width.is_finite() => Err(Error::unsupported(
                "method = \"enclosure\" found no sub- and super-solution around the answer: nothing pins it firmly enough; use method = \"auto\"",
            )),
            _ => Ok(stop),
        }
    }

    fn brackets(&self) -> [Option<ArrayViewD<'_, f64>>; 2] {
        self.fields.each_ref().map(|field| Some(self.equation.system.mesh.points.view(field)))
    }
}

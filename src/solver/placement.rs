//! Moves a solver whose back end is `auto`: to a GPU once it has been used enough, and back to the CPU for good
//! if that GPU fails.

use std::time::Instant;

use super::state::{BackendChoice, SolverState};
use super::{Solver, with_first_operator};
use crate::problem::{Backend, Error, Event, Result};

impl Solver {
    /// Builds the levels anew on another back end.
    fn move_to(&mut self, backend: Result<BackendChoice>) -> Result<()> {
        let Self { system, jacobian, options, workspace, state, .. } = self;
        (*jacobian, state.has_lost_system) = (None, true);
        *state = with_first_operator((system, jacobian), options, workspace, |operator| {
            SolverState::with_cpu_in_reserve(operator, options, backend, state.plan.is_symmetric_cycle)
        })?;
        self.may_move_to_gpu = false;
        Ok(())
    }

    /// Does `work`, and does it again on the CPU if it fails on a device that the user did not ask for.
    pub(super) fn with_cpu_in_reserve<R>(&mut self, mut work: impl FnMut(&mut Self) -> Result<R>) -> Result<R> {
        match work(self) {
            Err(error @ (Error::Device { .. } | Error::DeviceLimit { .. }))
                if self.options.backend == Backend::Auto =>
            {
                self.move_to(Ok(BackendChoice::Cpu))?;
                self.state.events.push(Event::RanOnCpu { cause: error.to_string() });
                work(self)
            }
            result => result,
        }
    }

    /// Counts a solve that is about to start, and moves to a GPU if that now pays.
    pub(super) fn count_solve(&mut self) -> Result<()> {
        self.solves += 1;
        if !self.may_move_to_gpu || self.solves == 1 || self.state.has_lost_system {
            return Ok(());
        }
        let opening = Instant::now();
        let backend = BackendChoice::open(&self.system, &self.options, self.solves - 1);
        if backend.as_ref().is_ok_and(BackendChoice::is_cpu) {
            return Ok(());
        }
        let building = Instant::now();
        self.move_to(backend)?;
        self.unreported[0] += building.elapsed().as_secs_f64();
        self.unreported[1] += (building - opening).as_secs_f64();
        Ok(())
    }
}

#[cfg(all(test, feature = "gpu"))]
mod tests {
    use std::ops::ControlFlow;

    use super::*;
    use crate::gpu::{Gpu, adapters};
    use crate::problem::{Grid, Options, Problem};

    /// A solver on a device of its own, as if `auto` had chosen that.
    fn on_chosen_device(problem: &Problem) -> (Solver, Gpu) {
        let adapter = adapters().first().expect("no GPU adapter: scripts/test installs the software ones");
        let (device, queue) = pollster::block_on(adapter.request_device(&Default::default())).unwrap();
        let gpu = Gpu::new(device, queue);
        let mut solver = Solver::new(problem, &Options::new().gpu(&gpu)).unwrap();
        solver.options.backend = Backend::Auto;
        (solver, gpu)
    }

    #[test]
    fn a_device_that_is_lost_at_any_stage_leaves_the_right_answer_and_a_note() {
        let problem = Problem::new(Grid::new([200]));
        for stage in ["before an update", "before a solve", "at the start", "after a cycle"] {
            let (mut solver, gpu) = on_chosen_device(&problem);
            let lose_if = |is_now: bool| is_now.then(|| gpu.device().destroy());
            lose_if(stage == "before an update");
            solver.update(&problem).unwrap();
            lose_if(stage == "before a solve");
            let solution = solver.solve_observed(8.0, None, |progress| {
                lose_if([("at the start", 0), ("after a cycle", 1)].contains(&(stage, progress.iteration)));
                ControlFlow::Continue(())
            });
            let (u, report) = solution.map(|solution| (solution.u, solution.report)).unwrap();
            assert!((u[[100]] - 1.0).abs() < 1e-8 && report.backend == Backend::Cpu, "{stage}: {report}");
            assert!(report.notes[0].starts_with("ran on the CPU because the GPU failed"), "{stage}: {report}");
        }
    }
}

//! Moves a solver whose back end is `auto`: to a GPU once it has been used enough, and back to the CPU for good
//! if that GPU fails.

use web_time::Instant;

use super::state::{BackendChoice, SolverState};
use super::{Solver, with_first_operator};
use crate::problem::{Backend, Error, Event, Result};

impl Solver {
    /// Builds the levels anew on another back end.
    fn move_to(&mut self, backend: Result<BackendChoice>) -> Result<()> {
        let Self { system, jacobian, options, workspace, state, .. } = self;
        (*jacobian, state.has_lost_system) = (None, true);
        *state = with_first_operator((system, jacobian), (options, false), workspace, |operator| {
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
    use super::*;
    use crate::gpu::adapters;
    use crate::gpu::tests::take_turn;
    use crate::problem::{Field, Grid, Options, Problem, Solution};
    use crate::webgpu::Gpu;
    use crate::webgpu::faults::Fault;

    fn own_device() -> Gpu {
        let adapter = adapters().into_iter().next().expect("no GPU adapter: scripts/test installs the software ones");
        let required_features = adapter.features() & wgpu::Features::SHADER_F64;
        let request = adapter.request_device(&wgpu::DeviceDescriptor { required_features, ..Default::default() });
        let (device, queue) = pollster::block_on(request).unwrap();
        Gpu::new(device, queue)
    }

    /// Sets up on a device, as if `auto` had chosen it or as the user asked, and then updates and solves.
    fn time_step(gpu: &Gpu, backend: Backend) -> Result<Solution> {
        let problem = Problem::new(Grid::new([100]));
        let mut solver = Solver::new(&problem, &Options::new().backend(Backend::Cpu))?;
        solver.options.backend = backend;
        solver.move_to(Ok(BackendChoice::Gpu(gpu.clone())))?;
        solver.update(&problem.k(Field::function(|_| 2.0)))?;
        solver.solve(16.0)
    }

    /// Stages a fault at each chance in turn, until a whole time step passes before it strikes. Returns how many struck.
    fn stage_everywhere(fault: Fault, backend: Backend, cause: &str) -> usize {
        let _turn = take_turn();
        let shared = own_device();
        time_step(&shared, backend).unwrap();
        for chance in 0.. {
            // A pipeline is built once for each context, and a lost device is lost for good.
            let gpu = match fault {
                Fault::Memory => shared.clone(),
                Fault::Pipeline => Gpu::new(shared.device().clone(), shared.queue().clone()),
                Fault::Device => own_device(),
            };
            gpu.context.staged.arm(fault, chance);
            let result = time_step(&gpu, backend);
            if !gpu.context.staged.has_struck() {
                assert_eq!(result.unwrap().report.backend, Backend::Gpu);
                return chance;
            }
            let message = match (backend, result) {
                (Backend::Gpu, Err(Error::Device { reason })) => reason,
                (Backend::Auto, Ok(Solution { u, mut report })) => {
                    assert!((u[[50]] - 1.0).abs() < 1e-8 && report.backend == Backend::Cpu, "{chance}: {report}");
                    assert!(report.notes[0].starts_with("ran on the CPU because the GPU failed"), "{report}");
                    report.notes.remove(0)
                }
                (_, other) => panic!("{fault:?} at chance {chance} gave {other:?}"),
            };
            assert!(message.contains(cause), "{fault:?} at chance {chance}: {message}");
        }
        unreachable!("a time step ends")
    }

    #[test]
    fn memory_may_run_out_at_any_call() {
        for backend in [Backend::Auto, Backend::Gpu] {
            assert!(stage_everywhere(Fault::Memory, backend, "out of memory") > 50);
        }
    }

    #[test]
    fn any_pipeline_may_fail() {
        for backend in [Backend::Auto, Backend::Gpu] {
            assert!(stage_everywhere(Fault::Pipeline, backend, "a pipeline failed") > 5);
        }
    }

    #[test]
    fn the_device_may_be_lost_at_any_call() {
        for backend in [Backend::Auto, Backend::Gpu] {
            assert!(stage_everywhere(Fault::Device, backend, "lost") > 50);
        }
    }
}

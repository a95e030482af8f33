//! Devices that fail, and solvers under long or concurrent use.

use std::ops::ControlFlow;

use vcycle::interop::wgpu;
use vcycle::{Boundary, Error, Grid, Layout, Options, Problem, Side, Solver, solve};

use crate::devices::{assert_ran_on, cpu, everywhere, open};
use crate::{count_from, largest, noise};

#[test]
fn a_destroyed_device_is_an_error_that_leaves_the_array_and_the_cpu_usable() {
    let (gpu, problem) = (open(true, wgpu::Limits::default()), Problem::new(Grid::new([20, 22, 21])));
    let (options, mut u) = (Options::new().gpu(&gpu), noise(&[21, 23, 22], 1));
    let [mut running, mut idle] = [(); 2].map(|()| Solver::new(&problem, &options).unwrap());
    let midway = running.solve_observed(1.0, None, |progress| {
        if progress.iteration == 2 {
            gpu.device().destroy();
        }
        ControlFlow::Continue(())
    });
    assert!(matches!(midway, Err(Error::Device { .. })), "{midway:?}");
    assert!(matches!(idle.solve_into(1.0, &mut u), Err(Error::Device { .. })));
    assert_eq!(u, noise(&[21, 23, 22], 1));
    assert!(matches!(idle.update(&problem), Err(Error::Device { .. })));
    let refusal = Solver::new(&problem, &options).unwrap_err();
    assert!(matches!(refusal, Error::Device { .. }) && refusal.to_string().contains("lost"), "{refusal}");
    assert!(Solver::new(&problem, &cpu()).unwrap().solve_into(1.0, &mut u).unwrap().converged);
}

#[test]
fn a_grid_beyond_the_limits_is_split_or_refused() {
    let options = Options::new()
        .gpu(&open(true, wgpu::Limits { max_storage_buffer_binding_size: 400 << 10, ..Default::default() }));
    let large = Problem::new(Grid::new([64, 64, 64]));
    let [split, whole] = [&options, &cpu().sweeps([2, 2])].map(|options| solve(&large, 1.0, options).unwrap());
    assert_ran_on(1, &split.report);
    assert!(largest(&(split.u - whole.u)) < 1e-9 && split.report.iterations == whole.report.iterations);
    // A block has whole planes, and here one plane is already too large.
    let refusal = Solver::new(&Problem::new(Grid::new([8, 340, 340])), &options).unwrap_err();
    assert!(matches!(refusal, Error::DeviceLimit { .. }) && refusal.to_string().contains("400 KiB"), "{refusal}");
}

#[test]
fn long_work_is_split_into_short_submissions() {
    let options = everywhere(&Options::new().sweeps([100, 100]).relaxation(1.0))[1].clone();
    let counters = solve(&Problem::new(Grid::new([16, 16, 16])), 1.0, &options).unwrap().report.counters.unwrap();
    assert!(counters.submissions > counters.waits && counters.dispatches <= 513 * counters.submissions, "{counters:?}");
}

#[test]
fn solvers_run_from_several_threads_at_once() {
    let problem = Problem::new(Grid::new([210, 190]));
    let expected = solve(&problem, 1.0, &cpu()).unwrap().u;
    std::thread::scope(|scope| {
        for (options, f) in everywhere(&Options::new()).into_iter().cycle().zip([1.0, 2.0, 3.0, 4.0, 5.0, 6.0]) {
            let (mut solver, expected) = (Solver::new(&problem, &options).unwrap(), &expected);
            scope.spawn(move || {
                (0..3).for_each(|_| assert!(largest(&(solver.solve(f).unwrap().u - expected * f)) < 1e-8))
            });
        }
    });
}

#[test]
fn many_warm_solves_in_a_closed_box_do_not_drift() {
    let problem = Problem::new(Grid::new([14, 11]).layout(Layout::Cell)).boundary(Side::All, Boundary::neumann(0.0));
    let [a, b] = [1, 2].map(|seed| noise(&[14, 11], seed)).map(|f| &f - f.mean().unwrap());
    let source = |step: usize| &a + &b * (0.001 * step as f64).sin();
    // Under the validation layers a solve on a device is slow, so the usual run there is shorter.
    let on_device = count_from("VCYCLE_WARM_SOLVES", 200) as usize;
    for (options, count) in everywhere(&Options::new()).iter().zip([10_000, on_device, on_device]) {
        let (mut solver, mut u) = (Solver::new(&problem, options).unwrap(), &a * 0.0);
        let reports: Vec<_> = (0..count).map(|step| solver.solve_into(source(step), &mut u).unwrap()).collect();
        assert!(reports[1..].iter().all(|report| report.iterations <= 5));
        assert_eq!(
            reports[count - 1].counters.map(|counters| counters.device_bytes),
            reports[100].counters.map(|counters| counters.device_bytes)
        );
        assert!(
            u.mean().unwrap().abs() < 1e-16
                && largest(&(solve(&problem, source(count - 1), &cpu()).unwrap().u - &u)) < 1e-7 * largest(&u)
        );
    }
}

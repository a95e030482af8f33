//! The levels that a device aggregates itself, and what then crosses the bus.

use vcycle::interop::{DeviceArray, DeviceSolver};
use vcycle::{Boundary, Field, Grid, Layout, Options, Problem, Report, Side, Solver};

use crate::device_coefficients::submit;
use crate::devices::{cpu, gpus};
use crate::gpu::{buffer, read};
use crate::pinned::pinned;
use crate::reference::{DIRICHLET, NEUMANN, Spec};
use crate::{largest, noise};

pub fn bus_bytes(report: &Report) -> f64 {
    report.counters.map(|counters| (counters.bytes_up + counters.bytes_down) as f64).unwrap()
}

fn bubbles(dimensions: usize, height: f64) -> Field<'static> {
    Field::function(move |[x, y, z]| {
        let offsets = [x, y - height, z].map(|along| (4.3 * along).rem_euclid(1.0) - 0.5);
        if offsets[..dimensions].iter().map(|offset| offset * offset).sum::<f64>() < 0.1 { 1.0 } else { 1e-3 }
    })
}

fn closed_tank(cells: &[usize]) -> Problem<'static> {
    Problem::new(Grid::new(cells).layout(Layout::Cell)).boundary(Side::All, Boundary::neumann(0.0))
}

#[test]
fn a_time_step_from_host_arrays_sends_k_and_the_source_and_takes_the_cpus_iterations() {
    for (gpu, cells) in gpus().iter().zip([&[41, 36, 38][..], &[211, 190]]) {
        let (tank, f) = (closed_tank(cells), noise(cells, 1));
        let [on_cpu, on_gpu] = [cpu(), Options::new().gpu(gpu)].map(|options| {
            let options = options.remove_imbalance(true).fallback(false);
            let mut solver = Solver::new(&tank.clone().k(bubbles(cells.len(), 0.0)), &options).unwrap();
            let mut u = solver.solve(&f).unwrap().u;
            solver.update(&tank.clone().k(bubbles(cells.len(), 0.01))).unwrap();
            (solver.solve_into(&f, &mut u).unwrap(), u, solver.to_string())
        });
        let (report, u, levels) = on_gpu;
        assert!(largest(&(&u - &on_cpu.1)) < 1e-6 * largest(&u) && levels.contains("built there"), "{levels}");
        assert!(pinned(&report).abs_diff(on_cpu.0.iterations) <= 2, "{report}");
        assert!(bus_bytes(&report) < 25.0 * f.len() as f64, "{:?}", report.counters);
        assert!(report.counters.unwrap().waits as usize <= report.iterations + 8, "{:?}", report.counters);
    }
}

#[test]
fn a_guess_that_is_not_the_last_answer_reaches_the_device() {
    let (tank, f) = (closed_tank(&[40, 30]).c(1.0), noise(&[40, 30], 1));
    let mut solver = Solver::new(&tank, &Options::new().gpu(&gpus()[0])).unwrap();
    let mut u = solver.solve(&f).unwrap().u;
    assert_eq!(solver.solve_into(&f, &mut u).unwrap().iterations, 0);
    u[[7, 9]] *= 1.001;
    assert!(solver.solve_into(&f, &mut u).unwrap().history[0] > 1e-6);
}

#[test]
fn bubbles_in_the_callers_buffers_take_few_iterations_and_waits() {
    let (gpu, cells) = (&gpus()[0], [256, 230]);
    let tank = closed_tank(&cells).boundary(Side::YUpper, Boundary::dirichlet(0.0));
    let (values, source) = (tank.sample(bubbles(2, 0.0)).unwrap(), noise(&cells, 1));
    let expected = vcycle::solve(&tank.clone().k(&values), &source, &cpu()).unwrap();
    let mut solver = DeviceSolver::new(&tank, &Options::new().gpu(gpu)).unwrap();
    let [k, f] = [&values, &source].map(|values| buffer(gpu, values, true));
    let [(_, first), (report, again)] = [(); 2].map(|()| {
        let u = buffer(gpu, &(&source * 0.0), true);
        submit(gpu, |encoder| solver.record_update(encoder, DeviceArray::f64(&k), None).unwrap());
        (solver.solve(DeviceArray::f64(&f), DeviceArray::f64(&u)).unwrap(), read(gpu, &u, &cells, true))
    });
    assert!(first == again && largest(&(&again - &expected.u)) < 1e-6 * largest(&expected.u));
    assert!(pinned(&report).abs_diff(expected.report.iterations) <= 2 && bus_bytes(&report) < source.len() as f64);
    assert!(report.counters.unwrap().waits as usize <= report.iterations + 12, "{:?}", report.counters);
}

/// The grid is large, because the padding of rows, the spare room and the buffer for readbacks weigh on a small one.
#[test]
fn a_material_takes_at_most_a_hundred_bytes_for_each_point() {
    let (gpu, cells) = (&gpus()[0], [1000, 1000]);
    let tank = closed_tank(&cells).boundary(Side::YUpper, Boundary::dirichlet(0.0));
    let arrays = [tank.sample(bubbles(2, 0.0)).unwrap(), noise(&cells, 1), tank.sample(0.0).unwrap()];
    let [k, f, u] = arrays.map(|values| buffer(gpu, &values, true));
    let mut solver = DeviceSolver::new(&tank, &Options::new().gpu(gpu).tolerance(0.1)).unwrap();
    submit(gpu, |encoder| solver.record_update(encoder, DeviceArray::f64(&k), None).unwrap());
    let report = solver.solve(DeviceArray::f64(&f), DeviceArray::f64(&u)).unwrap();
    assert!(report.iterations > 0 && report.counters.unwrap().device_bytes <= 100_000_000, "{:?}", report.counters);
}

#[test]
fn levels_that_outgrow_their_first_room_still_give_the_answer_of_a_direct_solve() {
    // A k that changes by orders from cell to cell makes small aggregates with many neighbours.
    let mut spec = Spec::new(&[22, 17, 19], Layout::Cell, &[Some([DIRICHLET, NEUMANN]), None, Some([NEUMANN; 2])]);
    let k = noise(&[22, 17, 19], 5).mapv(|draw| 1e5_f64.powf(draw));
    spec.k.fill(k.clone());
    let exact = spec.assemble(true).solve();
    for gpu in gpus() {
        let options = Options::new().gpu(gpu).tolerance(1e-10).fallback(false);
        let mut solver = Solver::new(&spec.problem().k(&k), &options).unwrap();
        let solution = solver.solve(&spec.f).unwrap();
        let gap = solution.u.iter().zip(&exact).fold(0.0, |gap, (u, exact)| f64::max(gap, (u - exact).abs()));
        assert!(gap < 1e-7 * largest(&solution.u) && pinned(&solution.report) <= 30, "{gap:e} on\n{solver}");
    }
}

#[test]
fn several_sources_share_the_levels_and_the_waits() {
    let sources: Vec<_> = (0..8).map(|seed| noise(&[90, 70], seed)).collect();
    let open = Problem::new(Grid::new([90, 70]).layout(Layout::Cell));
    let material = open.clone().k(bubbles(2, 0.0));
    let options = Options::new().gpu(&gpus()[0]);
    for (problem, options) in [
        (&open, options.clone().handoff(500)),
        (&material, options.clone().gpu(&gpus()[1])),
        (&material, options.sweeps([2, 2])),
    ] {
        let mut solver = Solver::new(problem, &options).unwrap();
        let together: Vec<_> = solver.solve_many(&sources).into_iter().map(Result::unwrap).collect();
        let alone = solver.solve(&sources[7]).unwrap();
        assert!(together[7].u == alone.u && together[7].report.iterations == pinned(&alone.report));
        let expected = vcycle::solve(problem, &sources[2], &cpu()).unwrap().u;
        assert!(largest(&(&together[2].u - &expected)) < 1e-6 * largest(&expected));
        let waits: u64 = together.iter().map(|solution| solution.report.counters.unwrap().waits).sum();
        assert!(waits <= 2 * alone.report.counters.unwrap().waits, "{waits} against {:?}", alone.report.counters);
        assert!(bus_bytes(&together[3].report) < 1.2 * bus_bytes(&alone.report), "{:?}", together[3].report.counters);
    }
}

#[test]
fn points_that_an_update_sets_free_keep_their_values_as_a_guess() {
    let held = Problem::new(Grid::new([40, 30])).c(1e-6).boundary(Side::All, Boundary::dirichlet(300.0));
    let mut solver = Solver::new(&held, &Options::new().gpu(&gpus()[0])).unwrap();
    let mut u = solver.solve(3e-4).unwrap().u;
    solver.update(&held.boundary(Side::XUpper, Boundary::neumann(0.0))).unwrap();
    assert!(solver.solve_into(3e-4, &mut u).unwrap().history[0] < 1e-6);
}

#[test]
fn a_large_grid_has_the_short_cycle_unless_its_material_makes_that_slow() {
    let tank = closed_tank(&[730, 720]).boundary(Side::YUpper, Boundary::dirichlet(0.0));
    let (draws, f) = (noise(&[146, 144], 2), noise(&[730, 720], 1));
    let grains =
        ndarray::Array2::from_shape_fn((730, 720), |(i, j)| if draws[[i / 5, j / 5]] > 0.12 { 1e-6 } else { 1.0 });
    for (k, stays_short) in [(bubbles(2, 0.0), true), (grains.into(), false)] {
        let [on_cpu, on_gpu] = [cpu(), Options::new().gpu(&gpus()[0])]
            .map(|options| vcycle::solve(&tank.clone().k(&k), &f, &options.fallback(false)).unwrap());
        assert!(largest(&(&on_gpu.u - &on_cpu.u)) < 1e-6 * largest(&on_cpu.u));
        let (iterations, counters) = (pinned(&on_gpu.report), on_gpu.report.counters.unwrap());
        assert!(iterations <= on_cpu.report.iterations + 2, "{}\n{}", on_gpu.report, on_cpu.report);
        assert_eq!(counters.dispatches as usize <= 60 * iterations, stays_short, "{counters:?}");
    }
}

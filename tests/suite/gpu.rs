//! What a device is asked to do, and solves in the caller's buffers.

use vcycle::interop::wgpu::util::DeviceExt;
use vcycle::interop::{DeviceArray, Gpu, wgpu};
use vcycle::kernels::{Kernel, Kernels, in_blocks};
use vcycle::ndarray::ArrayD;
use vcycle::{Body, Boundary, Coordinates, Error, Field, Grid, Layout, Options, Problem, Side, Solver, solve};

use crate::devices::{cpu, gpus};
use crate::pinned::pinned;
use crate::reference::{DIRICHLET, NEUMANN, Spec, roughened};
use crate::{assert_refused, largest, noise};

#[test]
fn a_large_cycle_takes_few_dispatches_and_at_most_one_wait() {
    let (problem, one) = (Problem::new(Grid::new([2048, 2048])), Field::from(1.0));
    for (handoff, waits) in [(0, 0), (10_000, 1)] {
        let mut kernels = Kernels::new(&problem, &Options::new().gpu(&gpus()[0]).handoff(handoff), &one, &one).unwrap();
        kernels.run(Kernel::Cycle, 0).unwrap();
        kernels.report();
        kernels.run(Kernel::Cycle, 1).unwrap();
        let counters = kernels.report().counters.unwrap();
        // Running a kernel ends in a wait of its own.
        assert!(counters.dispatches <= 30 && counters.waits == waits + 1, "{counters:?}");
    }
}

#[test]
fn only_the_source_and_the_answer_cross_the_bus_with_or_without_f64() {
    let spec = Spec::new(&[700, 611], Layout::Vertex, &[Some([DIRICHLET; 2]); 2]);
    let system = spec.assemble(true);
    for gpu in gpus() {
        let solution = solve(&spec.problem(), &spec.f, &Options::new().gpu(gpu).tolerance(1e-11)).unwrap();
        let counters = solution.report.counters.unwrap();
        assert!(system.relative_residual(&solution.u) <= 1e-11 && pinned(&solution.report) <= 8);
        assert!((counters.bytes_up + counters.bytes_down) as f64 <= 1.1 * 16.0 * spec.f.len() as f64, "{counters:?}");
        assert!(counters.device_bytes <= 40 * solution.report.unknowns as u64, "{counters:?}");
    }
}

#[test]
fn residuals_on_the_host_give_the_same_answer() {
    let spec = Spec::new(&[70, 61], Layout::Cell, &[Some([DIRICHLET, NEUMANN]), None]);
    let solution =
        solve(&spec.problem(), &spec.f, &Options::new().gpu(&gpus()[1].clone().host_residuals(true)).tolerance(1e-11))
            .unwrap();
    assert!(spec.assemble(true).relative_residual(&solution.u) <= 1e-11 && pinned(&solution.report) <= 10);
    assert!(solution.report.counters.unwrap().bytes_down > 4 * (spec.f.len() * solution.report.iterations) as u64);
}

pub fn buffer(gpu: &Gpu, values: &ArrayD<f64>, is_f64: bool) -> wgpu::Buffer {
    let bytes =
        |&value: &f64| if is_f64 { value.to_le_bytes().to_vec() } else { (value as f32).to_le_bytes().to_vec() };
    let (contents, usage) = (
        &values.iter().flat_map(bytes).collect::<Vec<_>>(),
        wgpu::BufferUsages::STORAGE | wgpu::BufferUsages::COPY_SRC | wgpu::BufferUsages::COPY_DST,
    );
    gpu.device().create_buffer_init(&wgpu::util::BufferInitDescriptor { label: None, contents, usage })
}

pub fn read(gpu: &Gpu, buffer: &wgpu::Buffer, shape: &[usize], is_f64: bool) -> ArrayD<f64> {
    let (sender, receiver) = std::sync::mpsc::channel();
    wgpu::util::DownloadBuffer::read_buffer(gpu.device(), gpu.queue(), &buffer.slice(..), move |bytes| {
        sender.send(bytes.unwrap().to_vec()).unwrap()
    });
    gpu.device().poll(wgpu::PollType::wait_indefinitely()).unwrap();
    let bytes = receiver.recv().unwrap();
    let narrow = || bytemuck::pod_collect_to_vec::<u8, f32>(&bytes).into_iter().map(f64::from).collect();
    ArrayD::from_shape_vec(shape, if is_f64 { bytemuck::pod_collect_to_vec(&bytes) } else { narrow() }).unwrap()
}

pub fn solve_in_buffers(gpu: &Gpu) {
    let open = Spec::new(&[50, 9, 4], Layout::Vertex, &[Some([DIRICHLET, NEUMANN]), Some([NEUMANN; 2]), None]);
    let closed = Spec::new(&[45, 60], Layout::Vertex, &[Some([NEUMANN; 2]); 2]);
    for (spec, is_f64) in [(open.clone(), true), (roughened(open), false), (closed.clone(), true), (closed, false)] {
        let array = if is_f64 { DeviceArray::f64 } else { DeviceArray::f32 };
        let expected = solve(&spec.problem(), &spec.f, &cpu().tolerance(1e-12).remove_imbalance(true)).unwrap().u;
        let mut solver =
            Solver::new(&spec.problem(), &Options::new().gpu(gpu).tolerance(1e-11).remove_imbalance(true)).unwrap();
        let [f, solved, recorded] =
            [&spec.f, &noise(spec.f.shape(), 3), &noise(spec.f.shape(), 4)].map(|values| buffer(gpu, values, is_f64));
        let report = solver.solve_on_device(array(&f), array(&solved)).unwrap();
        assert!(pinned(&report) <= 30 && report.counters.unwrap().bytes_down < 4000, "{report}");
        let mut encoder = gpu.device().create_command_encoder(&Default::default());
        solver.record_cycles(&mut encoder, array(&f), array(&recorded), 30).unwrap();
        // A solve in between must not disturb what was recorded.
        solver.solve(&spec.f * 1e6).unwrap();
        gpu.queue().submit([encoder.finish()]);
        for answer in [&solved, &recorded] {
            let gap = largest(&(read(gpu, answer, spec.f.shape(), is_f64) - &expected)) / largest(&expected);
            assert!(gap < if is_f64 { 1e-8 } else { 1e-6 }, "{:?}: {gap:e}", spec.cells);
        }
    }
}

#[test]
fn the_callers_buffers_get_the_answer_by_solving_or_by_recording() {
    solve_in_buffers(&gpus()[0]);
}

#[test]
fn the_callers_buffers_work_with_unequal_and_cut_cells() {
    let grid =
        Grid::new([40, 50]).coordinates(Coordinates::Axisymmetric).edges(1, (0..=50).map(|i| f64::from(i).powf(1.2)));
    let ball = Body::new(Field::expression("hypot(x, y / 100 - 0.5) - 0.3").unwrap(), Boundary::neumann(0.0));
    let problem = Problem::new(grid).k_per_axis([1.0, 1e4]).boundary(Side::All, Boundary::neumann(0.0)).body(ball);
    let (source, options) = (noise(&[41, 51], 1), cpu().tolerance(1e-11).remove_imbalance(true));
    let expected = solve(&problem, &source, &options).unwrap().u;
    for gpu in gpus() {
        let [f, u] = [&source, &(&source * 0.0)].map(|values| buffer(gpu, values, true));
        let mut solver = Solver::new(&problem, &options.clone().gpu(gpu)).unwrap();
        pinned(&solver.solve_on_device(DeviceArray::f64(&f), DeviceArray::f64(&u)).unwrap());
        assert!(largest(&(read(gpu, &u, source.shape(), true) - &expected)) < 1e-8 * largest(&expected));
    }
}

#[test]
fn each_closed_pore_has_its_net_source_and_its_mean_removed_on_the_device() {
    let mut spec = Spec::new(&[70, 64], Layout::Cell, &[Some([DIRICHLET, NEUMANN]), Some([NEUMANN; 2])]);
    spec.k.fill(noise(&[70, 64], 8).mapv(|draw| f64::from(draw > -0.05)));
    let exact = ArrayD::from_shape_vec(vec![70, 64], spec.assemble(true).solve()).unwrap();
    for (gpu, blocks) in gpus().iter().zip([3, 1]) {
        let options = in_blocks(&Options::new().gpu(gpu).tolerance(1e-11), blocks);
        let [f, u] = [&spec.f, &noise(&[70, 64], 3)].map(|values| buffer(gpu, values, true));
        let solve = |options| {
            Solver::new(&spec.problem(), options)?.solve_on_device(DeviceArray::f64(&f), DeviceArray::f64(&u))
        };
        assert!(matches!(solve(&options), Err(Error::Imbalance { .. })));
        pinned(&solve(&options.clone().remove_imbalance(true)).unwrap());
        assert!(largest(&(read(gpu, &u, &[70, 64], true) - &exact)) < 1e-8 * largest(&exact));
    }
}

#[test]
fn bad_buffers_are_refused() {
    let (gpu, problem) = (&gpus()[0], Problem::new(Grid::new([20, 20])));
    let [small, good, nan] = [(20, 0.0), (21, 1.0), (21, f64::NAN)]
        .map(|(n, value)| buffer(gpu, &ArrayD::from_elem(vec![n, n], value), false));
    let mut solver = Solver::new(&problem, &Options::new().gpu(gpu)).unwrap();
    assert_refused(solver.solve_on_device(DeviceArray::f32(&good), DeviceArray::f32(&small)), "at least 1764 bytes");
    assert_refused(solver.solve_on_device(DeviceArray::f32(&nan), DeviceArray::f32(&good)), "not finite");
    let [tiny, zero] = [1e-100, 0.0].map(|value| buffer(gpu, &ArrayD::from_elem(vec![21, 21], value), true));
    assert_refused(solver.solve_on_device(DeviceArray::f64(&tiny), DeviceArray::f32(&good)), "beyond");
    assert_eq!(solver.solve_on_device(DeviceArray::f64(&zero), DeviceArray::f32(&good)).unwrap().iterations, 0);
    let on_cpu =
        Solver::new(&problem, &cpu()).unwrap().solve_on_device(DeviceArray::f32(&good), DeviceArray::f32(&good));
    assert!(matches!(on_cpu, Err(Error::Unsupported { .. })));
}

#[test]
fn every_adapter_passes_its_check_and_can_be_opened_by_its_index() {
    for gpu in gpus() {
        let check = vcycle::interop::check(gpu);
        assert!(check.passed() && check.problems.len() > 5, "{check}");
    }
    let count = vcycle::interop::adapters().len();
    assert!(
        matches!(vcycle::interop::Gpu::open_at(count), Err(Error::NoAdapter { reason, .. }) if reason.contains("beyond"))
    );
}

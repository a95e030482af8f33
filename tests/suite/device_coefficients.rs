//! k and c from the caller's buffers, against an independent assembly.

use vcycle::Layout::{Cell, Vertex};
use vcycle::interop::{DeviceArray, DeviceSolver, DeviceStatus, Gpu, wgpu};
use vcycle::ndarray::{ArrayD, Slice};
use vcycle::{Boundary, Error, Field, Grid, Options, Problem, Prolongation, Restriction, Side};

use crate::devices::{cpu, gpus, open};
use crate::gpu::{buffer, read};
use crate::pinned::pinned;
use crate::reference::{DIRICHLET, NEUMANN, Spec};
use crate::{assert_refused, expression, largest, noise};

pub fn submit(gpu: &Gpu, record: impl FnOnce(&mut wgpu::CommandEncoder)) {
    let mut encoder = gpu.device().create_command_encoder(&Default::default());
    record(&mut encoder);
    gpu.queue().submit([encoder.finish()]);
}

fn drops(problem: &Problem, shift: f64) -> ArrayD<f64> {
    let is_water = move |[x, y, z]: [f64; 3]| (11.0 * x + shift).sin() * (9.0 * y + 1.0).sin() * (7.0 * z).cos() > 0.5;
    problem.sample(Field::function(|at| if is_water(at) { 1e-3 } else { 1.0 })).unwrap()
}

#[test]
fn every_kind_of_side_gives_the_answer_of_a_direct_solve() {
    let robin = [3.0, 0.5];
    let specs = [
        (Spec::new(&[45, 38], Cell, &[Some([DIRICHLET, robin]), Some([NEUMANN; 2])]), true),
        (Spec::new(&[41, 6, 9], Vertex, &[Some([DIRICHLET, NEUMANN]), None, Some([robin, DIRICHLET])]), false),
        (Spec::new(&[37, 30], Cell, &[None, Some([NEUMANN; 2])]), false),
    ];
    for (gpu, (mut spec, has_c)) in gpus().iter().flat_map(|gpu| specs.clone().map(|spec| (gpu, spec))) {
        let shape = spec.f.shape().to_vec();
        spec.fixed = noise(&shape, 1).mapv(|draw| f64::from(has_c && draw > 0.495));
        let template = spec.clone();
        let typical = template.problem().k(0.1).c(0.0);
        let options = Options::new().gpu(gpu).tolerance(1e-11).remove_imbalance(true);
        let mut solver = DeviceSolver::new(&Problem::clone(&typical), &options).unwrap();
        for shift in [0.0, 0.8] {
            spec.k.fill(drops(&typical, shift));
            spec.c = noise(&shape, 2).mapv(|draw| if has_c { 50.0 * (draw + 0.5) } else { 0.0 });
            let exact = ArrayD::from_shape_vec(shape.clone(), spec.assemble(true).solve()).unwrap();
            let zeros = &exact * 0.0;
            let [k, c, f, solved, recorded] =
                [&spec.k[0], &spec.c, &spec.f, &zeros, &zeros].map(|values| buffer(gpu, values, true));
            let [k, c, f] = [&k, &c, &f].map(DeviceArray::f64);
            submit(gpu, |encoder| {
                solver.record_update(encoder, k, has_c.then_some(c)).unwrap();
                solver.record_cycles(encoder, f, DeviceArray::f64(&recorded), 40).unwrap();
            });
            assert!(pinned(&solver.solve(f, DeviceArray::f64(&solved)).unwrap()) <= 40);
            for answer in [&solved, &recorded] {
                let gap = largest(&(read(gpu, answer, &shape, true) - &exact)) / largest(&exact);
                assert!(gap < 1e-8, "{:?}: {gap:e}", spec.cells);
            }
        }
    }
}

#[test]
fn a_time_step_with_a_periodic_jump_moves_less_than_a_byte_per_point() {
    let (gpu, grid) = (&gpus()[0], Grid::new([300, 257]).layout(Cell));
    let problem = Problem::new(grid).boundary(Side::X, Boundary::periodic_with_jump(2.0));
    let mut solver = DeviceSolver::new(&problem, &Options::new().gpu(gpu)).unwrap();
    let source = problem.sample(expression("x * y")).unwrap();
    let [k, f, u] = [0.0; 3].map(|_| buffer(gpu, &source, false));
    let mut step = |values: &ArrayD<f64>| {
        submit(gpu, |encoder| {
            encoder.copy_buffer_to_buffer(&buffer(gpu, values, false), 0, &k, 0, k.size());
            solver.record_update(encoder, DeviceArray::f32(&k), None).unwrap()
        });
        solver.solve(DeviceArray::f32(&f), DeviceArray::f32(&u))
    };
    step(&drops(&problem, 0.0)).unwrap();
    let mut values = drops(&problem, 0.1);
    let report = step(&values).unwrap();
    let (counters, expected) =
        (report.counters.unwrap(), vcycle::solve(&problem.clone().k(&values), &source, &cpu()).unwrap().u);
    assert!(largest(&(read(gpu, &u, source.shape(), false) - &expected)) < 1e-5 * largest(&expected));
    assert!(pinned(&report) <= 16 && counters.bytes_up + counters.bytes_down < source.len() as u64, "{counters:?}");
    for bad in [0.0, -1.0, f64::NAN, f64::INFINITY] {
        values[[7, 9]] = bad;
        assert_refused(step(&values), "at 1 points of the buffers");
    }
    step(&drops(&problem, 0.2)).unwrap();
}

#[test]
fn what_the_kernels_cannot_assemble_is_refused_by_name() {
    let (gpu, plain) = (&gpus()[0], Problem::new(Grid::new([20, 20])));
    let new = |problem: Problem| DeviceSolver::new(&problem, &Options::new().gpu(gpu));
    assert_refused(new(plain.clone().k(expression("1 + x"))), "not one positive number");
    assert_refused(new(plain.clone().b([1.0, 0.0])), "convection");
    assert_refused(
        new(plain.clone().boundary(Side::X, Boundary::robin(expression("1 + y"), 1.0, 0.0))),
        "alpha or beta varies",
    );
    assert_refused(new(Problem::new(Grid::new([2]).edges(0, [0.0, 1.0, 3.0]))), "x_edges");
    let mut closed = new(plain.boundary(Side::All, Boundary::neumann(0.0))).unwrap();
    let [ones, short] = [21, 20].map(|side| buffer(gpu, &ArrayD::ones(vec![side; 2]), false));
    let [ones, short] = [&ones, &short].map(DeviceArray::f32);
    submit(gpu, |encoder| {
        assert_refused(closed.record_update(encoder, ones, Some(ones)), "would pin a closed box");
        assert_refused(closed.record_update(encoder, short, None), "at least 1764 bytes");
        assert_refused(closed.record_update(encoder, ones.strided(1, &[21, 1]), None), "at least 1768 bytes");
        assert_refused(closed.record_update(encoder, ones.strided(usize::MAX, &[usize::MAX; 2]), None), "at least");
        assert_refused(closed.record_update(encoder, ones.strided(0, &[1]), None), "one stride per axis (2)");
        assert_refused(closed.record_update_on_faces(encoder, &[ones], None), "one buffer per axis (2)");
        assert_refused(closed.record_cycles(encoder, ones, ones.strided(0, &[20, 1]), 1), "strides that overlap");
    });
    let mut never_submitted = gpu.device().create_command_encoder(&Default::default());
    closed.record_update_on_faces(&mut never_submitted, &[ones; 2], None).unwrap();
    assert_refused(closed.solve(ones, ones), "has not been submitted");
    let (options, plain) = (Options::new().gpu(gpu), Problem::new(Grid::new([20, 20])));
    assert_refused(DeviceSolver::new(&plain, &options.clone().restriction(Restriction::Injection)), "restriction");
    assert_refused(DeviceSolver::new(&plain, &options.clone().prolongation(Prolongation::Quadratic)), "prolongation");
    assert_refused(DeviceSolver::new(&plain, &options.step(1.0)), "step");
}

/// An array with two ghosts at each end of each axis and its first index fastest, in a buffer that is otherwise NaN.
struct Padded {
    buffer: wgpu::Buffer,
    /// The shape of the buffer, whose axes are the array's in reverse.
    shape: Vec<usize>,
}

impl Padded {
    fn new(gpu: &Gpu, values: &ArrayD<f64>) -> Self {
        let shape: Vec<_> = values.shape().iter().rev().map(|len| len + 4).collect();
        let mut padded = ArrayD::from_elem(&shape[..], f64::NAN);
        padded.slice_each_axis_mut(|_| Slice::new(2, Some(-2), 1)).assign(&values.t());
        Self { buffer: buffer(gpu, &padded, true), shape }
    }

    fn array(&self) -> DeviceArray<'_> {
        let strides: Vec<usize> =
            (1..=self.shape.len()).rev().map(|axis| self.shape[axis..].iter().product()).collect();
        DeviceArray::f64(&self.buffer).strided(2 * strides.iter().sum::<usize>(), &strides)
    }

    fn read(&self, gpu: &Gpu) -> ArrayD<f64> {
        let padded = read(gpu, &self.buffer, &self.shape, true);
        let values = padded.slice_each_axis(|_| Slice::new(2, Some(-2), 1)).t().to_owned();
        assert_eq!(padded.iter().filter(|value| !value.is_nan()).count(), values.len());
        values
    }
}

/// k on the faces of a spec's grid. It is rough, and zero in a ball that reaches a side.
fn cut_faces(spec: &Spec) -> Vec<ArrayD<f64>> {
    let across = |axis: usize| {
        let mut shape = spec.f.shape().to_vec();
        shape[axis] = spec.cells[axis] + usize::from(spec.layout == Cell && spec.ends[axis].is_some());
        let mut k = noise(&shape, axis as u64).mapv(|draw| 4_f64.powf(draw));
        let is_closed = |at: &vcycle::ndarray::IxDyn| (at[0] as f64 - 9.3).hypot(at[1] as f64 - 0.7) < 4.0;
        k.indexed_iter_mut().filter(|(at, _)| is_closed(at)).for_each(|(_, k)| *k = 0.0);
        k
    };
    (0..spec.cells.len()).map(across).collect()
}

#[test]
fn k_on_faces_with_solids_and_ghost_cells_gives_the_cpus_answer() {
    let specs = [
        Spec::new(&[45, 38], Cell, &[Some([NEUMANN; 2]); 2]),
        Spec::new(&[37, 30], Cell, &[None, Some([DIRICHLET, [3.0, 0.5]])]),
        Spec::new(&[21, 12, 5], Vertex, &[Some([DIRICHLET, NEUMANN]), Some([NEUMANN; 2]), None]),
    ];
    for (spec, gpu) in specs.iter().zip([1, 0, 0].map(|index| &gpus()[index])) {
        let (problem, options) = (spec.problem().k(1.0).c(0.0), cpu().tolerance(1e-11).remove_imbalance(true));
        let mut solver = DeviceSolver::new(&problem, &options.clone().gpu(gpu)).unwrap();
        let (faces, points) = (cut_faces(spec), drops(&problem, 0.3));
        let (on_faces, at_points) =
            (Vec::from_iter(faces.iter().map(|k| Padded::new(gpu, k))), Padded::new(gpu, &points));
        let arrays: Vec<_> = on_faces.iter().map(Padded::array).collect();
        for is_on_faces in [true, false, true] {
            let problem = if is_on_faces { problem.clone().k_on_faces(&faces) } else { problem.clone().k(&points) };
            let expected = vcycle::solve(&problem, &spec.f, &options).unwrap();
            submit(gpu, |encoder| match is_on_faces {
                true => solver.record_update_on_faces(encoder, &arrays, None).unwrap(),
                false => solver.record_update(encoder, at_points.array(), None).unwrap(),
            });
            let [f, u] = [&spec.f, &noise(spec.f.shape(), 3)].map(|values| Padded::new(gpu, values));
            let report = solver.solve(f.array(), u.array()).unwrap();
            let gap = largest(&(u.read(gpu) - &expected.u)) / largest(&expected.u);
            assert!(gap < 1e-8 && pinned(&report) <= 25, "{:?}: {gap:e} after {report}", spec.cells);
        }
    }
}

#[test]
fn the_status_of_recorded_cycles_tells_what_went_wrong() {
    let tank = Problem::new(Grid::new([150, 140]).layout(Cell)).boundary(Side::All, Boundary::neumann(0.0));
    let (k, f) = (drops(&tank, 0.0), tank.sample(expression("cos(pi * x) * (1 + y)")).unwrap());
    let after_three = match vcycle::solve(&tank.clone().k(&k), &f, &cpu().max_iterations(3)) {
        Err(Error::NotConverged(solution)) => solution.report.residual,
        other => panic!("{other:?}"),
    };
    for gpu in gpus() {
        let mut solver = DeviceSolver::new(&tank, &Options::new().gpu(gpu)).unwrap();
        let cycles = |solver: &mut DeviceSolver, f: &ArrayD<f64>, count: usize| {
            let [u, f, status] =
                [&ArrayD::zeros(f.shape()), f, &ArrayD::zeros(vec![1])].map(|values| buffer(gpu, values, true));
            submit(gpu, |encoder| {
                solver
                    .record_checked_cycles(encoder, DeviceArray::f64(&f), DeviceArray::f64(&u), count, &status)
                    .unwrap();
            });
            bytemuck::cast::<f64, DeviceStatus>(read(gpu, &status, &[1], true)[0])
        };
        let step = |solver: &mut DeviceSolver, k: &ArrayD<f64>, f: &ArrayD<f64>, count: usize| {
            let k = buffer(gpu, k, true);
            submit(gpu, |encoder| solver.record_update(encoder, DeviceArray::f64(&k), None).unwrap());
            cycles(solver, f, count)
        };
        let early = step(&mut solver, &k, &f, 3);
        assert!(
            early.flags == 0 && (f64::from(early.residual) / after_three).ln().abs() < 1.0,
            "{early:?}, {after_three}"
        );
        assert_eq!(step(&mut solver, &k, &f, 12).flags, DeviceStatus::CONVERGED);
        assert_eq!(
            step(&mut solver, &k, &(&f * 0.0), 1),
            DeviceStatus { residual: 0.0, flags: DeviceStatus::CONVERGED }
        );
        // The squares of these residuals are too small for f32, and then the residuals themselves.
        for size in [1e-25, 1e-100] {
            assert_eq!(step(&mut solver, &k, &(&f * size), 0), DeviceStatus { residual: 1.0, flags: 0 });
        }
        assert_eq!(step(&mut solver, &k, &(&f * f64::NAN), 1).flags & DeviceStatus::CONVERGED, 0);
        assert_eq!(step(&mut solver, &k, &(&f + 1.0), 12).flags, DeviceStatus::IMBALANCE);
        let mut bad = k.clone();
        bad[[7, 9]] = 0.0;
        assert_eq!(step(&mut solver, &bad, &f, 1).flags, DeviceStatus::BAD_COEFFICIENTS);
        // Weak faces across x split every block, so each level has half the points of the one before.
        let faces = [(vec![151, 140], 1e-4), (vec![150, 141], 1.0)]
            .map(|(shape, k)| buffer(gpu, &ArrayD::from_elem(shape, k), true));
        submit(gpu, |encoder| {
            solver.record_update_on_faces(encoder, &faces.each_ref().map(DeviceArray::f64), None).unwrap()
        });
        assert_eq!(cycles(&mut solver, &f, 1).flags, DeviceStatus::LEVELS_OUTGROWN);
        let [source, u] = [&f, &(&f * 0.0)].map(|values| buffer(gpu, values, true));
        solver.set_tolerance(1e-3).unwrap();
        solver.solve(DeviceArray::f64(&source), DeviceArray::f64(&u)).unwrap();
        assert_eq!(cycles(&mut solver, &f, 15).flags, DeviceStatus::CONVERGED);
    }
}

#[test]
fn a_grid_beyond_one_binding_is_solved_in_blocks() {
    let gpu = &open(true, wgpu::Limits { max_storage_buffer_binding_size: 64 << 10, ..Default::default() });
    let mut spec = Spec::new(&[130, 90], Cell, &[Some([DIRICHLET, NEUMANN]), None]);
    let template = spec.clone();
    let problem = template.problem().k(1.0).c(0.0);
    let mut solver = DeviceSolver::new(&problem, &Options::new().gpu(gpu).tolerance(1e-11)).unwrap();
    spec.k.fill(drops(&problem, 0.0));
    let faces = cut_faces(&spec);
    let buffers =
        [&spec.k[0], &faces[0], &faces[1], &spec.f, &noise(&[130, 90], 3)].map(|values| buffer(gpu, values, true));
    let [k, across_x, across_y, f, u] = buffers.each_ref().map(DeviceArray::f64);
    submit(gpu, |encoder| {
        solver.record_update(encoder, k, None).unwrap();
        assert!(matches!(solver.record_cycles(encoder, f, u, 1), Err(Error::DeviceLimit { .. })));
    });
    let report = solver.solve(f, u).unwrap();
    let answer = read(gpu, &buffers[4], &[130, 90], true);
    assert!(spec.assemble(true).relative_residual(&answer) <= 1e-11 && pinned(&report) <= 20, "{report}");
    assert!(report.notes.iter().any(|note| note.contains("built on the host")), "{report}");
    submit(gpu, |encoder| solver.record_update_on_faces(encoder, &[across_x, across_y], None).unwrap());
    pinned(&solver.solve(f, u).unwrap());
    let expected = vcycle::solve(&problem.k_on_faces(&faces), &spec.f, &cpu().tolerance(1e-11)).unwrap().u;
    assert!(largest(&(read(gpu, &buffers[4], &[130, 90], true) - &expected)) < 1e-8 * largest(&expected));
}

//! k and c from the caller's buffers, against an independent assembly.

use vcycle::Layout::{Cell, Vertex};
use vcycle::interop::{DeviceArray, DeviceSolver, Gpu, wgpu};
use vcycle::ndarray::ArrayD;
use vcycle::{Boundary, Field, Grid, Options, Problem, Side};

use crate::devices::{cpu, gpus};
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
    });
}

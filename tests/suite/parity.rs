//! Every GPU kernel, plain and fused, against the CPU's.

use vcycle::interop::{Gpu, Tuning};
use vcycle::kernels::{Kernel, Kernels, portable_shaders};
use vcycle::{
    Coarsening, Grid, Layout, Options, Precision, Problem, Prolongation, Reaction, Restriction, Smoother, Solver,
};

use crate::devices::{cpu, gpus, has_f64};
use crate::pinned::pinned;
use crate::reference::{DIRICHLET, NEUMANN, Spec, assortment, roughened};
use crate::{expression, largest, noise};

/// In this order each kernel works on what the ones before left, and all of it reaches the finest level.
const SEQUENCE: [Kernel; 11] = [
    Kernel::Copy,
    Kernel::Apply,
    Kernel::Dot,
    Kernel::Smooth,
    Kernel::Restrict,
    Kernel::Prolong,
    Kernel::Cycle,
    Kernel::Descend,
    Kernel::Ascend,
    Kernel::Coarse,
    Kernel::Correct,
];

fn assert_twins(problem: &Problem, options: &Options, on_gpu: &Options, kernels: &[Kernel], tolerance: f64) {
    let shape = problem.shape().unwrap();
    let [rhs, x] = [1, 2].map(|seed| noise(&shape, seed).into());
    let mut backends = [options, on_gpu].map(|options| Kernels::new(problem, options, &rhs, &x).unwrap());
    for &kernel in kernels {
        let [(scalar, expected), (other, actual)] =
            backends.each_mut().map(|backend| backend.run(kernel, 1).and_then(|()| backend.state()).unwrap());
        assert!(
            (scalar - other).abs() <= tolerance * scalar.abs().max(1.0),
            "{kernel:?} on {shape:?}: {scalar} against {other}"
        );
        for (expected, actual) in expected.iter().zip(actual) {
            let gap = largest(&(actual - expected));
            assert!(
                gap <= tolerance * largest(expected).max(0.1),
                "{kernel:?} on {shape:?} is off by {gap:e} with {on_gpu:?}"
            );
        }
    }
    assert!(backends[1].report().counters.unwrap().dispatches > 0);
}

/// Everything compiled on the device without f64 so far must also suit Metal and Direct3D.
fn assert_shaders_translate() {
    use naga::back::{hlsl, msl};
    let sources = portable_shaders(&gpus()[1]);
    assert!(sources.len() > 3);
    for source in sources {
        let module = naga::front::wgsl::parse_str(&source).unwrap();
        let info = naga::valid::Validator::new(naga::valid::ValidationFlags::all(), naga::valid::Capabilities::empty())
            .validate(&module)
            .unwrap();
        let metal = msl::Options { lang_version: (2, 0), fake_missing_bindings: true, ..Default::default() };
        let (text, translation) = msl::write_string(&module, &info, &metal, &Default::default()).unwrap();
        assert!(text.contains("kernel void") && translation.entry_point_names.iter().all(Result::is_ok));
        let mut text = String::new();
        hlsl::Writer::new(&mut text, &Default::default(), &Default::default()).write(&module, &info, None).unwrap();
        assert!(text.contains("numthreads"));
    }
}

#[test]
fn plain_kernels_match_on_every_kind_of_grid() {
    for (case, mut spec) in assortment().into_iter().flat_map(|spec| [roughened(spec.clone()), spec]).enumerate() {
        spec.b[0] = if case % 6 == 0 { 3.0 } else { 0.0 };
        let options = cpu()
            .smoother([Smoother::RedBlack, Smoother::RedBlack, Smoother::Jacobi][case / 2 % 3])
            .restriction(if case % 5 == 0 { Restriction::Injection } else { Restriction::FullWeighting })
            .prolongation(if case % 7 == 0 { Prolongation::Quadratic } else { Prolongation::Linear })
            .coarsening(if case % 4 == 0 { Coarsening::Algebraic } else { Coarsening::Geometric });
        for gpu in gpus() {
            assert_twins(
                &spec.problem(),
                &options,
                &options.clone().gpu(&gpu.clone().tuning(Tuning::Plain)),
                &SEQUENCE,
                1e-3,
            );
        }
        if has_f64(&gpus()[0]) && case % 5 < 2 {
            let options = options.precision(Precision::Double);
            assert_twins(
                &spec.problem(),
                &options,
                &options.clone().gpu(&gpus()[0].clone().tuning(Tuning::Plain)),
                &SEQUENCE,
                1e-11,
            );
        }
    }
    assert_shaders_translate();
}

const ENDS: [Option<[[f64; 2]; 2]>; 3] =
    [Some([NEUMANN, DIRICHLET]), Some([DIRICHLET, [1.0, 1.0]]), Some([NEUMANN; 2])];

fn assert_tuned_twins(spec: &Spec, sweeps: [usize; 2], gpu: &Gpu, tuning: Tuning) {
    let options = cpu().sweeps(sweeps).coarsening(Coarsening::Geometric);
    let [plain, tuned] = [Tuning::Plain, tuning].map(|tuning| options.clone().gpu(&gpu.clone().tuning(tuning)));
    assert_twins(&spec.problem(), &plain, &tuned, &SEQUENCE, 1e-3);
    assert_twins(&spec.problem(), &options, &tuned.handoff(5000), &SEQUENCE, 1e-3);
}

#[test]
fn fused_kernels_match_across_many_tiles() {
    for (cells, layout, sweeps) in [
        (&[260, 251][..], Layout::Vertex, [2, 2]),
        (&[237, 226], Layout::Cell, [3, 1]),
        (&[5, 9], Layout::Cell, [1, 3]),
        (&[37, 30, 45], Layout::Vertex, [2, 2]),
        (&[21, 57, 105], Layout::Cell, [1, 2]),
    ] {
        let plain = Spec::new(cells, layout, &ENDS);
        for spec in [roughened(plain.clone()), plain] {
            gpus().iter().for_each(|gpu| assert_tuned_twins(&spec, sweeps, gpu, Tuning::Hardware));
        }
    }
    let periodic = Spec::new(&[20, 52, 64], Layout::Cell, &[None; 3]);
    for spec in [roughened(periodic.clone()), periodic] {
        assert_tuned_twins(&spec, [2, 2], &gpus()[0], Tuning::Hardware);
    }
    assert_shaders_translate();
}

#[test]
fn fused_kernels_keep_dispatches_and_waits_few() {
    let per_solve = |problem: &Problem| {
        let mut solver = Solver::new(problem, &cpu().gpu(&gpus()[0])).unwrap();
        let report = [0, 1].map(|_| solver.solve(noise(&problem.shape().unwrap(), 1)).unwrap().report)[1].clone();
        let counters = report.counters.unwrap();
        println!("{counters:?} in {} iterations", report.iterations);
        (counters.dispatches as f64 / pinned(&report) as f64, counters.waits as usize - report.iterations)
    };
    let (dispatches, extra_waits) = per_solve(&Problem::new(Grid::new([64; 3])));
    assert!(dispatches <= 20.0 && extra_waits <= 4, "{dispatches} dispatches, {extra_waits} waits");
    let bubbles = expression("where(sin(20*x) * sin(23*y) * sin(17*z) > 0.4, 1, 1e-3)");
    let (dispatches, extra_waits) = per_solve(&Problem::new(Grid::new([64; 3]).layout(Layout::Cell)).k(bubbles));
    assert!(dispatches <= 80.0 && extra_waits <= 12, "{dispatches} dispatches, {extra_waits} waits");
}

#[test]
fn nonlinear_kernels_match_for_every_function_of_the_language() {
    let g = "50 * (sinh(u) + tanh(u) + u^3 + x * exp(u) + abs(u) / 9 + sqrt(u + 40) - log(u + 40) + sin(u) / 9 - cos(y * u) / 9 + tan(u / 40) \
             + cosh(u / 9) + min(u, 1) + max(-u, u) / 9 + where(x < 0.5, u, 2 * u) + (x > y) + (x <= y) - (x >= 9) + (x == 9) - (x != 9))";
    let spec = Spec { data: 0.1, ..Spec::new(&[25, 18], Layout::Vertex, &[Some([NEUMANN, DIRICHLET]), None]) };
    let reacting = spec.problem().g(Reaction::expression(g).unwrap());
    for problem in [reacting.clone(), spec.problem().lower(-0.6).upper(0.55), reacting.upper(0.6)] {
        for (gpu, coarsening) in
            gpus().iter().flat_map(|gpu| [(gpu, Coarsening::Geometric), (gpu, Coarsening::Algebraic)])
        {
            let options = cpu().coarsening(coarsening);
            assert_twins(
                &problem,
                &options,
                &options.clone().gpu(gpu),
                &[Kernel::Smooth, Kernel::Cycle, Kernel::Coarse],
                2e-3,
            );
        }
    }
    assert_shaders_translate();
}

#[test]
fn shaders_for_the_callers_buffers_translate() {
    crate::gpu::solve_in_buffers(&gpus()[1]);
    assert_shaders_translate();
}

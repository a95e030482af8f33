//! Each kernel and whole solves, on the CPU beside the GPU, over sizes.

use std::time::{Duration, Instant};

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use vcycle::kernels::{Kernel, Kernels};
use vcycle::{Backend, Field, Grid, Options, Problem};

fn kernels_and_solves(criterion: &mut Criterion) {
    for cells in [&[256, 256][..], &[2048, 2048], &[32, 32, 32], &[128, 128, 128]] {
        let problem = Problem::new(Grid::new(cells));
        let f = problem.sample(0.0).unwrap().mapv(|_| fastrand::f64() - 0.5);
        let mut group = criterion.benchmark_group(cells.iter().map(usize::to_string).collect::<Vec<_>>().join("x"));
        group.throughput(Throughput::Elements(f.len() as u64));
        for backend in [Backend::Cpu, Backend::Gpu] {
            let (options, f) = (Options::new().backend(backend), Field::from(&f));
            let Ok(first) = vcycle::solve(&problem, &f, &options).inspect_err(|error| eprintln!("{error}")) else {
                continue;
            };
            // The adapter is named, lest a software one's time be taken for a GPU's.
            let place = first.report.adapter.unwrap_or("cpu".into());
            group.bench_function(BenchmarkId::new("Solve", &place), |bencher| {
                bencher.iter(|| vcycle::solve(&problem, &f, &options).unwrap())
            });
            for kernel in Kernel::PASSES.into_iter().chain([Kernel::Cycle]) {
                let mut kernels = Kernels::new(&problem, &options, &f, &f).unwrap();
                group.bench_function(BenchmarkId::new(format!("{kernel:?}"), &place), |bencher| {
                    bencher.iter_custom(|repeats| {
                        let started = Instant::now();
                        kernels.run(kernel, repeats as usize).unwrap();
                        started.elapsed()
                    })
                });
            }
        }
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().sample_size(10).warm_up_time(Duration::from_millis(200)).measurement_time(Duration::from_millis(600));
    targets = kernels_and_solves
}
criterion_main!(benches);

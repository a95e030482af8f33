//! How the CPU back end uses bandwidth, threads and memory.

use rayon::prelude::*;
use vcycle::kernels::{Kernel, Kernels};
use vcycle::{Boundary, Field, Grid, Layout, Problem, Side, Solver};

use crate::counting::measure;
use crate::{fastest, heading, on_cpu, random_source, seconds};

/// Bytes per second of `y += x` on arrays far larger than the caches.
fn streaming(threads: usize) -> f64 {
    let (x, mut y) = (vec![1.0; 1 << 25], vec![1.0_f64; 1 << 25]);
    let part = x.len().div_ceil(threads);
    24.0 * x.len() as f64
        / fastest(8, || {
            y.par_chunks_mut(part)
                .zip(x.par_chunks(part))
                .for_each(|(y, x)| y.iter_mut().zip(x).for_each(|(y, x)| *y += x))
        })
}

fn passes() {
    let threads = rayon::current_num_threads();
    let [alone, together] = [1, threads].map(streaming);
    heading(&["Pass", "ms", "GB/s", "Share of streaming", &format!("{threads} threads over one")]);
    println!("| streaming, y += x | | {:.1} | 100% | {:.2} |", 1e-9 * together, together / alone);
    for cells in [&[2048; 2][..], &[256; 3]] {
        let problem = Problem::new(Grid::new(cells));
        let f = random_source(&problem);
        let (points, f) = (f.len() as f64, Field::from(f));
        let mut both = [1, threads].map(|threads| Kernels::new(&problem, &on_cpu().threads(threads), &f, &f).unwrap());
        for kernel in [Kernel::Descend, Kernel::Ascend, Kernel::Correct] {
            let [one, all] = both.each_mut().map(|kernels| fastest(8, || kernels.run(kernel, 3).unwrap()) / 3.0);
            let rate = kernel.least_bytes(cells.len()) * points / all;
            println!(
                "| {kernel:?}, {cells:?} | {:.2} | {:.1} | {:.0}% | {:.2} |",
                1e3 * all,
                1e-9 * rate,
                100.0 * rate / together,
                one / all
            );
        }
    }
}

fn sizes() {
    heading(&["Cells", "Cycles", "ns per unknown", "Repeat solve", "Repeat, one thread", "Bytes held per unknown"]);
    let (dirichlet, neumann) = (|cells: &[usize]| Problem::new(Grid::new(cells)), Boundary::neumann(0.0));
    let closed =
        |cells: &[usize]| Problem::new(Grid::new(cells).layout(Layout::Cell)).boundary(Side::All, neumann.clone());
    let periodic = |cells: &[usize]| dirichlet(cells).boundary(Side::All, Boundary::periodic());
    let open = [&[256; 2][..], &[2048; 2], &[1531, 2203], &[64; 3], &[256; 3], &[250; 3], &[243; 3]];
    for (problem, kind) in open
        .map(|cells| (dirichlet(cells), ""))
        .into_iter()
        .chain([&[2048; 2][..], &[256; 3]].map(|cells| (closed(cells), " Neumann")))
        .chain([&[2048; 2][..], &[256; 3]].map(|cells| (periodic(cells), " periodic")))
    {
        let (f, options) = (random_source(&problem), on_cpu());
        let (mut u, runs) = (&f * 0.0, (40_000_000 / f.len()).clamp(4, 500));
        let fresh = fastest(runs, || vcycle::solve(&problem, &f, &options).unwrap());
        let ((report, solver), held, _) = measure(|| {
            Solver::new(&problem, &options).map(|mut solver| (solver.solve_into(&f, &mut u).unwrap(), solver)).unwrap()
        });
        let [repeat, alone] = [solver, Solver::new(&problem, &options.threads(1)).unwrap()].map(|mut solver| {
            let mut again = || {
                u.fill(0.0);
                seconds(|| solver.solve_into(&f, &mut u).unwrap())
            };
            (0..runs).map(|_| again()).fold(f64::INFINITY, f64::min)
        });
        let [fresh, repeat, alone, held] =
            [1e9 * fresh, 1e9 * repeat, 1e9 * alone, held as f64].map(|total| total / report.unknowns as f64);
        println!(
            "| {:?}{kind} | {} | {fresh:.1} | {repeat:.1} | {alone:.1} | {held:.1} |",
            problem.grid().cells(),
            report.iterations
        );
    }
}

fn updates() {
    heading(&["Smooth k", "Update, ms", "Iteration, ms", "Update in iterations"]);
    for cells in [&[2048; 2][..], &[160; 3]] {
        let plain = Problem::new(Grid::new(cells));
        let problem = plain
            .clone()
            .k(plain.sample(Field::function(|[x, y, z]| 2.0 + (6.0 * x + 5.0 * y + 4.0 * z).sin())).unwrap());
        let (f, mut solver) = (random_source(&problem), Solver::new(&problem, &on_cpu()).unwrap());
        let update = fastest(6, || solver.update(&problem).unwrap());
        let iteration = fastest(4, || solver.solve(&f).unwrap()) / solver.solve(&f).unwrap().report.iterations as f64;
        println!("| {cells:?} | {:.1} | {:.1} | {:.1} |", 1e3 * update, 1e3 * iteration, update / iteration);
    }
}

fn many_sources() {
    heading(&["64 sources", "One at a time, ms", "Together, ms", "Ratio"]);
    for cells in [&[128; 2][..], &[32; 3]] {
        let problem = Problem::new(Grid::new(cells));
        let sources = vec![random_source(&problem); 64];
        let mut solver = Solver::new(&problem, &on_cpu()).unwrap();
        let in_turn = fastest(20, || sources.iter().map(|f| solver.solve(f).unwrap()).collect::<Vec<_>>());
        let together = fastest(20, || solver.solve_many(&sources));
        println!("| {cells:?} | {:.1} | {:.1} | {:.2} |", 1e3 * in_turn, 1e3 * together, together / in_turn);
    }
}

pub fn all() {
    passes();
    sizes();
    updates();
    many_sources();
}

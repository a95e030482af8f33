//! Iteration counts, and the methods beside one another.

use vcycle::{
    Backend, Boundary, Error, Field, Grid, Layout, Method, Problem, Reaction, Side, Smoother, collocation, solve,
};

use crate::counting::measure;
use crate::materials::materials;
use crate::{fastest, heading, on_cpu, random_source};

/// On the CPU, and on the GPU if that differs.
fn count(problem: &Problem) -> String {
    let f = random_source(problem);
    let [cpu, gpu] = [Backend::Cpu, Backend::Gpu].map(|backend| {
        solve(problem, &f, &on_cpu().backend(backend).remove_imbalance(true))
            .map_or("failed".into(), |solution| solution.report.iterations.to_string())
    });
    if cpu == gpu { cpu } else { format!("{cpu} (GPU {gpu})") }
}

pub fn iterations() {
    heading(&["Poisson", "16²", "127 × 131", "2048²", "8³", "255³"]);
    for (name, layout, side, stretch) in [
        ("Dirichlet", Layout::Vertex, Boundary::dirichlet(0.0), 1.0),
        ("Neumann, cell-centred", Layout::Cell, Boundary::neumann(0.0), 1.0),
        ("periodic", Layout::Vertex, Boundary::periodic(), 1.0),
        ("Robin, cells stretched 1:1.7", Layout::Cell, Boundary::robin(1.0, 1.0, 0.0), 1.7),
    ] {
        let counts = [&[16, 16][..], &[127, 131], &[2048; 2], &[8; 3], &[255; 3]].map(|cells| {
            count(
                &Problem::new(Grid::new(cells).upper(&[stretch, 1.0, 1.0][..cells.len()]).layout(layout))
                    .boundary(Side::All, side.clone()),
            )
        });
        println!("| {name} | {} |", counts.join(" | "));
    }
    heading(&["Material", "Tested limit", "128²", "1024²", "64³"]);
    for ((small, large), solid) in materials(128, 2).iter().zip(materials(1024, 2)).zip(materials(64, 3)) {
        println!(
            "| {} | {} | {} |",
            small.name,
            small.limit,
            [small, &large, &solid].map(|material| count(&material.problem)).join(" | ")
        );
    }
}

pub fn monotone() {
    let plain = Problem::new(Grid::new([128, 128]));
    let screened =
        plain.clone().g(Reaction::expression("100 * sinh(u)").unwrap()).boundary(Side::All, Boundary::neumann(0.0));
    let screened = screened.boundary(Side::XLower, Boundary::dirichlet(Field::expression("4 * sin(pi*y)").unwrap()));
    let torsion = plain.clone().upper(Field::expression("min(min(x, 1 - x), min(y, 1 - y))").unwrap());
    let capped = on_cpu().max_iterations(200);
    let published = capped.clone().method(Method::Monotone).fallback(false);
    let methods = [
        ("The default", capped.clone()),
        ("Enclosure", capped.clone().method(Method::Enclosure)),
        ("Monotone, companion solve allowed", capped.clone().method(Method::Monotone)),
        ("Monotone as published, Jacobi", published.clone().smoother(Smoother::Jacobi)),
        ("Monotone as published, Gauss-Seidel", published.clone().smoother(Smoother::RedBlack).relaxation(1.0)),
        ("Monotone as published, under-relaxed", published.smoother(Smoother::RedBlack).relaxation(0.8)),
        ("Monotone relaxation alone", capped.method(Method::Relaxation)),
    ];
    heading(&["Cycles to 1e-8 at 128²", "−Δu = 1", "Poisson-Boltzmann", "Torsion (obstacle)"]);
    for (name, options) in methods {
        let cells =
            [(&plain, 1.0), (&screened, 0.0), (&torsion, 5.0)].map(|(problem, f)| match solve(problem, f, &options) {
                Ok(solution) => solution.report.iterations.to_string(),
                Err(Error::NotConverged(last)) => {
                    format!("{:.0e} after {}", last.report.residual, last.report.iterations)
                }
                Err(error) => error.to_string(),
            });
        println!("| {name} | {} |", cells.join(" | "));
    }
}

pub fn nonlinear() {
    heading(&["Nonlinear term", "Cells", "Cycles", "ms", "Linear solves with a varying c"]);
    for cells in [&[1024; 2][..], &[128; 3]] {
        let plain = Problem::new(Grid::new(cells));
        let f = plain.sample(Field::function(|[x, y, _]| 300.0 * (3.0 * x).sin() * (2.0 * y).cos())).unwrap();
        let c = plain.sample(Field::function(|[x, y, _]| 100.0 * (1.0 + x * y))).unwrap();
        let with_c = plain.clone().c(c);
        let linear = fastest(5, || solve(&with_c, &f, &on_cpu()).unwrap());
        for g in ["100 * sinh(u)", "100 * u^3"] {
            let problem = plain.clone().g(Reaction::expression(g).unwrap());
            let run = || solve(&problem, &f, &on_cpu()).unwrap();
            let (cycles, time) = (run().report.iterations, fastest(4, run));
            println!("| {g} | {cells:?} | {cycles} | {:.0} | {:.1} |", 1e3 * time, time / linear);
        }
    }
}

pub fn collocation() {
    use std::f64::consts::PI;
    let exact = Field::function(|[x, y, _]| (PI * (x + y)).sin());
    let a = |sign: f64| Field::function(move |[x, y, _]| sign * (-x - y).exp());
    let f = |sign: f64| {
        Field::function(move |[x, y, _]| {
            sign * 2.0 * PI * (-x - y).exp() * (PI * (PI * (x + y)).sin() + (PI * (x + y)).cos())
        })
    };
    let error = |grid: &Grid, u: vcycle::ndarray::ArrayD<f64>| {
        (u - Problem::new(grid.clone()).sample(&exact).unwrap()).abs().fold(0.0, |a, &b| b.max(a))
    };
    heading(&[
        "Collocation, to a residual of 1e-12",
        "Cycles",
        "Reduction",
        "Error",
        "ms",
        "µs per vertex",
        "Peak bytes per vertex",
    ]);
    for cells in [[16, 16], [66, 66], [128, 128], [256, 256], [512, 512], [13, 10], [101, 77]] {
        let (grid, vertices) = (Grid::new(cells), ((cells[0] + 1) * (cells[1] + 1)) as f64);
        let problem = collocation::Problem::new(grid.clone())
            .uxx(a(1.0))
            .uyy(a(1.0))
            .ux(a(-1.0))
            .uy(a(-1.0))
            .boundary(Side::All, Boundary::dirichlet(&exact));
        let run = || collocation::Solver::new(&problem, &on_cpu().tolerance(1e-12)).unwrap().solve(f(-1.0)).unwrap();
        let (time, (solution, _, peak)) = (fastest(3, run), measure(run));
        let (cycles, error) = (solution.report.iterations, error(&grid, solution.spline.u()));
        let reduction = solution.report.residual.powf(1.0 / cycles as f64);
        println!(
            "| {} × {} | {cycles} | {reduction:.3} | {error:.1e} | {:.1} | {:.2} | {:.0} |",
            cells[0],
            cells[1],
            1e3 * time,
            1e6 * time / vertices,
            peak as f64 / vertices
        );
    }
    heading(&["Second order, the same problem", "Cycles", "Error", "ms"]);
    for n in [1024, 4096, 8192] {
        let problem = Problem::new(Grid::new([n, n])).k(a(1.0)).boundary(Side::All, Boundary::dirichlet(&exact));
        let mut solution = None;
        let time = fastest(1, || {
            solution = solve(&problem, f(1.0), &on_cpu().tolerance(1e-12)).inspect_err(|error| println!("{error}")).ok()
        });
        let Some(solution) = solution else { return };
        println!(
            "| {n} × {n} | {} | {:.1e} | {:.0} |",
            solution.report.iterations,
            error(problem.grid(), solution.u),
            1e3 * time
        );
    }
}

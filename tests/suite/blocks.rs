//! A grid that is split into blocks gives the answer of the whole grid, in as many iterations.

use vcycle::kernels::in_blocks;
use vcycle::{
    Boundary, Coarsening, Cycle, Grid, Krylov, Layout, Method, Options, Problem, Prolongation, Reaction, Side,
    Smoother, Solver,
};

use crate::devices::{assert_ran_on, everywhere};
use crate::{expression, largest};

fn assert_blocks_change_nothing(problem: &Problem, options: Options) {
    let f = expression("30 * sin(7*x + 2*y) * cos(3*z + 5*y)");
    for (backend, options) in everywhere(&options.remove_imbalance(true).fallback(false)).iter().enumerate() {
        let [whole, split @ ..] = [1, 2, 3, 8].map(|blocks| {
            let mut solver = Solver::new(problem, &in_blocks(options, blocks)).unwrap();
            assert_eq!(solver.to_string().contains(&format!(", {blocks} blocks")), blocks > 1, "{solver}");
            solver.solve(&f).unwrap()
        });
        for solution in split {
            assert_ran_on(backend, &solution.report);
            assert_eq!(solution.report.iterations, whole.report.iterations, "on {backend}: {}", solution.report);
            assert!(largest(&(solution.u - &whole.u)) <= 1e-8 * largest(&whole.u), "on {backend}");
        }
    }
}

fn square() -> Problem<'static> {
    Problem::new(Grid::new([75, 40]))
}

const DISC: &str = "where((x - 0.45)^2 + (y - 0.55)^2 < 0.07, 1000, 1)";

#[test]
fn poisson() {
    assert_blocks_change_nothing(&square(), Options::new());
    assert_blocks_change_nothing(&square(), Options::new().prolongation(Prolongation::Quadratic));
    assert_blocks_change_nothing(&square(), Options::new().cycle(Cycle::Fmg).smoother(Smoother::Jacobi));
    assert_blocks_change_nothing(
        &Problem::new(Grid::new([37, 9, 40]).upper([37.0, 9.0, 40.0]).layout(Layout::Cell)),
        Options::new().cycle(Cycle::W),
    );
}

#[test]
fn a_periodic_box() {
    for cells in [[70, 36], [67, 35]] {
        assert_blocks_change_nothing(
            &Problem::new(Grid::new(cells)).boundary(Side::All, Boundary::periodic()),
            Options::new(),
        );
    }
}

#[test]
fn a_smooth_material_with_conjugate_gradients() {
    assert_blocks_change_nothing(&square().k(expression("exp(sin(4*x) * y)")), Options::new().krylov(Krylov::Cg));
}

#[test]
fn a_material_with_jumps() {
    for coarsening in [Coarsening::Auto, Coarsening::Algebraic] {
        assert_blocks_change_nothing(&square().k(expression(DISC)), Options::new().coarsening(coarsening));
    }
}

#[test]
fn a_flow() {
    assert_blocks_change_nothing(&square().b([200.0, -90.0]), Options::new());
}

#[test]
fn a_reaction_and_an_obstacle() {
    assert_blocks_change_nothing(&square().g(Reaction::expression("20 * sinh(u)").unwrap()), Options::new());
    assert_blocks_change_nothing(&square().lower(-0.05), Options::new());
}

#[test]
fn the_monotone_method() {
    let problem = square().g(Reaction::expression("exp(u)").unwrap());
    assert_blocks_change_nothing(&problem, Options::new().method(Method::Monotone));
}

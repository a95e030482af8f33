//! Each change of method happens when it is needed, and never when it is not or when it is forbidden.

use vcycle::{
    Boundary, Coarsening, Error, Field, Grid, Krylov, Layout, Method, Options, Problem, Report, Side, Solver,
    collocation, solve,
};

use crate::devices::cpu;
use crate::pinned::pinned;
use crate::{expression, largest, noise};

fn changes(report: &Report) -> Vec<&str> {
    report.notes.iter().filter_map(|note| note.strip_prefix("changed to ")).collect()
}

/// The hard problem needs the change and gains by it, and the easy one is solved without any.
#[track_caller]
fn assert_fires(change: &str, options: &Options, run: impl Fn(bool, &Options) -> vcycle::Result<Report>) {
    let report = run(true, options).unwrap_or_else(|error| panic!("{error}"));
    assert!(changes(&report).iter().any(|note| note.starts_with(change)), "{report}");
    let forbidden = match run(true, &options.clone().fallback(false)) {
        Err(Error::NotConverged(last)) => last.report,
        other => other.unwrap(),
    };
    assert!(changes(&forbidden).is_empty(), "{forbidden}");
    assert!(pinned(&report) < forbidden.iterations || !forbidden.converged, "{report}\n{forbidden}");
    let easy = run(false, options).unwrap();
    assert!(changes(&easy).is_empty(), "{easy}");
}

fn report_of(problem: &Problem, f: impl Into<Field<'static>>, options: &Options) -> vcycle::Result<Report> {
    solve(problem, f.into(), options).map(|solution| solution.report)
}

fn square(cells: usize) -> Problem<'static> {
    Problem::new(Grid::new([cells, cells]))
}

/// A smooth k whose anisotropy turns, which no choice of axes to coarsen can follow.
fn turning(strength: f64) -> Problem<'static> {
    square(128).k_per_axis(["", "-"].map(|sign| expression(&format!("exp({sign}{strength} * (x - 0.5))"))))
}

#[test]
fn weak_smoothing_brings_in_conjugate_gradients() {
    assert_fires("cg acceleration", &cpu(), |is_hard, options| {
        report_of(&square(100), 1.0, &options.clone().relaxation(if is_hard { 0.3 } else { 1.0 }))
    });
}

#[test]
fn conjugate_gradients_on_a_lopsided_cycle_give_way_to_gcr() {
    assert_fires(
        "gcr acceleration",
        &cpu().coarsening(Coarsening::Geometric).precision(vcycle::Precision::Double),
        |is_hard, options| report_of(&turning(if is_hard { 5.0 } else { 0.2 }), 1.0, &options.clone().sweeps([0, 2])),
    );
}

/// A long, thin conductor, half of whose cells are poor.
fn rod(poor: f64) -> Problem<'static> {
    Problem::new(Grid::new([200_000]).layout(Layout::Cell))
        .k(noise(&[200_000], 3).mapv(|draw| if draw < 0.0 { poor } else { 1.0 }))
}

#[test]
fn levels_that_do_not_suit_the_material_are_replaced_until_the_next_update() {
    assert_fires("algebraic coarse levels", &cpu(), |is_hard, options| {
        report_of(&rod(if is_hard { 2e-9 } else { 1.0 }), 1.0, options)
    });
    let mut solver = Solver::new(&rod(2e-9), &cpu()).unwrap();
    let first = solver.solve(1.0).unwrap();
    let second = solver.solve(1.0).unwrap();
    assert!(changes(&second.report).is_empty() && second.report.krylov == Krylov::Cg, "{}", second.report);
    assert!(largest(&(second.u - &first.u)) < 1e-6 * largest(&first.u));
    solver.update(&rod(0.9)).unwrap();
    assert!(
        solver.to_string().contains("varying    CPU in f32") && !solver.to_string().contains("algebraic"),
        "{solver}"
    );
}

#[test]
fn short_waves_need_a_larger_coarsest_level_and_the_shortest_a_direct_solve() {
    for (change, c) in [("a coarsest level of up to 1500", -3500.0), ("a direct solve", -9000.0)] {
        assert_fires(change, &cpu(), |is_hard, options| {
            report_of(&square(100).c(if is_hard { c } else { -5.0 }), 1.0, options)
        });
    }
}

#[test]
fn a_long_thin_conductor_in_a_poor_one_needs_f64_cycles() {
    assert_fires("f64 cycles", &cpu(), |is_hard, options| {
        report_of(&rod(if is_hard { 2e-9 } else { 1.0 }), 1.0, options)
    });
}

#[test]
fn a_stiff_inclusion_on_an_obstacle_needs_the_active_set_method() {
    assert_fires("an active-set method", &cpu(), |is_hard, options| {
        let k = if is_hard { expression("where((x - 0.5)^2 + (y - 0.45)^2 < 0.06, 1000, 1)") } else { 1.0.into() };
        report_of(
            &square(200).k(k).lower(if is_hard { expression("-0.1 - 0.3 * sin(9*x)^2") } else { (-0.5).into() }),
            -8.0,
            options,
        )
    });
}

#[test]
fn short_monotone_steps_bring_in_a_companion_solve() {
    assert_fires("corrections from a companion", &cpu().method(Method::Monotone), |is_hard, options| {
        let insulated = square(128).boundary(Side::Y, Boundary::neumann(0.0));
        let rough = insulated.k(expression("where((x - 0.5)^2 + (y - 0.5)^2 < 0.06, 1e-6, 1)"));
        report_of(&if is_hard { rough } else { Problem::new(Grid::new([16])) }, 1.0, options)
    });
}

#[test]
fn slow_collocation_cycles_are_accelerated() {
    assert_fires("Anderson acceleration", &cpu(), |is_hard, options| {
        let problem =
            collocation::Problem::new(Grid::new([32, 32])).uxx(1.0).uyy(1.0).u(if is_hard { 400.0 } else { 0.0 });
        collocation::Solver::new(&problem, options)?.solve(1.0).map(|solution| solution.report)
    });
}

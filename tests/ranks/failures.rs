//! What goes wrong on one rank reaches all of them as the same error, and leaves the solver usable.

use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;
use vcycle::interop::{Gpu, wgpu};
use vcycle::mpi::rsmpi::traits::Communicator;
use vcycle::ndarray::ArrayD;
use vcycle::{Boundary, Coarsening, Error, Field, Grid, Layout, Method, Options, Problem, Reaction, Side, Stop, mpi};

use crate::view::{View, assert_close};
use crate::{cpu, on_ranks};

const SHAPE: [usize; 2] = [120, 90];

pub fn plate() -> Problem<'static> {
    Problem::new(Grid::new(SHAPE).layout(Layout::Cell))
}

#[track_caller]
pub fn assert_refused<T: std::fmt::Debug>(result: vcycle::Result<T>, words: &str) {
    let error = result.unwrap_err();
    assert!(error.is_bad_input() && error.to_string().contains(words), "{error}");
}

#[test]
fn a_bad_value_on_one_rank_is_named_on_all_and_changes_nothing() {
    on_ranks(&[2, 6], |world| {
        let view = View::random(world, &SHAPE, &mut Rng::with_seed(5)).unwrap();
        let spoilt = |value: f64| view.array(|index| if index == [101, 7] { value } else { 1.0 });
        let rough = |view: &View| plate().k(view.grains(5, 1) + 0.001);
        assert_refused(
            mpi::Solver::new(world, &view.own, &plate().k(spoilt(-1.0)), &cpu()),
            "k is -1 at index [101, 7]",
        );

        let mut solver = mpi::Solver::new(world, &view.own, &rough(&view), &cpu()).unwrap();
        let expected = solver.solve(1.0).unwrap().u;
        assert_close(
            world,
            &view,
            [&expected, &vcycle::solve(&rough(&View::whole(&SHAPE)), 1.0, &cpu()).unwrap().u],
            "first",
        );
        for _ in 0..5 {
            let error = solver.solve(spoilt(f64::NAN)).unwrap_err();
            assert!(matches!(&error, Error::Value { name, index, .. } if name == "f" && index == &[101, 7]), "{error}");
            let mut guess = spoilt(f64::INFINITY);
            assert_refused(solver.solve_into(1.0, &mut guess), "the first guess is inf at index [101, 7]");
            assert_eq!(guess, spoilt(f64::INFINITY));
            assert_refused(solver.update(&plate().c(spoilt(f64::NAN))), "c is NaN");
            let singular = Boundary::dirichlet(Field::expression("where(x > 0.99, 1/0, 5)").unwrap());
            assert_refused(solver.update_values(&plate().boundary(Side::YLower, singular)), "value on y_lower is inf");
            let misshapen = if world.rank() == 1 { ArrayD::zeros(vec![3]) } else { spoilt(1.0) };
            assert_refused(solver.solve(&misshapen), "f has shape [3] on rank 1, which must give [");
            assert_eq!(solver.solve(1.0).unwrap().u, expected);
        }
    });
}

#[test]
fn ranks_that_disagree_or_leave_gaps_are_refused() {
    on_ranks(&[3], |world| {
        let (rank, own) = (world.rank() as usize, mpi::split(world, &plate()).unwrap());
        let new = |own: &[_], problem: Problem, options: Options| mpi::Solver::new(world, own, &problem, &options);
        let periodic = if rank == 2 { plate().boundary(Side::Y, Boundary::periodic()) } else { plate() };
        assert_refused(new(&own, periodic, cpu()), "the kind of each side: must be the same");
        assert_refused(new(&own, Problem::new(Grid::new([120, 90 + rank])), cpu()), "the grid: must be the same");
        assert_refused(new(&own, plate(), cpu().max_iterations(50 + rank)), "the options");
        assert_refused(new(&[39 * rank..39 * rank + 42, 0..90], plate(), cpu()), "ranks 0 and 1 overlap");
        assert_refused(new(&[40 * rank..40 * rank + 39, 0..90], plate(), cpu()), "they cover 10530");
        assert_refused(
            new(&[60 * rank..60 * rank + 60, 0..90], plate(), cpu()),
            "the box of rank 2: [120..180, 0..90]",
        );

        assert_refused(new(&own, if rank == 1 { plate().b([1.0, 0.0]) } else { plate() }, cpu()), "there is a b");
        let upstream_is_open = plate().b([1e4, 0.0]).boundary(Side::All, Boundary::neumann(0.0));
        let upstream_is_open = upstream_is_open.boundary(Side::XUpper, Boundary::dirichlet(1.0));
        let alone = vcycle::Solver::new(&upstream_is_open, &cpu()).unwrap_err().to_string();
        assert!(alone.contains("leaves u undetermined"));
        assert_refused(new(&own, upstream_is_open, cpu()), &alone);

        assert_refused(new(&own, plate(), cpu().method(Method::Monotone)), "method = \"monotone\"");
        assert_refused(new(&own, plate(), cpu().coarsening(Coarsening::Algebraic)), "coarsening = \"algebraic\"");
        assert_refused(new(&own, plate(), cpu().max_levels(1)), "max_levels = 1");
    });
}

#[test]
fn an_unbalanced_pore_and_a_solve_that_fails_are_reported_everywhere() {
    on_ranks(&[4], |world| {
        let view = View::random(world, &SHAPE, &mut Rng::with_seed(6)).unwrap();
        let walled = plate().k(view.array(|index| f64::from(index[0].abs_diff(110).max(index[1].abs_diff(80)) != 3)));
        let mut solver = mpi::Solver::new(world, &view.own, &walled, &cpu()).unwrap();
        assert_refused(solver.solve(1.0), "the closed region containing index [108, 78]");

        let explosive = plate().g(Reaction::expression("-50 * exp(u)").unwrap());
        let result = mpi::Solver::new(world, &view.own, &explosive, &cpu()).unwrap().solve(0.0);
        let Err(Error::NotConverged(last)) = result else { panic!("Bratu's problem has no solution here") };
        assert!(last.report.stop != Stop::Tolerance && last.u.shape() == solver.shape());
    });
}

#[test]
fn a_rank_without_memory_or_with_a_panic_stops_the_others() {
    on_ranks(&[3], |world| {
        // The last rank is given almost all of a grid that no machine here can hold.
        let rank = world.rank() as usize;
        let (huge, rows) = (Problem::new(Grid::new([40_000, 45_000]).layout(Layout::Cell)), [0..1, 1..2, 2..40_000]);
        let rough = huge.g(Reaction::expression("u^3").unwrap()).lower(0.0).k(Field::expression("1 + x").unwrap());
        let result = mpi::Solver::new(world, &[rows[rank].clone(), 0..45_000], &rough, &cpu());
        assert!(matches!(result, Err(Error::TooLarge { .. })), "{result:?}");

        let mut solver = mpi::Solver::new(world, &mpi::split(world, &plate()).unwrap(), &plate(), &cpu()).unwrap();
        let f = Field::function(|_| if rank == 1 { std::panic::resume_unwind(Box::new(())) } else { 1.0 });
        match catch_unwind(AssertUnwindSafe(|| solver.solve(&f))) {
            Ok(result) => assert_refused(result, "rank 1 panicked"),
            Err(_) => assert_eq!(rank, 1),
        }
        assert!(solver.solve(1.0).unwrap().report.converged);
    });
}

#[test]
fn a_device_that_is_lost_on_one_rank_is_an_error_on_all() {
    on_ranks(&[3], |world| {
        let instance = wgpu::Instance::default();
        let adapter = pollster::block_on(instance.request_adapter(&Default::default())).unwrap();
        let (device, queue) = pollster::block_on(adapter.request_device(&Default::default())).unwrap();
        let (gpu, own) = (Gpu::new(device, queue), mpi::split(world, &plate()).unwrap());
        let mut solver = mpi::Solver::new(world, &own, &plate(), &Options::new().gpu(&gpu)).unwrap();
        solver.solve(1.0).unwrap();
        if world.rank() == 2 {
            gpu.device().destroy();
        }
        for _ in 0..2 {
            assert!(matches!(solver.solve(1.0), Err(Error::Device { .. })));
        }
        assert!(matches!(solver.update(&plate()), Err(Error::Device { .. })));
    });
}

#[test]
fn tolerances_change_on_all_ranks_or_on_none() {
    on_ranks(&[3], |world| {
        let own = mpi::split(world, &plate()).unwrap();
        let mut solver = mpi::Solver::new(world, &own, &plate(), &cpu()).unwrap();
        assert_refused(solver.set_tolerance(1e-3 * f64::from(world.rank())), "must be the same on every rank");
        assert_refused(solver.set_absolute_tolerance(-1.0), "absolute_tolerance");
        assert_eq!(solver.set_tolerance(1e-11).unwrap(), 1e-8);
        assert!(solver.solve(1.0).unwrap().report.residual <= 1e-11);
        assert_eq!(solver.set_absolute_tolerance(1e-4).unwrap(), 0.0);
        // With f = 1, the relative residual is its root mean square over all ranks.
        let report = solver.solve(1.0).unwrap().report;
        assert_eq!(report.stop, Stop::AbsoluteTolerance);
        assert_eq!(report.history.iter().position(|&residual| residual <= 1e-4), Some(report.iterations));
    });
}

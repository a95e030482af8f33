//! What ranks owe each other whatever the problem: empty boxes, calls in step, messages and the thread level.

use vcycle::mpi::rsmpi::Threading;
use vcycle::mpi::rsmpi::traits::Communicator;
use vcycle::ndarray::ArrayD;
use vcycle::{Boundary, Error, Field, Grid, Problem, Side, mpi};

use crate::failures::{assert_refused, plate};
use crate::view::{Scene, View, assert_close, compare};
use crate::{cpu, on_ranks, on_ranks_with};

#[test]
fn ranks_without_points_get_the_same_reports_and_errors() {
    on_ranks(&[5], |world| {
        let (rank, shape) = (world.rank() as usize, vec![120, 90]);
        for cuts in [[0, 0, 47, 47, 120, 120], [0, 0, 0, 0, 120, 120], [0, 30, 30, 61, 61, 120]] {
            let view = View { shape: shape.clone(), own: vec![cuts[rank]..cuts[rank + 1], 0..90] };
            let scene: Scene = &|view| (plate().k(view.grains(5, 1) + 0.001), view.grains(3, 2).into());
            let [shared, alone] = compare(world, &view, scene, &cpu(), "empty boxes");
            assert!(shared.iterations.abs_diff(alone.iterations) <= 2 && shared.residual <= 1e-8, "{shared}");
            assert_eq!((shared.history.len(), shared.stop), (shared.iterations + 1, alone.stop));

            let mut solver = mpi::Solver::new(world, &view.own, &plate(), &cpu().max_iterations(2)).unwrap();
            let mut u = ArrayD::zeros(solver.shape());
            assert!(matches!(solver.solve_into(1.0, &mut u), Err(Error::NotConverged(_))));
            let owner = cuts.iter().rposition(|&cut| cut == 0).unwrap();
            assert_refused(solver.solve(ArrayD::zeros(vec![7])), &format!("on rank {owner}, which must give"));
            assert_refused(solver.update(&plate().c(f64::NAN)), "c is NaN");
            solver.set_tolerance(0.1).unwrap();
            solver.update(&plate().c(1.0)).unwrap();
            assert!(solver.solve_into(1.0, &mut u).unwrap().converged);
        }
        assert_refused(mpi::Solver::new(world, &[0..0, 0..90], &plate(), &cpu()), "all empty");
        let own = if rank < 3 { [0..0, 0..0] } else { [0..120, 0..90] };
        assert_refused(mpi::Solver::new(world, &own, &plate(), &cpu()), "ranks 3 and 4 overlap");
    });
}

#[test]
fn calls_out_of_step_fail_on_all_ranks() {
    on_ranks(&[3], |world| {
        let (rank, own) = (world.rank(), mpi::split(world, &plate()).unwrap());
        let new = || mpi::Solver::new(world, &own, &plate(), &cpu()).unwrap();
        let mut solver = new();
        let result = if rank == 1 { solver.update(&plate()) } else { solver.solve(1.0).map(drop) };
        assert_refused(result, "rank 1 called update, while rank 2 called solve");
        if rank == 0 {
            assert_refused(solver.solve(1.0), "out of step");
        }

        let mut solver = new();
        if rank == 2 {
            drop(solver);
        } else {
            assert_refused(solver.solve(1.0), "rank 2 freed the solver");
        }

        // Dropping waits for no other rank, and gives the communicator back.
        for _ in 0..20 {
            let mut pair = [new(), new()];
            pair.rotate_left(rank as usize % 2);
        }

        let mut solver = new();
        if rank == 0 {
            std::mem::forget(solver);
        } else {
            assert_refused(solver.solve(1.0), "rank 0 freed the solver or finalised MPI");
        }
    });
}

#[test]
fn each_of_many_sources_has_its_own_result() {
    on_ranks(&[3], |world| {
        let view = View { shape: vec![120, 90], own: mpi::split(world, &plate()).unwrap() };
        let sources = |view: &View| [Field::from(view.grains(4, 1)), f64::NAN.into(), 2.0.into()];
        let alone = vcycle::Solver::new(&plate(), &cpu()).unwrap().solve_many(sources(&View::whole(&view.shape)));
        let mut solver = mpi::Solver::new(world, &view.own, &plate(), &cpu()).unwrap();
        let unequal = solver.solve_many(vec![1.0; 1 + world.rank() as usize]);
        assert_eq!(unequal.len(), 1 + world.rank() as usize);
        unequal.into_iter().for_each(|result| assert_refused(result, "the number of sources"));
        let mut shared = solver.solve_many(sources(&view));
        for source in [0, 2] {
            let [shared, alone] = [&shared, &alone].map(|results| &results[source].as_ref().unwrap().u);
            assert_close(world, &view, [shared, alone], "a source");
        }
        assert_refused(shared.remove(1), "f is NaN");
    });
}

#[test]
fn a_message_of_more_than_two_gibibytes_arrives_whole() {
    on_ranks(&[2], |world| {
        // Zeros that are never written take no memory, so only a few bytes are marked.
        let len = (1 << 31) + 5;
        let marks = || (0..len).step_by(100_000_007).chain([len - 1]).zip(1..);
        let mut bytes = vec![0; if world.rank() == 0 { len } else { 0 }];
        marks().filter(|_| world.rank() == 0).for_each(|(at, mark)| bytes[at] = mark);
        let received = mpi::pass_on(world, bytes).unwrap();
        assert_eq!(received.len(), if world.rank() == 0 { 0 } else { len });
        assert!(world.rank() == 0 || marks().all(|(at, mark)| received[at] == mark));
    });
}

#[test]
#[cfg(target_os = "linux")]
fn no_thread_starts_if_the_thread_level_allows_none() {
    on_ranks_with(Threading::Single, &[2], |world| {
        let (problem, threads) =
            (Problem::new(Grid::new([400, 300])), || std::fs::read_dir("/proc/self/task").unwrap().count());
        let (own, before) = (mpi::split(world, &problem).unwrap(), threads());
        let mut solver = mpi::Solver::new(world, &own, &problem, &cpu().threads(2)).unwrap();
        let notes = solver.solve(1.0).unwrap().report.notes;
        assert_eq!(threads(), before);
        assert!(notes.concat().contains("MPI_THREAD_FUNNELED"));
    });
}

/// The model of docs/mpi.md, for boxes of 64³ points with seven neighbours. They share two levels, and hand the third over.
#[test]
fn an_iteration_sends_what_the_model_says() {
    on_ranks(&[8], |world| {
        let problem = Problem::new(Grid::new([128; 3])).boundary(Side::All, Boundary::periodic());
        let own = [0, 1, 2].map(|bit| 64 * (world.rank() as usize >> bit & 1)).map(|start| start..start + 64);
        let f = Field::expression("sin(2*pi*x)").unwrap();
        let sent_in = |iterations: usize| {
            let options = cpu().tolerance(1e-14).max_iterations(iterations);
            let mut solver = mpi::Solver::new(world, &own, &problem, &options).unwrap();
            assert!(matches!(solver.solve(&f), Err(Error::NotConverged(_))));
            let text = solver.to_string();
            Vec::from_iter(text.rsplit(" sent ").next().unwrap().split(' ').flat_map(str::parse::<f64>))
        };
        let [fewer, more] = [2, 3].map(sent_in);
        let [messages, bytes] = [0, 1].map(|count| more[count] - fewer[count]);
        let halo = |side: f64, depth: f64| (side + 2.0 * depth).powi(3) - side.powi(3);
        let values = 3.0 * halo(64.0, 6.0) + 2.0 * halo(32.0, 6.0) + halo(32.0, 3.0) + 16_f64.powi(3);
        // An odd rank is a leaf of the tree of reductions, and holds no gathered level.
        if world.rank() % 2 == 1 {
            eprintln!("{messages} messages with {bytes} bytes, for {}", 4.0 * values);
            let reductions = messages - (2.0 * 3.0 * 7.0 + 1.0);
            assert!((1.0..=3.0).contains(&reductions) && (bytes / (4.0 * values) - 1.0).abs() < 0.25);
        }
    });
}

//! Tests that watch or limit the whole process's memory, and so run alone and in turn.

mod counting;

use counting::measure;
use vcycle::ndarray::Array2;
use vcycle::{Backend, Boundary, Field, Grid, Layout, Options, Problem, Side, Solver};

fn closed_box(n: usize, step: i32) -> Problem<'static> {
    let solid = Field::function(move |[x, y, _]| f64::from((x - 0.2 - 0.006 * f64::from(step)).hypot(y - 0.5) > 0.12));
    Problem::new(Grid::new([n, n]).layout(Layout::Cell)).k(solid).boundary(Side::All, Boundary::neumann(0.0))
}

fn repeated_work_allocates_no_grid_and_leaks_nothing() {
    let options = Options::new().backend(Backend::Cpu).remove_imbalance(true).threads(1);
    let source = |step: i32| Field::function(move |[x, y, _]| (x + 0.001 * f64::from(step) * y).sin());
    let (mut solver, mut u) = (Solver::new(&closed_box(200, 0), &options).unwrap(), Array2::zeros((200, 200)));
    let mut moves = |steps: std::ops::Range<i32>, solver: &mut Solver| {
        for step in steps {
            solver.update(&closed_box(200, step)).unwrap();
            solver.solve_into(source(step), &mut u).unwrap();
        }
    };
    moves(0..5, &mut solver);
    assert!(measure(|| moves(5..105, &mut solver)).1 < 40_000);
    assert!(measure(|| solver.solve_into(source(0), &mut u).unwrap()).2 < 40_000);

    let (mut solver, mut u) = (Solver::new(&closed_box(16, 0), &options).unwrap(), Array2::zeros((16, 16)));
    let mut solves =
        |steps: std::ops::Range<i32>| steps.for_each(|step| drop(solver.solve_into(source(step), &mut u).unwrap()));
    solves(0..10);
    assert!(measure(|| solves(10..10_010)).1 < 2_000);
}

/// Drops that move, with insulating or conducting space between them.
fn an_update_allocates_nothing_of_the_size_of_the_grid() {
    let n = 600;
    for between in [0.0, 1e-4] {
        let [first, second] = [0.0, 0.3].map(|shift: f64| {
            let is_drop = |(i, j): (usize, usize)| (0.05 * i as f64 + shift).sin() * (0.07 * j as f64).cos() > -0.2;
            Array2::from_shape_fn((n, n), |index| if is_drop(index) { 1.0 } else { between })
        });
        let problem = |k| Problem::new(Grid::new([n, n]).layout(Layout::Cell)).k(k);
        let mut solver = Solver::new(&problem(&first), &Options::new().backend(Backend::Cpu)).unwrap();
        solver.update(&problem(&second)).unwrap();
        let peak = measure(|| solver.update(&problem(&first)).unwrap()).2;
        assert!(peak < n * n, "{peak} bytes");
    }
}

/// A software adapter's memory is the process's, so a cap on that exhausts the device.
#[cfg(target_os = "linux")]
fn exhausted_device_memory_is_an_error() {
    let gpu = vcycle::interop::Gpu::open().expect("no GPU adapter: scripts/test installs the software ones");
    let options = Options::new().gpu(&gpu);
    vcycle::solve(&Problem::new(Grid::new([20; 3])), 1.0, &options).unwrap();
    let problem = Problem::new(Grid::new([240; 3]));
    let (mut solver, mut u) = (Solver::new(&problem, &options).unwrap(), problem.sample(1.0).unwrap());
    let pages: u64 = std::fs::read_to_string("/proc/self/statm").unwrap().split(' ').next().unwrap().parse().unwrap();
    // SAFETY: the call only reads the limit that it is given.
    let cap = |bytes| {
        assert_eq!(
            unsafe {
                libc::setrlimit(libc::RLIMIT_AS, &libc::rlimit { rlim_cur: bytes, rlim_max: libc::RLIM_INFINITY })
            },
            0
        )
    };
    // Room for the host's copy of u, and no more.
    cap(4096 * pages + 10 * u.len() as u64);
    let result = solver.solve_into(1.0, &mut u);
    cap(libc::RLIM_INFINITY);
    assert!(matches!(result, Err(vcycle::Error::Device { .. })), "{result:?}");
    assert!(u.iter().all(|&value| value == 1.0));
    assert!(
        Solver::new(&problem, &Options::new().backend(Backend::Cpu))
            .unwrap()
            .solve_into(1.0, &mut u)
            .unwrap()
            .converged
    );
}

#[test]
fn memory_is_reused_and_running_out_is_survived() {
    repeated_work_allocates_no_grid_and_leaks_nothing();
    an_update_allocates_nothing_of_the_size_of_the_grid();
    #[cfg(target_os = "linux")]
    exhausted_device_memory_is_an_error();
}

//! Holds a GPU against the CPU, on small problems that between them use each family of kernels.

use std::fmt;

use ndarray::ArrayD;

use super::{DeviceArray, DeviceSolver, DeviceStatus, Gpu, Tuning};
use crate::problem::{
    Backend, Boundary, Coarsening, Field, Grid, Layout, Options, Problem, Reaction, Result, Side, Solution,
};
use crate::solver::Solver;

/// Each problem is solved this many times. Threads that race would not give the same bits every time.
const REPEATS: usize = 3;
const TOLERANCE: f64 = 1e-10;
/// The answers may differ by this share of their size, and the GPU may take this many more iterations. It may take
/// fewer, as its Newton's method takes a step after every cycle.
const SAME_ANSWER: f64 = 1e-7;
const MORE_ITERATIONS: usize = 2;

/// What [`check`] found. It prints as a text for a bug report.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Check {
    /// The name of the adapter, and its graphics interface.
    pub adapter: String,
    /// The name and the version of its driver.
    pub driver: String,
    /// The name of each problem, with what went wrong if anything did.
    pub problems: Vec<(String, Option<String>)>,
}

impl Check {
    /// Whether the GPU agreed with the CPU on every problem.
    pub fn passed(&self) -> bool {
        self.problems.iter().all(|(_, fault)| fault.is_none())
    }
}

impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "vcycle   {}\nadapter  {}\ndriver   {}", env!("CARGO_PKG_VERSION"), self.adapter, self.driver)?;
        for (name, fault) in &self.problems {
            writeln!(f, "  {name:<38}{}", fault.as_ref().map_or("agrees".into(), |fault| format!("FAILS: {fault}")))?;
        }
        write!(f, "verdict  the GPU {} with the CPU", if self.passed() { "agrees" } else { "does NOT agree" })
    }
}

struct Case {
    name: &'static str,
    problem: Problem<'static>,
    options: Options,
    tuning: Tuning,
}

fn cases() -> Result<Vec<Case>> {
    let bubbles = |dimensions: usize| {
        let wave =
            move |position: [f64; 3]| position[..dimensions].iter().map(|x| (19.0 * x + 1.0).sin()).product::<f64>();
        Field::function(move |position| if wave(position) > 0.2 { 1.0 + position[0] } else { 1e-3 })
    };
    let (square, cube) = (Problem::new(Grid::new([150, 131])), Problem::new(Grid::new([34, 29, 40])));
    let tank = |cells: &[usize]| Problem::new(Grid::new(cells).layout(Layout::Cell)).k(bubbles(cells.len()));
    let closed =
        tank(&[37, 40, 34]).boundary(Side::All, Boundary::neumann(0.0)).boundary(Side::X, Boundary::periodic());
    let small = Problem::new(Grid::new([48, 41]));
    // The CPU's default has a third sweep in 3D, so the sweeps are named wherever the levels are geometric.
    let (usual, geometric) = (Options::new(), Options::new().sweeps([2, 2]));
    let cases = [
        ("Poisson in 2D, by tiles", square.clone(), geometric.clone(), Tuning::Hardware),
        ("Poisson in 3D, by wavefronts", cube, geometric.clone(), Tuning::Hardware),
        ("a smooth k, by plain kernels", square.k(Field::expression("2 + sin(5 * x * y)")?), geometric, Tuning::Plain),
        ("bubbles in 2D, aggregated there", tank(&[141, 120]), usual.clone(), Tuning::Hardware),
        ("bubbles in a closed box in 3D", closed, usual.clone(), Tuning::Hardware),
        (
            "a flow, on Ruge-Stüben levels",
            small.clone().b([300.0, -100.0]),
            usual.clone().coarsening(Coarsening::Algebraic),
            Tuning::Hardware,
        ),
        (
            "a reaction, by Newton's method",
            small.clone().g(Reaction::expression("20 * sinh(u)")?),
            Options::new().sweeps([2, 2]),
            Tuning::Hardware,
        ),
        (
            "a reaction on an obstacle, by FAS",
            small.g(Reaction::expression("20 * sinh(u)")?).upper(0.004),
            usual,
            Tuning::Hardware,
        ),
    ];
    Ok(cases.into_iter().map(|(name, problem, options, tuning)| Case { name, problem, options, tuning }).collect())
}

fn difference(u: &ArrayD<f64>, expected: &ArrayD<f64>) -> Option<String> {
    let largest = |values: &ArrayD<f64>| values.iter().map(|value| value.abs()).max_by(f64::total_cmp).unwrap_or(0.0);
    let gap = largest(&(u - expected)) / largest(expected);
    (!gap.le(&SAME_ANSWER)).then(|| format!("the answer is off by {gap:.1e} of its size"))
}

/// Says how the GPU differs from the CPU on one problem, if it does.
fn compare(gpu: &Gpu, Case { problem, options, tuning, .. }: &Case) -> Result<Option<String>> {
    let (options, f) = (
        options.clone().tolerance(TOLERANCE).remove_imbalance(true),
        Field::expression("cos(7 * x * y) + sin(90 * x)")?,
    );
    let expected = Solver::new(problem, &options.clone().backend(Backend::Cpu))?.solve(f.clone())?;
    let mut solver = Solver::new(problem, &options.gpu(&gpu.clone().tuning(*tuning)))?;
    let Solution { u, report } = solver.solve(f.clone())?;
    if let Some(fault) = difference(&u, &expected.u) {
        return Ok(Some(fault));
    } else if report.iterations > expected.report.iterations + MORE_ITERATIONS {
        return Ok(Some(format!(
            "{} iterations, where the CPU takes {}",
            report.iterations, expected.report.iterations
        )));
    } else if let Some(note) =
        report.notes.iter().find(|note| !expected.report.notes.contains(note) && !note.starts_with("changed to"))
    {
        return Ok(Some(note.clone()));
    }
    for repeat in 2..=REPEATS {
        solver.update(problem)?;
        if solver.solve(f.clone())?.u != u {
            return Ok(Some(format!("run {repeat} gave other bits than the first")));
        }
    }
    Ok(None)
}

/// The same for a time step that is recorded into an encoder, in a closed box with a solid in it.
fn compare_in_buffers(gpu: &Gpu) -> Result<Option<String>> {
    const CELLS: [usize; 2] = [60, 52];
    let tank = Problem::new(Grid::new(CELLS).layout(Layout::Cell)).boundary(Side::All, Boundary::neumann(0.0));
    let k = [[1, 0], [0, 1]].map(|[a, b]| {
        let k_at = |(i, j): (usize, usize)| {
            f64::from(i.abs_diff(20).max(j.abs_diff(30)) > 6) * (1 + (i / 7 + j / 5) % 9) as f64
        };
        ndarray::Array2::from_shape_fn((CELLS[0] + a, CELLS[1] + b), k_at)
    });
    let (options, f) =
        (Options::new().tolerance(TOLERANCE).remove_imbalance(true), tank.sample(Field::expression("x * y")?)?);
    let expected = Solver::new(&tank.clone().k_on_faces(&k), &options.clone().backend(Backend::Cpu))?.solve(&f)?;
    let mut solver = DeviceSolver::new(&tank, &options.gpu(gpu))?;
    let send = |values: &mut dyn Iterator<Item = &f64>| gpu.buffer_of(&Vec::from_iter(values.copied()));
    let (k, source) = ([send(&mut k[0].iter())?, send(&mut k[1].iter())?], send(&mut f.iter())?);
    let mut first = None;
    for repeat in 1..=REPEATS {
        let (mut values, mut status) = (vec![0.0; f.len()], [DeviceStatus::default()]);
        let (u, verdict) = (gpu.buffer_of(&values)?, gpu.buffer_of(&status)?);
        gpu.submit(|encoder| {
            let cycles = expected.report.iterations + MORE_ITERATIONS;
            solver.record_update_on_faces(encoder, &k.each_ref().map(DeviceArray::f64), None)?;
            solver.record_checked_cycles(encoder, DeviceArray::f64(&source), DeviceArray::f64(&u), cycles, &verdict)
        })?;
        gpu.read(&u, &mut values).and_then(|()| gpu.read(&verdict, &mut status))?;
        let u = ArrayD::from_shape_vec(f.shape(), values).expect("the shapes agree");
        if status[0].flags != DeviceStatus::CONVERGED {
            return Ok(Some(format!("the cycles ended with {:?}", status[0])));
        } else if *first.get_or_insert(u.clone()) != u {
            return Ok(Some(format!("run {repeat} gave other bits than the first")));
        }
    }
    Ok(first.and_then(|u| difference(&u, &expected.u)))
}

/// Solves a set of small problems several times on a GPU, and compares them with the CPU's. Most of its time goes to compiling.
pub fn check(gpu: &Gpu) -> Check {
    let info = gpu.device().adapter_info();
    let cases = cases().expect("the expressions are valid");
    let outcomes = cases.iter().map(|case| (case.name, compare(gpu, case)));
    let outcomes = outcomes.chain([("cut cells, recorded on buffers", compare_in_buffers(gpu))]);
    let problems = outcomes
        .map(|(name, outcome)| (name.into(), outcome.unwrap_or_else(|error| Some(error.to_string()))))
        .collect();
    Check { adapter: gpu.name(), driver: format!("{} {}", info.driver, info.driver_info).trim().into(), problems }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gpu::tests::{fresh, take_turn};

    #[test]
    fn a_wrong_kernel_is_found_although_the_solve_still_converges() {
        let (_turn, case) = (take_turn(), cases().unwrap().swap_remove(3));
        assert_eq!(compare(&fresh(), &case).unwrap(), None);
        let gpu = fresh();
        gpu.context.staged.miscompile(
            "batch.count = insert(lane, batch.count, Link(other, weight))",
            "batch.count = insert(lane, batch.count, Link(other, 2.0 * weight))",
        );
        assert!(compare(&gpu, &case).unwrap().is_some_and(|fault| fault.contains("iterations")));
    }
}

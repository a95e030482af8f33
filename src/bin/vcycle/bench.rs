//! `vcycle bench`: what a GPU achieves, for whole solves, for time steps on a real material, and for each kernel.

use std::time::Instant;

use vcycle::interop::wgpu::util::{BufferInitDescriptor, DeviceExt};
use vcycle::interop::{DeviceArray, DeviceSolver, Gpu, Tuning, wgpu};
use vcycle::kernels::{Kernel, Kernels};
use vcycle::ndarray::ArrayD;
use vcycle::{Backend, Boundary, Field, Grid, Layout, Options, Problem, Reaction, Report, Side, Solver};

use crate::{Outcome, say};

#[derive(clap::Args)]
pub struct Arguments {
    /// Cells along each side of the 2D grid
    #[arg(long, default_value_t = 2048, value_name = "N")]
    square: usize,
    /// Cells along each side of the 3D grid
    #[arg(long, default_value_t = 128, value_name = "N")]
    cube: usize,
}

/// Noise between −1/2 and 1/2 that depends only on the position.
fn noise(position: [f64; 3]) -> f64 {
    use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
    BuildHasherDefault::<DefaultHasher>::default().hash_one(position.map(f64::to_bits)) as f64 / u64::MAX as f64 - 0.5
}

/// Doubles the repeats until the wait at the end no longer counts.
fn seconds_per_run(kernels: &mut Kernels, kernel: Kernel) -> Outcome<f64> {
    kernels.run(kernel, 2)?;
    let mut repeats = 2;
    loop {
        let started = Instant::now();
        kernels.run(kernel, repeats)?;
        if started.elapsed().as_secs_f64() > 0.2 {
            return Ok(started.elapsed().as_secs_f64() / repeats as f64);
        }
        repeats *= 2;
    }
}

fn solves(problem: &Problem, f: &Field, gpu: &Gpu) -> Outcome {
    say(
        "| Solve to 1e-8, set-up included | Seconds | Million unknowns/s | Cycles | Dispatches | Waits | Bus bytes per point | Device bytes per unknown |\n|---|--:|--:|--:|--:|--:|--:|--:|",
    );
    let tunings = [Tuning::Hardware, Tuning::Plain]
        .map(|tuning| (format!("GPU, {tuning:?} kernels"), Options::new().gpu(&gpu.clone().tuning(tuning))));
    for (name, options) in tunings.into_iter().chain([("CPU".into(), Options::new().backend(Backend::Cpu))]) {
        let solutions = (0..3).map(|_| Solver::new(problem, &options)?.solve(f)).collect::<Result<Vec<_>, _>>()?;
        let seconds = solutions
            .iter()
            .map(|solution| solution.report.setup_seconds + solution.report.solve_seconds)
            .fold(f64::MAX, f64::min);
        let (report, points) = (&solutions[0].report, solutions[0].u.len() as f64);
        let counters = report.counters.map_or("| | |".into(), |c| {
            let (bus, stored) =
                ((c.bytes_up + c.bytes_down) as f64 / points, c.device_bytes as f64 / report.unknowns as f64);
            format!("{} | {} | {bus:.2} | {stored:.1}", c.dispatches, c.waits)
        });
        say(format!(
            "| {name} | {seconds:.4} | {:.1} | {} | {counters} |",
            1e-6 * report.unknowns as f64 / seconds,
            report.iterations
        ));
    }
    Ok(())
}

/// The k of the pressure equation for 1/density, with a lattice of bubbles that has risen by `height`.
fn bubbles(dimensions: usize, height: f64) -> Field<'static> {
    const BUBBLES_PER_SIDE: f64 = 5.3;
    Field::function(move |[x, y, z]| {
        let offsets = [x, y - height, z].map(|along| (BUBBLES_PER_SIDE * along).rem_euclid(1.0) - 0.5);
        let is_air = offsets[..dimensions].iter().map(|offset| offset * offset).sum::<f64>() < 0.09;
        if is_air { 1.0 } else { 1e-3 }
    })
}

/// The reports of all but the first of some time steps whose arrays are already on the device.
fn steps_in_buffers(tank: &Problem, ks: &[ArrayD<f64>], f: &ArrayD<f64>, gpu: &Gpu) -> Outcome<Vec<Report>> {
    let buffer = |values: &ArrayD<f64>| {
        let contents = &values.iter().flat_map(|value| value.to_le_bytes()).collect::<Vec<_>>();
        gpu.device().create_buffer_init(&BufferInitDescriptor {
            label: None,
            contents,
            usage: wgpu::BufferUsages::STORAGE,
        })
    };
    let mut solver = DeviceSolver::new(tank, &Options::new().gpu(gpu).max_iterations(500))?;
    let (u, f, mut reports) = (buffer(&(f * 0.0)), buffer(f), Vec::new());
    for k in ks.iter().map(buffer) {
        let (started, mut encoder) = (Instant::now(), gpu.device().create_command_encoder(&Default::default()));
        solver.record_update(&mut encoder, DeviceArray::f64(&k), None)?;
        gpu.queue().submit([encoder.finish()]);
        let mut report = solver.solve(DeviceArray::f64(&f), DeviceArray::f64(&u))?;
        report.setup_seconds = started.elapsed().as_secs_f64() - report.solve_seconds;
        reports.push(report);
    }
    Ok(reports.split_off(1))
}

/// Each step gives the solver a new k, and solves from the last answer.
fn time_steps(cells: &[usize], gpu: &Gpu) -> Outcome {
    const STEPS: usize = 3;
    say("| Per time step | Seconds | Of which the update | Cycles | Dispatches | Waits | Bus bytes per point |");
    say("|---|--:|--:|--:|--:|--:|--:|");
    let tank = Problem::new(Grid::new(cells).layout(Layout::Cell))
        .boundary(Side::All, Boundary::neumann(0.0))
        .boundary(Side::YUpper, Boundary::dirichlet(0.0));
    let f = tank.sample(Field::function(noise))?;
    let k = |step: usize| tank.sample(bubbles(cells.len(), 0.5 * step as f64 / cells[1] as f64));
    let ks = (0..=STEPS).map(k).collect::<Result<Vec<_>, _>>()?;
    let problems: Vec<_> = ks.iter().map(|k| tank.clone().k(k)).collect();
    let row = |name: &str, reports: Vec<Report>| {
        let seconds = |report: &Report| report.setup_seconds + report.solve_seconds;
        let Some(report) = reports.into_iter().min_by(|a, b| seconds(a).total_cmp(&seconds(b))) else { return };
        let counters = report.counters.map_or("| |".into(), |c| {
            format!("{} | {} | {:.2}", c.dispatches, c.waits, (c.bytes_up + c.bytes_down) as f64 / f.len() as f64)
        });
        say(format!(
            "| {name} | {:.4} | {:.4} | {} | {counters} |",
            seconds(&report),
            report.setup_seconds,
            report.iterations
        ));
    };
    row("GPU, from its own buffers", steps_in_buffers(&tank, &ks, &f, gpu)?);
    for (name, options) in
        [("GPU, from host arrays", Options::new().gpu(gpu)), ("CPU", Options::new().backend(Backend::Cpu))]
    {
        let mut solver = Solver::new(&problems[0], &options)?;
        let mut u = solver.solve(&f)?.u;
        let mut reports = Vec::new();
        for problem in &problems[1..] {
            solver.update(problem)?;
            reports.push(solver.solve_into(&f, &mut u)?);
        }
        row(name, reports);
    }
    Ok(())
}

pub fn run(arguments: &Arguments) -> Outcome {
    let gpu = Gpu::open()?;
    let info = gpu.device().adapter_info();
    let caveat = if info.device_type == wgpu::DeviceType::Cpu {
        ", a software adapter: these are not a GPU's times"
    } else {
        ""
    };
    say(format!("Adapter: {} ({}){caveat}", info.name, info.backend));
    for cells in [vec![arguments.square; 2], vec![arguments.cube; 3]] {
        let problem = Problem::new(Grid::new(&cells));
        let f = problem.sample(Field::function(noise))?;
        let (points, f) = (f.len() as f64, Field::from(f));
        say(format!("\nPoisson on {cells:?} cells\n"));
        solves(&problem, &f, &gpu)?;
        say("\nWith g = 100 sinh(u) and f = 1000\n");
        solves(&problem.clone().g(Reaction::expression("100 * sinh(u)")?), &Field::from(1e3), &gpu)?;
        say("\n| Kernel | ms | Least bytes per point | GB/s | Share of copy |\n|---|--:|--:|--:|--:|");
        let (mut kernels, mut copy) = (Kernels::new(&problem, &Options::new().gpu(&gpu), &f, &f)?, None);
        for kernel in Kernel::PASSES {
            let (seconds, bytes) = (seconds_per_run(&mut kernels, kernel)?, kernel.least_bytes(cells.len()));
            let rate = 1e-9 * bytes * points / seconds;
            say(format!(
                "| {kernel:?} | {:.3} | {bytes} | {rate:.1} | {:.0}% |",
                1e3 * seconds,
                100.0 * rate / *copy.get_or_insert(rate)
            ));
        }
        say(format!("\nRising bubbles on {cells:?} cells\n"));
        time_steps(&cells, &gpu)?;
    }
    Ok(())
}

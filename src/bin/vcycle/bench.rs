//! `vcycle bench`: what a GPU achieves, for whole solves, for time steps on a real material, and for each kernel.

use std::collections::BTreeMap;
use std::time::Instant;

use vcycle::interop::wgpu::util::{BufferInitDescriptor, DeviceExt};
use vcycle::interop::{DeviceArray, DeviceSolver, Gpu, Tuning, wgpu};
use vcycle::kernels::{Kernel, KernelCost, Kernels, finish_profile, start_profile};
use vcycle::ndarray::ArrayD;
use vcycle::{Backend, Boundary, Field, Grid, Layout, Options, Problem, Reaction, Report, Side, Solver};

use crate::{Outcome, say};

/// The seconds that the model of a discrete GPU takes for a byte, a dispatch, a serial wait for memory and a wait of the host.
const BYTE: f64 = 1.0 / 400e9;
const DISPATCH: f64 = 5e-6;
const SERIAL_WAIT: f64 = 150e-9;
const HOST_WAIT: f64 = 50e-6;
/// Each solve is run this often.
const RUNS: usize = 4;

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

fn modelled_seconds(cost: &KernelCost) -> f64 {
    BYTE * cost.bytes as f64 + DISPATCH * cost.dispatches as f64 + SERIAL_WAIT * cost.serial_waits as f64
}

/// The quickest of some solves, and the kernels of one more. Timing those slows a solve down.
struct Measurement {
    report: Report,
    kernels: BTreeMap<String, KernelCost>,
}

impl Measurement {
    /// `solve` is told the number of its run. Run 0 compiles the kernels, and does not count.
    fn of(gpu: &Gpu, mut solve: impl FnMut(usize) -> Outcome<Report>) -> Outcome<Self> {
        solve(0)?;
        start_profile(gpu);
        let mut report = solve(1)?;
        let kernels = finish_profile(gpu)?;
        let times = (2..RUNS).map(|run| solve(run).map(|report| [report.setup_seconds, report.solve_seconds]));
        let quickest =
            times.collect::<Outcome<Vec<_>>>()?.into_iter().min_by(|a, b| (a[0] + a[1]).total_cmp(&(b[0] + b[1])));
        [report.setup_seconds, report.solve_seconds] = quickest.unwrap_or_default();
        Ok(Self { report, kernels })
    }

    fn print_heading(title: &str) {
        say(format!(
            "| {title} | Seconds | Of which set-up | Million unknowns/s | Cycles | Dispatches | Waits | Bus bytes per point | \
             Device bytes per point | Model: ms | Model: million cells/s |\n|---|{}",
            "--:|".repeat(10)
        ));
    }

    fn print_row(&self, name: &str, points: usize) {
        let Report { setup_seconds, solve_seconds, iterations, unknowns, counters, .. } = self.report;
        let (seconds, points) = (setup_seconds + solve_seconds, points as f64);
        let on_device = counters.map_or("| | | | |".into(), |c| {
            let model = self.kernels.values().map(modelled_seconds).sum::<f64>() + HOST_WAIT * c.waits as f64;
            let [bus, stored] = [c.bytes_up + c.bytes_down, c.device_bytes].map(|bytes| bytes as f64 / points);
            let (model, rate) = (1e3 * model, 1e-6 * points / model);
            format!("{} | {} | {bus:.2} | {stored:.1} | {model:.2} | {rate:.0}", c.dispatches, c.waits)
        });
        let rate = 1e-6 * unknowns as f64 / seconds;
        say(format!("| {name} | {seconds:.4} | {setup_seconds:.4} | {rate:.1} | {iterations} | {on_device} |"));
    }

    fn print_kernels(&self) {
        say(
            "\n| Kernel of the first row | Dispatches | MB | Most serial waits | Model: ms | Measured: ms |\n|---|--:|--:|--:|--:|--:|",
        );
        for (name, cost @ KernelCost { dispatches, bytes, most_serial_waits, seconds, .. }) in &self.kernels {
            let measured = seconds.map_or("no timestamps".into(), |seconds| format!("{:.3}", 1e3 * seconds));
            let (megabytes, model) = (1e-6 * *bytes as f64, 1e3 * modelled_seconds(cost));
            say(format!("| {name} | {dispatches} | {megabytes:.1} | {most_serial_waits} | {model:.3} | {measured} |"));
        }
    }
}

fn solves(problem: &Problem, f: &Field, gpu: &Gpu) -> Outcome {
    Measurement::print_heading("Solve to 1e-8, set-up included");
    let tunings = [Tuning::Hardware, Tuning::Plain]
        .map(|tuning| (format!("GPU, {tuning:?} kernels"), Options::new().gpu(&gpu.clone().tuning(tuning))));
    let mut first = None;
    for (name, options) in tunings.into_iter().chain([("CPU".into(), Options::new().backend(Backend::Cpu))]) {
        let measurement = Measurement::of(gpu, |_| Ok(Solver::new(problem, &options)?.solve(f)?.report))?;
        measurement.print_row(&name, problem.shape()?.iter().product());
        first.get_or_insert(measurement);
    }
    first.inspect(Measurement::print_kernels);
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

/// Time steps whose arrays are already on the device.
fn steps_in_buffers(tank: &Problem, ks: &[ArrayD<f64>], f: &ArrayD<f64>, gpu: &Gpu) -> Outcome<Measurement> {
    let buffer = |values: &ArrayD<f64>| {
        let contents = &values.iter().flat_map(|value| value.to_le_bytes()).collect::<Vec<_>>();
        gpu.device().create_buffer_init(&BufferInitDescriptor {
            label: None,
            contents,
            usage: wgpu::BufferUsages::STORAGE,
        })
    };
    let mut solver = DeviceSolver::new(tank, &Options::new().gpu(gpu).max_iterations(500))?;
    let (u, f) = (buffer(&(f * 0.0)), buffer(f));
    Measurement::of(gpu, |step| {
        let k = buffer(&ks[step]);
        let (started, mut encoder) = (Instant::now(), gpu.device().create_command_encoder(&Default::default()));
        solver.record_update(&mut encoder, DeviceArray::f64(&k), None)?;
        gpu.queue().submit([encoder.finish()]);
        let mut report = solver.solve(DeviceArray::f64(&f), DeviceArray::f64(&u))?;
        report.setup_seconds = started.elapsed().as_secs_f64() - report.solve_seconds;
        Ok(report)
    })
}

/// Each step gives the solver a new k, and solves from the last answer.
fn time_steps(cells: &[usize], gpu: &Gpu) -> Outcome {
    Measurement::print_heading("Per time step");
    let tank = Problem::new(Grid::new(cells).layout(Layout::Cell))
        .boundary(Side::All, Boundary::neumann(0.0))
        .boundary(Side::YUpper, Boundary::dirichlet(0.0));
    let f = tank.sample(Field::function(noise))?;
    let k = |step: usize| tank.sample(bubbles(cells.len(), 0.5 * step as f64 / cells[1] as f64));
    let ks = (0..RUNS).map(k).collect::<Result<Vec<_>, _>>()?;
    let problems: Vec<_> = ks.iter().map(|k| tank.clone().k(k)).collect();
    let in_buffers = steps_in_buffers(&tank, &ks, &f, gpu)?;
    in_buffers.print_row("GPU, from its own buffers", f.len());
    for (name, options) in
        [("GPU, from host arrays", Options::new().gpu(gpu)), ("CPU", Options::new().backend(Backend::Cpu))]
    {
        let (mut solver, mut u) = (Solver::new(&problems[0], &options)?, &f * 0.0);
        let step = |step: usize| Ok(solver.update(&problems[step]).and_then(|()| solver.solve_into(&f, &mut u))?);
        Measurement::of(gpu, step)?.print_row(name, f.len());
    }
    in_buffers.print_kernels();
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
    say(
        "The model is no measurement. It prices the counts at 400 GB/s, 5 µs a dispatch, 150 ns for each wait of a thread for \
         memory and 50 µs a wait of the host. It leaves out the bus, arithmetic and the host's own work.",
    );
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

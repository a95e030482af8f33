//! The tables of the manual: `cargo bench --bench tables -- [iterations] [nonlinear] [monotone] [collocation] [cpu]`.

#[path = "../../tests/heap/counting.rs"]
mod counting;
mod cpu;
#[path = "../../tests/suite/materials.rs"]
mod materials;
mod methods;

use std::time::Instant;

use vcycle::ndarray::ArrayD;
use vcycle::{Backend, Options, Problem};

fn on_cpu() -> Options {
    Options::new().backend(Backend::Cpu)
}

fn random_source(problem: &Problem) -> ArrayD<f64> {
    let mut rng = fastrand::Rng::with_seed(1);
    problem.sample(0.0).unwrap().mapv_into(|_| rng.f64() - 0.5)
}

fn seconds<R>(work: impl FnOnce() -> R) -> f64 {
    let started = Instant::now();
    std::hint::black_box(work());
    started.elapsed().as_secs_f64()
}

/// The least time of some runs, which is the one that other work disturbed least.
fn fastest<R>(runs: usize, mut work: impl FnMut() -> R) -> f64 {
    (0..runs).map(|_| seconds(&mut work)).fold(f64::INFINITY, f64::min)
}

fn heading(columns: &[&str]) {
    println!("\n| {} |\n|---{}|", columns.join(" | "), "|--:".repeat(columns.len() - 1));
}

fn main() {
    let wanted: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let tables: [(&str, fn()); 5] = [
        ("iterations", methods::iterations),
        ("nonlinear", methods::nonlinear),
        ("monotone", methods::monotone),
        ("collocation", methods::collocation),
        ("cpu", cpu::all),
    ];
    tables
        .iter()
        .filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|word| word == name))
        .for_each(|(_, print)| print());
}

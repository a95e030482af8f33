//! The integration tests, in one program so that they share devices and compiled pipelines.

mod cases;
mod collocation;
mod command;
mod devices;
mod faults;
mod files;
mod flows;
mod fuzz;
mod gpu;
mod input;
mod linear;
mod materials;
mod monotone;
mod nonlinear;
mod parity;
mod poisson;
mod properties;
mod reference;
mod theory;

use vcycle::ndarray::ArrayD;

fn largest(values: &ArrayD<f64>) -> f64 {
    assert!(values.iter().all(|value| value.is_finite()));
    values.fold(0.0, |largest, value| value.abs().max(largest))
}

fn noise(shape: &[usize], seed: u64) -> ArrayD<f64> {
    let mut rng = fastrand::Rng::with_seed(seed);
    ArrayD::from_shape_simple_fn(shape, || rng.f64() - 0.5)
}

fn expression(text: &str) -> vcycle::Field<'static> {
    vcycle::Field::expression(text).unwrap()
}

/// A count that a long run raises through the environment.
fn count_from(variable: &str, usual: u64) -> u64 {
    std::env::var(variable).map_or(usual, |count| count.parse().unwrap())
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: vcycle::Result<T>, words: &str) {
    let error = result.unwrap_err();
    assert!(error.is_bad_input() && error.to_string().contains(words), "{error}");
}

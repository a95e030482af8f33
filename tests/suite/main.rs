//! The integration tests, in one program so that they share devices and compiled pipelines.

mod blocks;
mod cases;
mod collocation;
mod command;
mod conductivity;
mod device_coefficients;
mod device_levels;
mod device_newton;
mod devices;
mod direct;
mod extremes;
mod fallbacks;
mod faults;
mod files;
mod flows;
mod fuzz;
mod geometry;
mod gpu;
mod input;
mod linear;
mod materials;
mod monotone;
mod network;
mod newton;
mod nonlinear;
mod parity;
mod pinned;
mod poisson;
mod properties;
mod quasilinear;
mod random;
mod random_extremes;
mod random_geometry;
mod random_terms;
mod reference;
mod stopping;
mod tensor;
mod theory;

use proptest::strategy::Strategy;
use proptest::test_runner::{Config, RngSeed, TestCaseError, TestRunner};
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

/// Checks a property on `cases` values drawn from the seed `VCYCLE_SEED`, and shrinks the first that fails.
fn check_property<S: Strategy>(cases: u64, strategy: S, check: impl Fn(S::Value) -> Result<(), String>) {
    let rng_seed = RngSeed::Fixed(count_from("VCYCLE_SEED", 0));
    let config =
        Config { cases: cases as u32, rng_seed, failure_persistence: None, max_shrink_iters: 200, ..Config::default() };
    TestRunner::new(config)
        .run(&strategy, |value| check(value).map_err(TestCaseError::fail))
        .unwrap_or_else(|failure| panic!("{failure}"));
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: vcycle::Result<T>, words: &str) {
    let error = result.unwrap_err();
    assert!(error.is_bad_input() && error.to_string().contains(words), "{error}");
}

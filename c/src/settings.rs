//! The options that a caller has set, kept by their keys so that an update can tell which have changed.

use std::collections::BTreeMap;
use std::sync::Arc;

use vcycle::Options;

use crate::status::{Outcome, bad_input};
use crate::value::Value;

/// A built solver can take new values of these. Every other option shapes its levels or its method.
const TOLERANCES: [&str; 2] = ["tolerance", "absolute_tolerance"];

type Setter = Arc<dyn Fn(Options) -> Options + Send + Sync>;

fn setter<T: Copy + Send + Sync + 'static>(set: fn(Options, T) -> Options, value: T) -> Setter {
    Arc::new(move |options| set(options, value))
}

#[derive(Clone, Default)]
pub struct Settings {
    /// These are in the order of [`TOLERANCES`].
    pub tolerances: [Option<f64>; 2],
    others: BTreeMap<String, Setter>,
}

impl Settings {
    pub fn set(&mut self, key: &str, value: &Value) -> Outcome {
        if let Some(kind) = TOLERANCES.iter().position(|&name| name == key) {
            self.tolerances[kind] = Some(value.number(key)?);
            return Ok(());
        }
        let word = || value.text(key);
        let setter = match key {
            "max_iterations" => setter(Options::max_iterations, value.count(key)?),
            "threads" => setter(Options::threads, value.count(key)?),
            "remove_imbalance" => setter(Options::remove_imbalance, value.count(key)? != 0),
            "backend" => setter(Options::backend, word()?.parse()?),
            "cycle" => setter(Options::cycle, word()?.parse()?),
            "krylov" => setter(Options::krylov, word()?.parse()?),
            "precision" => setter(Options::precision, word()?.parse()?),
            "coarsening" => setter(Options::coarsening, word()?.parse()?),
            _ => {
                return Err(bad_input(format!(
                    "\"{key:.64}\" is no term, side, body or option; docs/c-and-fortran.md lists the keys"
                )));
            }
        };
        self.others.insert(key.into(), setter);
        Ok(())
    }

    /// Replaces those of the options that have been set.
    pub fn apply(&self, options: Options) -> Options {
        let [relative, absolute] = self.tolerances;
        let options = relative.into_iter().fold(options, Options::tolerance);
        let options = absolute.into_iter().fold(options, Options::absolute_tolerance);
        self.others.values().fold(options, |options, set| set(options))
    }

    /// The key of a setting that would change these options and is no tolerance.
    pub fn first_change(&self, options: &Options) -> Option<&str> {
        // Options may hold a device, and so can be compared only as text.
        let changes = |set: &Setter| format!("{:?}", set(options.clone())) != format!("{options:?}");
        self.others.iter().find(|(_, set)| changes(set)).map(|(key, _)| key.as_str())
    }

    /// An update checks this first, because bad input must leave the solver as it was.
    pub fn check_tolerances(&self) -> Outcome {
        let is_bad = |tolerance: &Option<f64>| tolerance.is_some_and(|value| !(value.is_finite() && value >= 0.0));
        let bad = self.tolerances.iter().position(is_bad);
        bad.map_or(Ok(()), |kind| Err(bad_input(format!("{}: must be finite and not negative", TOLERANCES[kind]))))
    }
}

//! `vcycle check`, which holds the GPU against the CPU.

use clap::Args;
use serde_json::json;
use vcycle::interop::{Gpu, check};

use crate::{Failure, Outcome, say};

#[derive(Args)]
pub struct Arguments {
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments) -> Outcome {
    let result = check(&Gpu::open()?);
    if arguments.json {
        let problems: Vec<_> =
            result.problems.iter().map(|(name, fault)| json!({ "name": name, "fault": fault })).collect();
        say(
            json!({ "adapter": result.adapter, "driver": result.driver, "problems": problems, "passed": result.passed() }),
        );
    } else {
        say(&result);
    }
    if result.passed() {
        Ok(())
    } else {
        Err(Failure::Run("the GPU does not agree with the CPU; use --backend cpu".into()))
    }
}

//! The calls that the package's worker makes. Each that may wait for a GPU runs inside [`unblock`].

mod convert;
mod scan;
mod solver;

use vcycle::interop::{Gpu, unblock};
use wasm_bindgen::prelude::*;

use self::convert::{Answer, object, rejection};

/// Turns a panic into an exception with its message. The package then starts a new worker.
#[wasm_bindgen(start)]
fn start() {
    std::panic::set_hook(Box::new(|panic| wasm_bindgen::throw_str(&panic.to_string())));
}

/// Why no GPU can be opened, if none can.
#[wasm_bindgen(js_name = whyNoGpu)]
pub async fn why_no_gpu() -> Option<String> {
    match unblock(Gpu::open).await.err()? {
        vcycle::Error::NoAdapter { reason, .. } => Some(reason),
        other => Some(other.to_string()),
    }
}

/// Holds the GPU against the CPU.
#[wasm_bindgen]
pub async fn check() -> Answer {
    let check = unblock(|| Gpu::open().map(|gpu| vcycle::interop::check(&gpu))).await.map_err(rejection)?;
    let problem = |(name, fault): &(String, Option<String>)| {
        object([("name", name.into()), ("fault", fault.as_ref().map_or(JsValue::NULL, JsValue::from))])
    };
    let problems = Vec::from_iter(check.problems.iter().map(problem));
    Ok(object([("passed", check.passed().into()), ("problems", problems.into())]))
}

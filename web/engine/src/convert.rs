//! Values on their way to and from JavaScript.

use std::ops::ControlFlow;

use js_sys::{Float64Array, Function, Object, Reflect};
use serde::Serialize;
use vcycle::files::in_memory::report_as_json;
use vcycle::ndarray::ArrayD;
use vcycle::{Error, Progress, Report, Solution};
use wasm_bindgen::prelude::*;

/// A value, or the reason to reject a promise.
pub type Answer<T = JsValue> = Result<T, JsValue>;

pub fn object<const N: usize>(entries: [(&str, JsValue); N]) -> JsValue {
    let object = JsValue::from(Object::new());
    for (key, value) in entries {
        Reflect::set(&object, &key.into(), &value).expect("it is an object");
    }
    object
}

/// Plain objects and arrays, with `null` for what is absent.
pub fn plain(value: &impl Serialize) -> JsValue {
    value.serialize(&serde_wasm_bindgen::Serializer::json_compatible()).expect("all its integers are small")
}

/// The values with the last index fastest.
pub fn flat(array: &ArrayD<f64>) -> JsValue {
    Float64Array::from(array.as_standard_layout().as_slice().expect("it is in the standard layout")).into()
}

pub fn report(report: &Report) -> JsValue {
    plain(&report_as_json(report))
}

pub fn solution(solution: &Solution) -> JsValue {
    object([("u", flat(&solution.u)), ("shape", plain(&solution.u.shape())), ("report", report(&solution.report))])
}

/// An error, under the name that it has in Python.
pub fn rejection(error: Error) -> JsValue {
    let (name, last) = match &error {
        Error::NotConverged(last) => ("ConvergenceError", solution(last)),
        Error::TooLarge { .. } => ("MemoryError", JsValue::UNDEFINED),
        error if error.is_bad_input() => ("InputError", JsValue::UNDEFINED),
        _ => ("DeviceError", JsValue::UNDEFINED),
    };
    object([("name", name.into()), ("message", error.to_string().into()), ("solution", last)])
}

pub fn bad_input(message: impl ToString) -> JsValue {
    object([("name", "InputError".into()), ("message", message.to_string().into())])
}

pub fn tell(listener: &Function, progress: &Progress) -> ControlFlow<()> {
    drop(listener.call2(&JsValue::NULL, &progress.iteration.into(), &progress.residual.into()));
    ControlFlow::Continue(())
}

//! Images of materials, and their effective conductivity.

use js_sys::Function;
use serde::Deserialize;
use vcycle::files::in_memory::{self, reshape};
use vcycle::interop::unblock;
use vcycle::ndarray::ArrayD;
use vcycle::{Options, Phases, Sample};
use wasm_bindgen::prelude::*;

use crate::convert::{Answer, bad_input, flat, object, plain, rejection, report, tell};

/// A solve of 256³ voxels that keeps its fields takes most of the 4 GiB that WebAssembly can address.
const MOST_VOXELS: usize = 1 << 24;

#[wasm_bindgen(js_name = readImage)]
pub fn read_image(name: &str, bytes: Vec<u8>, channel: Option<usize>) -> Answer {
    let image = in_memory::read_image(name, bytes, channel, MOST_VOXELS).map_err(rejection)?;
    let (shape, spacing, notes) = (plain(&image.values.shape()), plain(&image.spacing), plain(&image.notes));
    Ok(object([("values", flat(&image.values)), ("shape", shape), ("spacing", spacing), ("notes", notes)]))
}

#[derive(Deserialize)]
struct Request {
    shape: Vec<usize>,
    /// The first and the last label of each phase, and its k.
    phases: Vec<[f64; 3]>,
    periodic: bool,
    spacing: Vec<f64>,
    axes: Option<Vec<usize>>,
    fields: bool,
    backend: String,
}

#[wasm_bindgen]
pub async fn conductivity(values: Vec<f64>, request: JsValue, listener: Function) -> Answer {
    let request: Request = serde_wasm_bindgen::from_value(request).map_err(bad_input)?;
    let phases = request.phases.iter().fold(Phases::new(), |all, &[first, last, k]| all.phase(first..=last, k));
    let labels = reshape("the image", values, &request.shape).map_err(rejection)?;
    let sample = Sample::from_phases(&request.shape, labels, &phases).map_err(rejection)?;
    let sample = sample.periodic(request.periodic).spacing(request.spacing);
    let sample = request.axes.into_iter().fold(sample.keep_fields(if request.fields { 3 } else { 0 }), Sample::axes);
    let options = Options::new().backend(request.backend.parse().map_err(rejection)?);
    let solve = move || sample.conductivity_observed(&options, |_, progress| tell(&listener, progress));
    let found = unblock(solve).await.map_err(rejection)?;
    let fields =
        |all: &[Option<ArrayD<f64>>]| Vec::from_iter(all.iter().map(|one| one.as_ref().map_or(JsValue::NULL, flat)));
    let reports = Vec::from_iter(found.reports.iter().map(|solved| solved.as_ref().map_or(JsValue::NULL, report)));
    Ok(object([
        ("conductivity", plain(&found.conductivity)),
        ("porosity", found.porosity.into()),
        ("tortuosity", plain(&found.tortuosity)),
        ("tensor", plain(&found.tensor)),
        ("potential", fields(&found.potential).into()),
        ("flux", fields(&found.flux).into()),
        ("reports", reports.into()),
        ("notes", plain(&found.notes)),
    ]))
}

//! The f64 correction loop on the device, so that no grid crosses the bus between iterations.

use std::time::Instant;

use super::launch::Launch;
use super::store::{FACES, lines};
use super::{Device, arithmetic};
use crate::discrete::{Magnitudes, Stencil, System};
use crate::multigrid::engine::{Corrector, Host, Term, Vector};
use crate::problem::Result;
use crate::runtime::simd::{Real, power_of_two_below};

const WIDE_FACES: [&str; 3] = ["float64 faces0", "float64 faces1", "float64 faces2"];

/// How a thread goes through the f64 arrays: `len` values, in packs of `lanes`.
struct Runs {
    len: usize,
    lanes: usize,
    /// The element types of those arrays and of the residual.
    pack: &'static str,
    stored: &'static str,
}

const SINGLE: Runs = Runs { len: 2, lanes: 1, pack: "array<float64, 1>", stored: "real" };

impl<T: Real> Device<T> {
    pub(super) fn can_correct(&mut self, system: &System) -> bool {
        let context = &self.gpu.context;
        let largest = system.len() as u64 * if system.is_symmetric() { 8 } else { 16 };
        if self.gpu.host_residuals || largest + 32 > context.max_binding() {
            return false;
        }
        *context.is_exact.get_or_init(|| {
            let started = Instant::now();
            let is_exact = arithmetic::check(context).unwrap_or(false);
            self.recorder.compilations.push((started, started.elapsed()));
            is_exact
        })
    }

    /// Makes room for the iterate and the source, and sends the f64 operator if it is new.
    pub(super) fn prepare_wide(&mut self, system: &System) -> Result<()> {
        self.provide((0, "u"), 8 * system.len())?;
        self.provide((0, "f"), 8 * system.len())?;
        if let (Stencil::Varying(faces), false) = (&system.stencil, self.has_wide_operator) {
            for (axis, name) in WIDE_FACES.into_iter().enumerate() {
                let backward = faces.backward.as_ref().map_or(&[][..], |all| &all[axis]);
                self.send((0, name), &[&faces.forward[axis], backward])?;
            }
            self.send((0, "float64 row_sums"), &[&faces.row_sum])?;
        }
        self.has_wide_operator = true;
        Ok(())
    }

    /// On a GPU neighbouring threads should touch neighbouring addresses; on a CPU long runs save loads.
    fn runs(&self) -> Runs {
        SINGLE
    }

    pub(super) fn update(&self, (factor, vector): Term) -> Launch {
        let (layout, runs) = (self.host.hierarchy.layout(), self.runs());
        Launch::new::<T>(&["update", "each"], layout.points().div_ceil(runs.len))
            .on_grid(layout)
            .with_wide(&self.gpu.context)
            .count("LANES", runs.lanes)
            .count("PACKS", runs.len / runs.lanes)
            .float64("factor", factor)
            .reads("step", "real", self.vector(vector))
            .writes("u", runs.pack, self.buffer(0, "u"))
    }

    /// `measure` is one of the flags of `defect.wgsl`, or "RESIDUAL".
    pub(super) fn defect(&self, system: &System, measure: &'static str, scale: f64) -> Launch {
        let (mesh, uniform) = (&system.mesh, &system.uniform);
        let (layout, runs) = (self.host.hierarchy.layout(), self.runs());
        let per_row = layout.shape[2].div_ceil(runs.len);
        let launch = Launch::new::<T>(&["defect"], lines(layout) * per_row)
            .on_grid(layout)
            .with_wide(&self.gpu.context)
            .count("RUN", runs.len)
            .count("LANES", runs.lanes)
            .count("PACKS", runs.len / runs.lanes + 1)
            .index("runs", [per_row])
            .choice(&["TERMS", "SIZE"], measure)
            .float64("scale", scale)
            .per_axis("halved_ends", |axis| (mesh.width(axis, 0) < 1.0).into())
            .reads("u", runs.pack, self.buffer(0, "u"))
            .reads("f", runs.pack, self.buffer(0, "f"))
            .writes("output", runs.stored, self.vector(Vector::Residual));
        if !system.is_uniform() {
            let launch =
                launch.with("wide_varying").index("backward", [if system.is_symmetric() { 0 } else { system.len() }]);
            let arrays = FACES.into_iter().zip(WIDE_FACES).chain([("row_sums", "float64 row_sums")]);
            return arrays.fold(launch, |launch, (name, stored)| launch.reads(name, "float64", self.buffer(0, stored)));
        }
        let mut launch = launch
            .with("wide_uniform")
            .flag("HAS_PLANES", mesh.points.axes[0].is_some())
            .flag("HAS_ROWS", mesh.points.axes[1].is_some())
            .float64("reaction", uniform.reaction)
            .per_axis("first", |axis| uniform.axes[axis].unknowns.start)
            .per_axis("end", |axis| uniform.axes[axis].unknowns.end)
            .per_axis("periodic", |axis| mesh.periodic[axis].into());
        let names =
            [["strength0", "lower0", "upper0"], ["strength1", "lower1", "upper1"], ["strength2", "lower2", "upper2"]];
        for ((chain, k), [strength, lower, upper]) in uniform.axes.iter().zip(uniform.strengths).zip(names) {
            launch = launch.float64(strength, k).float64(lower, chain.row_sums[0]).float64(upper, chain.row_sums[1]);
        }
        launch
    }
}

impl<T: Real> Corrector for Device<T> {
    fn begin(&mut self, host: &Host, from_zero: bool) -> Result<()> {
        self.prepare_wide(host.system)?;
        self.recorder.upload(&self.buffers[&(0, "f")], 0, host.rhs);
        if from_zero {
            self.erase((0, "u"))
        } else {
            self.recorder.upload(&self.buffers[&(0, "u")], 0, host.u)
        }
        Ok(())
    }

    fn correct(&mut self, host: &mut Host, step: Option<Term>, scale: f64) -> Result<f64> {
        self.prepare_wide(host.system)?;
        if let Some(step) = step {
            self.recorder.dispatch(self.update(step).volatile());
        }
        Ok(self.reduce(vec![self.defect(host.system, "RESIDUAL", scale).volatile()])?[0].sqrt() / scale)
    }

    fn magnitudes(&mut self, host: &Host, reference: f64) -> Result<Magnitudes> {
        let unit = power_of_two_below(reference);
        let measures = [("TERMS", 1.0 / unit), ("SIZE", host.system.scale / unit)];
        let sums =
            self.reduce(measures.map(|(measure, scale)| self.defect(host.system, measure, scale).volatile()).into())?;
        Ok(Magnitudes { terms: sums[0].sqrt() / measures[0].1, size: sums[1].sqrt() / measures[1].1 })
    }

    fn end(&mut self, host: &mut Host) -> Result<bool> {
        self.recorder.download(vec![(&self.buffers[&(0, "u")], &mut *host.u)])?;
        host.system.admit(host.u);
        Ok(true)
    }
}

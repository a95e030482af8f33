//! Solves whose source and answer are in the caller's buffers, and the report on a device's work.

use std::time::{Duration, Instant};

use super::launch::Launch;
use super::{Device, OnDevice};
use crate::discrete::System;
use crate::interop::DeviceArray;
use crate::multigrid::cycle::{cycle, shape_after};
use crate::multigrid::engine::Vector;
use crate::problem::{Backend, Counters, Error, Report, Result};
use crate::runtime::memory;
use crate::runtime::simd::Real;

/// The threads of the first two rounds of an f64 sum.
const SUM_THREADS: [usize; 2] = [16_384, 128];
/// Bind groups are kept for this many of the caller's buffers.
const MAX_BORROWED: usize = 8;

impl<T: Real> Device<T> {
    /// Checks that the problem can stay on the device, and sends what the sides contribute.
    fn prepare_exchange(&mut self, system: &System) -> Result<()> {
        let floats = !system.regions.floating.is_empty();
        let obstacle = if !system.is_linear() {
            "g or bounds"
        } else if !self.corrects {
            "residuals on the host"
        } else if floats && !(system.regions.is_one_closed_box() && system.is_symmetric()) {
            "a closed region beside other regions, or with convection"
        } else {
            ""
        };
        if !obstacle.is_empty() {
            return Err(Error::unsupported(format!(
                "a solve on device buffers cannot have {obstacle}; use Solver::solve"
            )));
        }
        self.prepare_wide(system)?;
        if !self.has_values {
            let mut offsets = memory::zeroed(system.len())?;
            system.load_source(&0.0.into(), &mut offsets)?;
            system.admit(&mut offsets);
            self.send((0, "offsets"), &[&offsets])?;
            let volume = |index| if system.is_unknown(index) { system.mesh.volume(index) as f32 } else { 0.0 };
            self.send((0, "volumes"), &[&system.mesh.points.indices().map(volume).collect::<Vec<_>>()])?;
            for (name, len) in [("sums0", SUM_THREADS[0]), ("sums1", SUM_THREADS[1]), ("totals", 2)] {
                self.provide((0, name), 8 * len)?;
            }
            self.has_values = true;
        }
        Ok(())
    }

    fn borrow(&mut self, system: &System, name: &str, array: DeviceArray) -> Result<()> {
        let needed = system.len() as u64 * if array.is_f64 { 8 } else { 4 };
        if array.buffer.size() < needed || !array.buffer.usage().contains(wgpu::BufferUsages::STORAGE) {
            let reason = format!(
                "must be a STORAGE buffer of at least {needed} bytes, and has {} with {:?}",
                array.buffer.size(),
                array.buffer.usage()
            );
            return Err(Error::invalid(name, reason));
        }
        if !self.borrowed.contains(array.buffer) {
            self.borrowed.push(array.buffer.clone());
        }
        if self.borrowed.len() > MAX_BORROWED {
            let oldest = self.borrowed.remove(0);
            self.recorder.forget_bindings(|buffer| *buffer == oldest);
        }
        Ok(())
    }

    fn exchange(&mut self, system: &System, direction: &'static str, array: DeviceArray) {
        let (points, shape) = (system.mesh.points, system.mesh.points.user_shape());
        let (element, fragment) = if array.is_f64 { ("float64", "theirs_f64") } else { ("f32", "theirs_f32") };
        let launch = Launch::new::<T>(&["exchange", fragment, "each"], points.len())
            .with_wide(&self.gpu.context)
            .choice(&["SOURCE", "GUESS", "ANSWER"], direction)
            .per_axis("shape", |axis| points.shape[axis])
            .per_axis("strides", |axis| points.axes[axis].map_or(0, |user| shape[user + 1..].iter().product()))
            .reads("volumes", "f32", self.buffer(0, "volumes"))
            .reads("offsets", "float64", self.buffer(0, "offsets"))
            .writes("ours", "float64", self.buffer(0, if direction == "SOURCE" { "f" } else { "u" }))
            .writes("user_buffer", element, array.buffer);
        self.recorder.dispatch(launch);
    }

    /// Sums "u" by volume or "f" into the first of the totals, or the absolute values into the second.
    fn sum(&mut self, len: usize, name: &'static str, absolute: bool) {
        let stages = [(name, len), ("sums0", SUM_THREADS[0]), ("sums1", SUM_THREADS[1]), ("totals", 1)];
        for (&(input, count), &(output, threads)) in stages.iter().zip(&stages[1..]) {
            let launch = Launch::new::<T>(&["sum", "each"], threads)
                .with_wide(&self.gpu.context)
                .flag("ABSOLUTE", absolute)
                .flag("BY_VOLUME", input == "u")
                .index("count", [count])
                .index("first", [usize::from(absolute && threads == 1)])
                .reads("volumes", "f32", self.buffer(0, "volumes"))
                .reads("input", "float64", self.buffer(0, input))
                .writes("output", "float64", self.buffer(0, output));
            self.recorder.dispatch(launch);
        }
    }

    /// Removes a closed box's net source from "f", or its mean from "u".
    fn balance(&mut self, system: &System, name: &'static str) {
        let Some(region) = system.regions.floating.first() else { return };
        self.sum(system.len(), name, false);
        let launch = Launch::new::<T>(&["balance", "each"], system.len())
            .with_wide(&self.gpu.context)
            .flag("BY_VOLUME", name == "f")
            .float64("inverse_volume", 1.0 / region.volume)
            .reads("volumes", "f32", self.buffer(0, "volumes"))
            .reads("totals", "float64", self.buffer(0, "totals"))
            .writes("ours", "float64", self.buffer(0, name));
        self.recorder.dispatch(launch);
    }
}

impl<T: Real> OnDevice for Device<T> {
    fn account(&mut self, report: &mut Report) {
        let solve_started = Instant::now() - Duration::from_secs_f64(report.solve_seconds);
        for (started, duration) in self.recorder.compilations.drain(..) {
            let phase = if started < solve_started { &mut report.setup_seconds } else { &mut report.solve_seconds };
            *phase = (*phase - duration.as_secs_f64()).max(0.0);
            report.device_seconds += duration.as_secs_f64();
        }
        let device_bytes = self.recorder.own_bytes() + self.buffers.values().map(wgpu::Buffer::size).sum::<u64>();
        report.counters = Some(Counters { device_bytes, ..std::mem::take(&mut self.recorder.counters) });
        if self.last == 0 && self.handed_over.is_some() {
            return report.notes.push("ran on the CPU, which solves the only level directly".into());
        }
        (report.backend, report.adapter) = (Backend::Gpu, Some(self.gpu.name()));
        if !self.corrects && !self.gpu.host_residuals && self.level(0).sites.is_none() {
            let failed = self.gpu.context.is_exact.get() == Some(&false);
            let cause = if failed {
                "the device failed the check of its arithmetic"
            } else {
                "the f64 arrays pass the adapter's limit"
            };
            report.notes.push(format!("f64 residuals were computed on the host, as {cause}"));
        }
    }

    fn forget_values(&mut self) {
        self.has_values = false;
    }

    fn import_source(&mut self, system: &System, f: DeviceArray) -> Result<f64> {
        self.borrow(system, "f", f)?;
        self.prepare_exchange(system)?;
        self.exchange(system, "SOURCE", f);
        self.erase((0, "u"));
        let mut totals = [0.0_f64; 2];
        if !system.regions.floating.is_empty() {
            self.sum(system.len(), "f", true);
            self.balance(system, "f");
            self.recorder.download(vec![(&self.buffers[&(0, "totals")], &mut totals[..])])?;
        }
        Ok(if totals[1] > 0.0 { totals[0].abs() / totals[1] } else { 0.0 })
    }

    fn import_guess(&mut self, system: &System, u: DeviceArray) -> Result<()> {
        self.borrow(system, "u", u)?;
        self.exchange(system, "GUESS", u);
        Ok(())
    }

    fn export(&mut self, system: &System, u: DeviceArray) -> Result<()> {
        self.borrow(system, "u", u)?;
        self.prepare_exchange(system)?;
        self.balance(system, "u");
        self.exchange(system, "ANSWER", u);
        self.recorder.finish()
    }

    fn record(
        &mut self,
        system: &System,
        encoder: &mut wgpu::CommandEncoder,
        [f, u]: [DeviceArray; 2],
        cycles: usize,
    ) -> Result<()> {
        self.borrow(system, "f", f)?;
        self.borrow(system, "u", u)?;
        self.prepare_exchange(system)?;
        if self.handed_over.is_some() {
            return Err(Error::unsupported(
                "recorded cycles cannot hand levels to the CPU; leave `handoff` and `max_levels` unset, and keep c from being very negative",
            ));
        }
        if self.recorder.has_pending() {
            self.recorder.submit(|_| ());
        }
        self.recorder.is_holding = true;
        self.exchange(system, "SOURCE", f);
        self.balance(system, "f");
        self.exchange(system, "GUESS", u);
        for done in 0..cycles {
            self.reduce_partly(self.defect(system, "RESIDUAL", 1.0 / system.scale));
            let shape = shape_after(self.shape, done);
            cycle(self, 0, shape, true);
            self.recorder.dispatch(self.update((1.0, Vector::Correction)));
        }
        self.balance(system, "u");
        self.exchange(system, "ANSWER", u);
        self.recorder.encode(encoder);
        self.recorder.is_holding = false;
        self.recorder.status()
    }

    fn finish(&mut self) -> Result<()> {
        self.recorder.finish()
    }
}

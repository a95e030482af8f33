//! Assembles the finest operator and its levels from k and c in the caller's buffers.

use super::coefficients::RANGE_OF_K;
use super::reduction::Merge;
use super::stencil::WEIGHTS;
use super::store::{Array, MAX_RESULTS, SURVEY_RESULT, WHOLE};
use super::{Device, DeviceArray};
use crate::discrete::System;
use crate::problem::{AXIS_NAMES, Error, Layout, Result};
use crate::webgpu::launch::{GROUP, Launch};
use crate::webgpu::shader::Shader;

/// The caller's k.
#[derive(Clone, Copy)]
pub(crate) enum DeviceK<'a> {
    AtPoints(DeviceArray<'a>),
    /// One array for each of the user's axes.
    OnFaces(&'a [DeviceArray<'a>]),
}

/// What a device knows of the updates that it has recorded.
#[derive(Debug, Default)]
pub(super) struct Updates {
    /// The entries of the boundary terms, which as many leaks follow.
    entries: usize,
    /// How often the operator has moved to other buffers, which only the update that moved it fills.
    form: usize,
}

impl Device {
    /// Sends all that an update needs and that does not depend on k or c, and the operator for a typical k.
    pub fn prepare_for_updates(&mut self, system: &System, typical_k: f64) -> Result<()> {
        let (points, faces) = (&system.mesh.points, system.varying_operator().expect("k is frozen"));
        let is_special = |index| {
            let is_open =
                |axis, end| system.mesh.neighbour(index, axis, end).is_some_and(|next| system.is_unknown(next));
            let is_inner = |axis: usize| index[axis] > 0 && index[axis] + 1 < points.shape[axis];
            !system.mesh.axes().all(|(axis, _)| is_inner(axis) && is_open(axis, 0) && is_open(axis, 1))
        };
        let special = self.send_boundary_terms(system, Some(&is_special))?;
        self.send(WHOLE, Array::RowSumPlaces, &[&special.places()])?;
        self.send(WHOLE, Array::UnusualRowSums, &[&special.array(system.uniform.reaction, |at| faces.row_sum[at])])?;
        if RANGE_OF_K.contains(&typical_k) {
            let k: Vec<_> =
                points.indices().map(|index| if system.is_unknown(index) { typical_k } else { 0.0 }).collect();
            self.send(WHOLE, Array::Conductivity, &[&k])?;
            self.has_f64_operator = true;
        }
        self.prepare_f64(system)?;
        self.updates.entries = special.entries();
        self.discard(Array::Partials);
        self.provide(
            WHOLE,
            Array::Partials,
            (system.mesh.axes().count() + 1) * system.len().div_ceil(GROUP) * 4 * self.real_bytes(),
        )?;
        self.send(WHOLE, Array::SideLaws, &[&system.side_laws()])?;
        self.review_levels(true)?;
        self.recorder.status()
    }

    /// Gives the f64 operator the arrays that an update fills, and frees the others. Those that recorded work uses live on with it.
    fn provide_form(&mut self, system: &System, is_on_faces: bool, has_c: bool) -> Result<()> {
        let (bytes, has) = (8 * system.len(), |array| self.buffers.find(WHOLE, array).is_some());
        let is_same = has(if is_on_faces { Array::OpenVolumes } else { Array::Conductivity });
        let needs_row_sums = (is_on_faces || has_c) && !has(Array::F64RowSums);
        self.updates.form += usize::from(!is_same || needs_row_sums);
        if needs_row_sums {
            self.provide(WHOLE, Array::F64RowSums, bytes)?;
        }
        if is_same {
            return Ok(());
        }
        let weights = [0, 1, 2].map(Array::F64Weights);
        let all = weights.into_iter().chain([Array::Conductivity, Array::OpenVolumes, Array::InverseVolumes]);
        all.for_each(|array| self.discard(array));
        for (array, len) in weights.into_iter().zip(system.mesh.points.shape).filter(|_| is_on_faces) {
            self.provide(WHOLE, array, usize::from(len > 1) * bytes)?;
        }
        self.provide(WHOLE, if is_on_faces { Array::OpenVolumes } else { Array::Conductivity }, bytes)?;
        self.send_region_volumes(system)
    }

    /// Adds the arrays of the points at the sides, at fixed points and next to those.
    fn with_boundary_terms(&self, launch: Launch) -> Launch {
        self.with_exceptions(launch, WHOLE, Array::TermPlaces, self.f64_row_sums().1)
            .index("leaks", [self.updates.entries])
            .reads("volumes", "float64", self.buffers.shared(Array::Volumes))
            .writes("boundary_terms", "float64", self.buffers.shared(Array::BoundaryTerms))
    }

    /// The kernel for the faces across one axis, which is the user's `user`.
    fn across(&self, system: &System, k: DeviceK, (axis, user): (usize, usize), is_first: bool) -> Launch {
        let (mesh, jump) = (&system.mesh, system.periodic_jumps()[axis]);
        let (array, points, exact) = match k {
            DeviceK::AtPoints(array) => (array, mesh.points.clone(), Array::Conductivity),
            DeviceK::OnFaces(arrays) => (arrays[user], mesh.faces(axis), Array::F64Weights(axis)),
        };
        let launch = self.assembly(Launch::new(Shader::Axis, system.len(), self.is_double), system);
        self.with_user_buffer(self.with_boundary_terms(launch), array, &points, 0..points.shape[0])
            .with(Shader::Range)
            .with_conductance(system)
            .serial_waits(24)
            .flag("ON_FACES", matches!(k, DeviceK::OnFaces(_)))
            .index("axis", [axis])
            .index("is_first", [is_first.into()])
            .index("ends", [2])
            .index("faces", [points.shape[axis]])
            .index("has_side_faces", [(mesh.layouts[axis] == Layout::Cell).into()])
            .index("sides", [0, 1].map(|end| system.side_law_start(axis, end)))
            .float64("lower_jump", -jump)
            .float64("upper_jump", jump)
            .reads("sides", "float64", self.buffers.shared(Array::SideLaws))
            .writes("exact", "float64", self.buffers.shared(exact))
            .writes("packed", "real", self.buffers.shared(Array::Weights(axis)))
    }

    /// The kernel for the row sums. Without a buffer, c is the system's constant.
    fn rows(&self, system: &System, c: Option<DeviceArray>) -> Launch {
        let (launch, points) = (Launch::new(Shader::Rows, system.len(), self.is_double), &system.mesh.points);
        let launch = self.with_boundary_terms(self.assembly(launch, system)).with(Shader::Range).serial_waits(12);
        let launch = match c {
            Some(c) => self.with_user_buffer(launch, c, points, 0..points.shape[0]),
            None => launch.with(Shader::Constant).float64("value", system.uniform.reaction),
        };
        launch.real("form", [self.updates.form as f64]).writes("exact", "float64", self.f64_row_sums().0).writes(
            "packed",
            "real",
            self.buffers.shared(Array::RowSums),
        )
    }

    /// Takes the points that no face leads to out of the volumes.
    fn find_solids(&mut self, system: &System) {
        let launch = self.assembly(self.for_each(Shader::Solids, system.len()), system).along_faces(system);
        let inputs = WEIGHTS.into_iter().zip([0, 1, 2].map(Array::F64Weights)).chain([("row_sums", Array::F64RowSums)]);
        let bind = |launch: Launch, (name, array)| launch.reads(name, "float64", self.buffers.shared(array));
        let launch = inputs.fold(self.with_boundary_terms(launch.with_conductance(system)), bind).serial_waits(18);
        self.recorder.dispatch(launch.writes("open_volumes", "float64", self.buffers.shared(Array::OpenVolumes)));
        self.measure_open_volume(system);
    }

    /// Checks the buffers of an update.
    pub fn accept_coefficients(&mut self, system: &System, k: DeviceK, c: Option<DeviceArray>) -> Result<()> {
        let mesh = &system.mesh;
        match k {
            DeviceK::AtPoints(k) => self.borrow("k", k, &mesh.points)?,
            DeviceK::OnFaces(all) if all.len() == mesh.axes().count() => {
                for (axis, user) in mesh.axes() {
                    self.borrow(&format!("k along {}", AXIS_NAMES[user]), all[user], &mesh.faces(axis))?;
                }
            }
            DeviceK::OnFaces(all) => {
                let reason = format!("needs one buffer per axis ({}), not {}", mesh.axes().count(), all.len());
                return Err(Error::invalid("k", reason));
            }
        }
        c.map_or(Ok(()), |c| self.borrow("c", c, &mesh.points))
    }

    /// Records the whole update into the caller's encoder.
    pub fn record_coefficients(
        &mut self,
        system: &System,
        k: DeviceK,
        c: Option<DeviceArray>,
        encoder: &mut wgpu::CommandEncoder,
    ) -> Result<()> {
        let is_on_faces = matches!(k, DeviceK::OnFaces(_));
        self.provide_form(system, is_on_faces, c.is_some())?;
        self.recorder.hold();
        let faces = system.mesh.axes().enumerate().map(|(turn, axis)| self.across(system, k, axis, turn == 0));
        self.reduce(faces.chain([self.rows(system, c)]).collect(), Merge::SumsAndMaxima, SURVEY_RESULT);
        if is_on_faces {
            self.find_solids(system);
        }
        self.wrap_operator();
        self.coarsen_all();
        self.factor_coarsest();
        self.recorder.release(encoder)
    }

    /// Checks the coefficients of the last update that ran.
    pub fn check_coefficients(&mut self) -> Result<()> {
        let [faults, form, largest, largest_inverse] = self.results(MAX_RESULTS)?[SURVEY_RESULT];
        if form != self.updates.form as f64 {
            return Err(Error::invalid("k and c", "the update that was recorded last has not been submitted"));
        } else if faults != 0.0 {
            return Err(out_of_range(faults as usize));
        }
        self.contrast = Some(largest * largest_inverse).filter(|&contrast| contrast > 0.0);
        Ok(())
    }
}

pub(crate) fn out_of_range(points: usize) -> Error {
    let reason = "k is not between 1e-18 and 1e18 (or 0 on a face), or c not between 0 and 1e36";
    Error::invalid("k and c", format!("at {points} points of the buffers, {reason}"))
}

//! The updates of a [`DeviceSolver`](super::DeviceSolver) whose grid is split into blocks. A device aggregates only what fits in
//! one binding, so an update takes a copy of k and c, and the next solve has the host build the levels from that.

use super::Solver;
use super::on_device::device;
use crate::gpu::{DeviceArray, DeviceK, RANGE_OF_K, Snapshot, out_of_range};
use crate::mesh::{Points, Sampler};
use crate::problem::{Boundary, Error, Field, Problem, Result, Side};

/// The note in the report of each such solve.
pub(super) const NOTE: &str = "the levels were built on the host, as they do not fit in one binding of the device";

#[derive(Debug)]
pub(super) struct HostLevels {
    /// The problem without its k.
    problem: Problem<'static>,
    k: Vec<Snapshot>,
    is_on_faces: bool,
    c: Option<Snapshot>,
    /// Whether an update has been recorded since the levels were built.
    is_stale: bool,
}

impl HostLevels {
    /// Copies what a `DeviceSolver` takes of a problem.
    pub fn new(problem: &Problem, Solver { system, .. }: &Solver) -> Result<Self> {
        let mesh = &system.mesh;
        let copy = |field: &Field, points: &Points| -> Result<Field<'static>> {
            let sampled = || Ok(Sampler::new("a field", field, points)?.values(&system.pool)?.into_owned());
            field
                .constant()
                .map_or_else(|| sampled().map(|values| points.user_array(values).into()), |value| Ok(value.into()))
        };
        let mut own = Problem::new(problem.grid.clone()).c(copy(&problem.c, &mesh.points)?);
        for [axis, user, end] in mesh.ends() {
            let condition = problem.sides.condition(user, end).map(|field| copy(field, &mesh.side(axis, end)))?;
            own = own.boundary(Side::at(user, end), Boundary(condition));
        }
        if let Some((mask, value)) = &problem.fixed {
            own = own.fixed(copy(mask, &mesh.points)?, copy(value, &mesh.points)?);
        }
        Ok(Self { problem: own, k: Vec::new(), is_on_faces: false, c: None, is_stale: false })
    }

    pub fn record_update(
        &mut self,
        Solver { system, state, .. }: &mut Solver,
        encoder: &mut wgpu::CommandEncoder,
        k: DeviceK,
        c: Option<DeviceArray>,
    ) -> Result<()> {
        let (mesh, device) = (&system.mesh, device(state)?);
        let mut copy = |array, points| device.record_snapshot(array, points, encoder);
        let copies = match k {
            DeviceK::AtPoints(k) => vec![copy(k, mesh.points.clone())?],
            DeviceK::OnFaces(all) => {
                let axes = all.iter().zip(mesh.points.in_user_order());
                axes.map(|(&k, axis)| copy(k, mesh.faces(axis))).collect::<Result<_>>()?
            }
        };
        self.c = c.map(|c| copy(c, mesh.points.clone())).transpose()?;
        (self.k, self.is_on_faces, self.is_stale) = (copies, matches!(k, DeviceK::OnFaces(_)), true);
        Ok(())
    }

    /// Builds the levels for the last update, unless they are its own.
    pub fn build(&mut self, solver: &mut Solver) -> Result<()> {
        if !self.is_stale {
            return Ok(());
        }
        let device = device(&mut solver.state)?;
        let mut k = self.k.iter().map(|k| device.fetch_snapshot(k)).collect::<Result<Vec<_>>>()?;
        let c = self.c.as_ref().map(|c| device.fetch_snapshot(c)).transpose()?;
        let bad_k = k.iter().flatten().filter(|&&k| !(RANGE_OF_K.contains(&k) || (self.is_on_faces && k == 0.0)));
        let bad_c = c.iter().flatten().filter(|&c| !(0.0..=RANGE_OF_K.end().powi(2)).contains(c));
        if let faults @ 1.. = bad_k.count() + bad_c.count() {
            return Err(out_of_range(faults));
        } else if k.iter().flatten().all(|&k| k == 0.0) {
            return Err(Error::invalid("k", "is zero on every face, or its update has not been submitted"));
        }
        let problem = self.problem.clone();
        let problem = if self.is_on_faces { problem.k_on_faces(k) } else { problem.k(k.remove(0)) };
        solver.update(&c.into_iter().fold(problem, Problem::c))?;
        (self.k, self.c, self.is_stale) = Default::default();
        Ok(())
    }

    /// Refuses to record what only levels that the device builds allow.
    pub fn check_recording(&self, has_status: bool) -> Result<()> {
        let reason = "the levels of this grid do not fit in one binding, so recorded cycles have no status and need a call of \
                      `solve` after each update; open the device with a larger `max_storage_buffer_binding_size`";
        if self.is_stale || has_status { Err(Error::DeviceLimit { reason: reason.into() }) } else { Ok(()) }
    }
}

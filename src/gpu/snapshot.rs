//! Copies of the caller's arrays, which are recorded into the caller's encoder and fetched by the host later.

use ndarray::ArrayD;

use super::{Device, DeviceArray};
use crate::mesh::{Points, StorageLayout};
use crate::problem::Result;
use crate::runtime::memory;
use crate::webgpu::shader::Shader;

/// An array in f64, with the length and the buffer of each block's part.
#[derive(Debug)]
pub(crate) struct Snapshot {
    points: Points,
    parts: Vec<(usize, wgpu::Buffer)>,
}

impl Device {
    /// Records the copy of an array that has been checked.
    pub fn record_snapshot(
        &mut self,
        array: DeviceArray,
        points: Points,
        encoder: &mut wgpu::CommandEncoder,
    ) -> Result<Snapshot> {
        let (mut parts, mut launches) = (Vec::new(), Vec::new());
        for planes in self.planes_of_blocks(&points) {
            let layout = StorageLayout::new([planes.len(), points.shape[1], points.shape[2]], [false; 3]);
            let buffer = self.recorder.allocate(8 * layout.points() as u64)?;
            let launch = self.for_each(Shader::Import, layout.points()).on_grid(&layout).with_f64(&self.gpu.context);
            launches.push(self.with_user_buffer(launch.writes("values", "float64", &buffer), array, &points, planes));
            parts.push((layout.points(), buffer));
        }
        self.recorder.hold();
        launches.into_iter().for_each(|launch| self.recorder.dispatch(launch));
        self.recorder.forget_bindings(|buffer| parts.iter().any(|(_, part)| part == buffer));
        self.recorder.release(encoder).map(|()| Snapshot { points, parts })
    }

    pub fn fetch_snapshot(&mut self, Snapshot { points, parts }: &Snapshot) -> Result<ArrayD<f64>> {
        let mut values = memory::zeroed(points.len())?;
        let mut rest = &mut values[..];
        let targets = parts.iter().filter_map(|(len, buffer)| Some((buffer, 0, rest.split_off_mut(..*len)?)));
        self.recorder.download(targets.collect())?;
        Ok(points.user_array(values))
    }
}

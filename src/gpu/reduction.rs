//! Sums and maxima over a level, in rounds. The first is that of the kernels that find the terms.

use super::Device;
use super::store::Array;
use crate::multigrid::hierarchy::BlockId;
use crate::problem::Result;
use crate::webgpu::launch::{GROUP, Launch};
use crate::webgpu::shader::Shader;

/// In a later round a thread loads this many results at a time, and does so at most this often.
const BATCH: usize = 16;
const MOST_BATCHES: usize = 128;
const RUN: usize = GROUP * BATCH * MOST_BATCHES;
/// The results of a second round that a third can follow, which suffice for any grid that 32 bits can count.
pub(super) const MAX_SUBTOTALS: usize = (1 << 26) / RUN;

/// What a reduction makes of the four components of its terms.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Merge {
    Sums,
    /// The sums of the first two, and the maxima of the others.
    SumsAndMaxima,
}

impl Launch {
    fn reducing(self, merge: Merge, results: &wgpu::Buffer, first: usize) -> Self {
        let (bytes, launch) = (self.work.bytes, self.with(Shader::Reduce).index("first_result", [first]));
        launch.index("only_sums", [(merge == Merge::Sums).into()]).writes("results", "quad", results).moving(bytes)
    }
}

impl Device {
    /// The first round, whose kernels leave one result for each workgroup from `first` on. Returns where those end.
    pub(super) fn reduce_partly(&mut self, first: usize, launches: Vec<Launch>, merge: Merge) -> usize {
        launches.into_iter().fold(first, |first, launch| {
            let groups = launch.threads.div_ceil(GROUP);
            self.recorder.dispatch(launch.reducing(merge, self.buffers.shared(Array::Partials), first));
            first + groups
        })
    }

    /// Runs some kernels in turn, and merges all their terms into the result at `index`.
    pub(super) fn reduce(&mut self, launches: Vec<Launch>, merge: Merge, index: usize) {
        let count = self.reduce_partly(0, launches, merge);
        self.total(Array::Partials, count, merge, index, false);
    }

    /// The same into the first result, with this many that [`Self::reduce_partly`] has left already. The caller must wait for
    /// it at once, since its last round ends the submission.
    pub(super) fn reduce_last(&mut self, earlier: usize, launches: Vec<Launch>, merge: Merge) {
        let count = self.reduce_partly(earlier, launches, merge);
        self.total(Array::Partials, count, merge, 0, true);
    }

    fn total(&mut self, from: Array, count: usize, merge: Merge, index: usize, is_last: bool) {
        let Some(ticks) = self.recorder.ticks() else { return };
        let groups = count.div_ceil(RUN).max(1);
        let (to, first) = if groups > 1 { (Array::Subtotals, 0) } else { (Array::Results, index) };
        let launch = Launch::new(Shader::Total, groups * GROUP, self.is_double)
            .count("BATCH", BATCH)
            .index("run", [RUN])
            .index("count", [count])
            .index("ticks", [(is_last && groups == 1).into()])
            .writes("ticks", "u32", &ticks)
            .reads("partials", "quad", self.buffers.shared(from))
            .moving(16 * count)
            .serial_waits(1 + count.min(RUN).div_ceil(GROUP * BATCH));
        self.recorder.dispatch(launch.reducing(merge, self.buffers.shared(to), first));
        self.recorder.has_ticked = is_last && groups == 1;
        if groups > 1 {
            self.total(to, groups, merge, index, is_last);
        }
    }

    /// Waits for the first `count` results.
    pub(super) fn results(&mut self, count: usize) -> Result<Vec<[f64; 4]>> {
        Ok(self.fetch(BlockId::default(), Array::Results, 4 * count)?.as_chunks().0.to_vec())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gpu::tests::{fresh, take_turn};

    #[test]
    fn a_third_round_loses_no_result() {
        let (_turn, count, whole) = (take_turn(), 2 * RUN + 77, BlockId::default());
        let (mut device, partials) =
            (Device::new(&fresh(), false), (0..count).map(|i| [1.0, (i % 3) as f32, i as f32, 0.0]));
        device.send(whole, Array::Partials, &[&partials.collect::<Vec<_>>()]).unwrap();
        [Array::Subtotals, Array::Results].into_iter().for_each(|array| _ = device.provide(whole, array, 64).unwrap());
        device.total(Array::Partials, count, Merge::SumsAndMaxima, 1, true);
        let thirds = (0..count).map(|i| i % 3).sum::<usize>();
        assert_eq!(device.results(2).unwrap()[1], [count, thirds, count - 1, 0].map(|figure| figure as f64));
    }
}

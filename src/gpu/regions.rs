//! The means over floating regions, for solves in the caller's buffers.
//!
//! The host lists which values each thread adds up, round by round, until one sum is left for each region.

use super::Device;
use super::correct::F64Block;
use super::store::{Array, WHOLE};
use crate::discrete::System;
use crate::problem::Result;
use crate::webgpu::shader::Shader;

/// The most values that a thread adds up.
const TERMS: usize = 128;

/// The number of threads in each round of the sums. The first round has a number for each block.
#[derive(Debug, Default)]
pub(super) struct Rounds {
    first: Vec<usize>,
    later: Vec<usize>,
    /// Whether one region has all the points, so that the first round needs neither labels nor lists.
    is_whole: bool,
}

/// The lists of `shaders/float64/sum.wgsl` for values with these labels, and the label of each thread's sum. Labels from
/// `regions` on are left out. Neighbouring threads take neighbouring values.
fn lists(labels: &[u32], regions: usize) -> (Vec<u32>, Vec<u32>) {
    let mut order: Vec<u32> = (0..labels.len() as u32).filter(|&i| (labels[i as usize] as usize) < regions).collect();
    order.sort_by_key(|&i| labels[i as usize]);
    let (mut spans, mut labels_of_sums, mut start) = (Vec::new(), Vec::new(), 0);
    for members in order.chunk_by(|&a, &b| labels[a as usize] == labels[b as usize]) {
        let (threads, end) = (members.len().div_ceil(TERMS) as u32, start + members.len() as u32);
        spans.extend((start..start + threads).flat_map(|first| [first, threads, end]));
        labels_of_sums.extend((0..threads).map(|_| labels[members[0] as usize]));
        start = end;
    }
    ([spans, order].concat(), labels_of_sums)
}

impl Device {
    /// Sends the labels and the volumes of the floating regions, and the lists for summing over them.
    pub(super) fn send_regions(&mut self, system: &System) -> Result<()> {
        let (floating, mut sums) = (&system.regions.floating, Vec::new());
        self.rounds = Rounds::default();
        if floating.is_empty() {
            return Ok(());
        }
        self.rounds.is_whole = (0..system.len()).all(|offset| system.regions.label(offset) == 0);
        for block in self.f64_blocks.clone() {
            let labels: Vec<u32> = block
                .points
                .clone()
                .filter(|_| !self.rounds.is_whole)
                .map(|at| system.regions.label(at) as u32)
                .collect();
            let (lists, mut more) = lists(&labels, floating.len());
            if self.rounds.is_whole {
                more.resize(block.points.len().div_ceil(TERMS), 0);
            }
            self.send(block.id, Array::Labels, &[&labels])?;
            self.send(block.id, Array::SumLists(0), &[&lists])?;
            self.rounds.first.push(more.len());
            sums.extend(more);
        }
        // Even single sums take a second round, which puts them in the order of the regions.
        while self.rounds.later.is_empty() || sums.len() > floating.len() {
            let (round, (lists, fewer)) = (self.rounds.later.len(), lists(&sums, floating.len()));
            self.provide(WHOLE, Array::Sums(round), 8 * sums.len())?;
            self.send(WHOLE, Array::SumLists(round + 1), &[&lists])?;
            self.rounds.later.push(fewer.len());
            sums = fewer;
        }
        self.provide(WHOLE, Array::Totals, 16 * floating.len())?;
        self.send_region_volumes(system)
    }

    pub(super) fn send_region_volumes(&mut self, system: &System) -> Result<()> {
        let inverses: Vec<_> = system.regions.floating.iter().map(|region| 1.0 / region.volume).collect();
        self.send(WHOLE, Array::InverseVolumes, &[&inverses])
    }

    /// Sums the iterate by volume, or the source, into the first half of the totals, or absolute values into the second.
    /// The sum of the open volumes replaces the inverse volume instead.
    fn sum(&mut self, array: Array, absolute: bool) {
        let round = |block: &F64Block, round: usize, threads: usize, first: usize| {
            let input = round.checked_sub(1).map_or(array, Array::Sums);
            let last = if array == Array::OpenVolumes { Array::InverseVolumes } else { Array::Totals };
            let output = if round < self.rounds.later.len() { Array::Sums(round) } else { last };
            self.over_volumes(Shader::F64Sum, threads, block)
                .with_reciprocal()
                .serial_waits(2 * TERMS)
                .flag("INVERTS", output == Array::InverseVolumes)
                .index("whole", [usize::from(round == 0 && self.rounds.is_whole) * block.points.len()])
                .flag("ABSOLUTE", absolute)
                .flag("FIRST_ROUND", round == 0)
                .flag("BY_VOLUME", input == Array::Iterate)
                .index("first", [if output == Array::Totals && absolute { threads } else { first }])
                .reads("lists", "u32", self.buffers.get(block.id, Array::SumLists(round)))
                .reads("input", "float64", self.buffers.get(block.id, input))
                .writes("output", "float64", self.buffers.shared(output))
        };
        let first_round =
            self.f64_blocks.iter().zip(&self.rounds.first).scan(0, |end, (block, &threads)| {
                Some(round(block, 0, threads, std::mem::replace(end, *end + threads)))
            });
        let later =
            (1..).zip(&self.rounds.later).map(|(count, &threads)| round(&self.f64_blocks[0], count, threads, 0));
        let launches: Vec<_> = first_round.chain(later).collect();
        launches.into_iter().for_each(|launch| self.recorder.dispatch(launch));
    }

    /// Removes each floating region's net source from the source, or its mean from the iterate.
    pub(super) fn balance(&mut self, system: &System, array: Array) {
        if system.regions.floating.is_empty() {
            return;
        }
        self.sum(array, false);
        for block in &self.f64_blocks {
            let launch = self
                .over_volumes(Shader::F64Balance, block.points.len(), block)
                .flag("BY_VOLUME", array == Array::Source)
                .index("whole", [self.rounds.is_whole.into()])
                .index("regions", [system.regions.floating.len()])
                .reads("labels", "u32", self.buffers.get(block.id, Array::Labels))
                .reads("inverse_volumes", "float64", self.buffers.shared(Array::InverseVolumes))
                .reads("totals", "float64", self.buffers.shared(Array::Totals))
                .writes("values", "float64", self.buffers.get(block.id, array));
            self.recorder.dispatch(launch);
        }
    }

    /// Follows the solids that an update has found in a closed box.
    pub(super) fn measure_open_volume(&mut self, system: &System) {
        if !system.regions.floating.is_empty() {
            self.sum(Array::OpenVolumes, false);
        }
    }

    /// Balances the source, and leaves each region's net and absolute source in the totals.
    pub(super) fn weigh(&mut self, system: &System) {
        if !system.regions.floating.is_empty() {
            self.sum(Array::Source, true);
            self.balance(system, Array::Source);
        }
    }

    /// The same, and waits to learn the largest share of the source that a region has lost, and that region's first point.
    pub(super) fn balance_and_weigh(&mut self, system: &System, negligible: f64) -> Result<(f64, usize)> {
        let mut nets = vec![0.0_f64; 2 * system.regions.floating.len()];
        self.weigh(system);
        if !nets.is_empty() {
            self.recorder.download(vec![(self.buffers.shared(Array::Totals), 0, &mut nets[..])])?;
        }
        let totals = nets.split_off(nets.len() / 2);
        Ok(system.weigh(nets, totals, negligible).worst)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_region_is_dealt_out_to_several_threads_and_pinned_points_to_none() {
        let labels: Vec<u32> = [u32::MAX, 1].into_iter().chain([0; TERMS + 1]).collect();
        let (lists, labels_of_sums) = lists(&labels, 2);
        let end = TERMS as u32 + 1;
        assert_eq!((&lists[..10], labels_of_sums), (&[0, 2, end, 1, 2, end, end, 1, end + 1, 2][..], vec![0, 0, 1]));
    }
}

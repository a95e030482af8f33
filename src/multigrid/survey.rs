//! A quick look along some grid lines, to tell whether geometric coarsening will do.

use crate::discrete::{Faces, Stencil, System};
use crate::mesh::Index;

/// Neighbouring faces that differ by this factor make a jump.
const JUMP: f64 = 4.0;
/// About this many lines are followed along each axis, per axis across it.
const LINES: usize = 24;
/// A run between two jumps is thin if it is shorter than this share of its line.
const THIN_SHARE: usize = 16;
/// Averaging erases thin walls and channels, so few of them per line are tolerated.
const MAX_THIN_RUNS: f64 = 0.1;
/// The ratio between two axes' strengths may stray from its mean by this factor.
const MAX_ANISOTROPY_SPREAD: f64 = 3.0;

#[derive(Clone, Debug)]
pub(crate) struct Survey {
    /// The typical weight along each axis.
    pub strengths: [f64; 3],
    pub has_jumps: bool,
    pub needs_algebraic: bool,
    /// The largest weight seen over the smallest that is not zero.
    pub contrast: f64,
}

impl Survey {
    pub fn new(system: &System) -> Self {
        let mut survey = Self {
            strengths: system.uniform.strengths,
            has_jumps: false,
            needs_algebraic: !system.is_symmetric(),
            contrast: 1.0,
        };
        if let Stencil::Varying(faces) = &system.stencil {
            survey.follow_lines(system, faces);
            survey.compare_axes(system, faces);
        }
        survey
    }

    fn follow_lines(&mut self, system: &System, faces: &Faces) {
        let points = system.mesh.points;
        for (axis, _) in system.mesh.axes() {
            let (len, stride) = (points.shape[axis] - 1, points.strides()[axis]);
            let (mut lines, mut thin_runs) = (0, 0);
            let (mut least, mut greatest) = (f64::INFINITY, 0.0_f64);
            for start in lattice(points.shape, Some(axis)) {
                let weight = |i: usize| faces.forward[axis][points.offset(start) + i * stride];
                // The faces next to held sides are cut, which is no feature of the material.
                let mut last_jump: Option<(usize, bool)> = None;
                for i in 2..len.saturating_sub(1) {
                    let (before, here) = (weight(i - 1), weight(i));
                    if here > 0.0 {
                        (least, greatest) = (least.min(here), greatest.max(here));
                    }
                    if here > JUMP * before || before > JUMP * here {
                        let rises = here > before;
                        let is_thin =
                            last_jump.is_some_and(|(at, rose)| rose != rises && i - at <= 2.max(len / THIN_SHARE));
                        thin_runs += usize::from(is_thin);
                        last_jump = Some((i, rises));
                        self.has_jumps = true;
                    }
                }
                lines += 1;
            }
            self.needs_algebraic |= thin_runs as f64 > MAX_THIN_RUNS * lines as f64;
            self.contrast = self.contrast.max(greatest / least);
        }
    }

    fn compare_axes(&mut self, system: &System, faces: &Faces) {
        let points = system.mesh.points;
        let live: Vec<usize> = (0..3).filter(|&axis| points.shape[axis] > 1).collect();
        let weights = |index| live.iter().map(|&axis| faces.forward[axis][points.offset(index)]).collect::<Vec<_>>();
        let all: Vec<_> = lattice(points.shape, None).map(weights).collect();
        let conducting: Vec<usize> =
            (0..live.len()).filter(|&rank| all.iter().any(|sample| sample[rank] > 0.0)).collect();
        let logs = all.iter().map(|sample| conducting.iter().map(|&rank| sample[rank].ln()).collect::<Vec<_>>());
        let samples: Vec<_> = logs.filter(|sample| sample.iter().all(|log| log.is_finite())).collect();
        if samples.is_empty() || conducting.is_empty() {
            return;
        }
        let means: Vec<f64> = (0..conducting.len())
            .map(|rank| samples.iter().map(|sample| sample[rank]).sum::<f64>() / samples.len() as f64)
            .collect();
        self.strengths = [0.0; 3];
        conducting.iter().zip(&means).for_each(|(&rank, mean)| self.strengths[live[rank]] = mean.exp());
        let strays = |sample: &&Vec<f64>| {
            let offsets = sample.iter().zip(&means).map(|(log, mean)| log - mean);
            offsets.clone().fold(f64::MIN, f64::max) - offsets.fold(f64::MAX, f64::min) > MAX_ANISOTROPY_SPREAD.ln()
        };
        self.needs_algebraic |= samples.iter().filter(strays).count() * 8 > samples.len();
    }
}

/// Evenly spread points, all with index zero along `skip`.
fn lattice(shape: Index, skip: Option<usize>) -> impl Iterator<Item = Index> {
    let counts = [0, 1, 2].map(|axis| if Some(axis) == skip { 1 } else { shape[axis].min(LINES) });
    let place = move |cell: Index| {
        [0, 1, 2]
            .map(|axis| if Some(axis) == skip { 0 } else { (2 * cell[axis] + 1) * shape[axis] / (2 * counts[axis]) })
    };
    ndarray::indices(counts).into_iter().map(Index::from).map(place)
}

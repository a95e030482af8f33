//! Wavefront temporal blocking: runs several stages, such as the colours of red-black sweeps, over the planes of a
//! level in one pass through memory, on several threads.
//!
//! Each stage follows one plane behind the stage before it. Each thread takes a slab of planes. It first covers a triangle
//! at the start of its slab, which narrows by a plane at each end with each stage. Then it covers the trapezoid that widens
//! between that triangle and the next. The result is that of running the stages one after another, for any number of threads.
//!
//! Large planes are divided into bands of rows, in which each stage likewise lags by one row. In 2D, where a plane is one
//! row, the front advances by a band of planes at a time.

use std::ops::Range;

use super::band::Band;
use crate::mesh::StorageLayout;
use crate::runtime::ThreadPool;

/// With this many slots per plane in a band, all the planes in the wavefront fit in a core's own cache.
const BAND_SLOTS: usize = 5_000;
/// In 2D a band of this many slots is long enough to pay for starting a kernel.
const FLAT_BAND_SLOTS: usize = 4_000;

/// The part of an array that one thread may change.
pub(super) struct Window<'a, T> {
    pub data: &'a mut [T],
    /// The index of `data[0]` in the whole array.
    pub start: usize,
}

/// An array, with a function that gives the index at which the data of each even plane starts.
pub(super) struct Sliced<'a, T>(pub &'a mut [T], pub &'a (dyn Fn(usize) -> usize + Sync));

impl<T> Sliced<'_, T> {
    /// Splits the array into one window for each span of planes. The spans must ascend and must not overlap.
    fn windows(&mut self, spans: &[Range<usize>], planes: usize) -> Vec<Window<'_, T>> {
        let (len, start_of) = (self.0.len(), self.1);
        let offset = |plane: usize| {
            if plane == 0 {
                0
            } else if plane == planes {
                len
            } else {
                start_of(plane).min(len)
            }
        };
        let (mut rest, mut taken) = (&mut *self.0, 0);
        let cut = |span: &Range<usize>| {
            let (start, end, data);
            (start, end) = (offset(span.start), offset(span.end));
            (data, rest) = std::mem::take(&mut rest)[start - taken..].split_at_mut(end - start);
            taken = end;
            Window { data, start }
        };
        spans.iter().map(cut).collect()
    }
}

/// A trapezoid of planes and stages, which is one thread's job. Stage s covers the planes from
/// `ends[0] + slopes[0]·(s + 1)` up to, but not including, `ends[1] + slopes[1]·(s + 1)`.
pub(super) struct Wave<'a> {
    layout: &'a StorageLayout,
    ends: [usize; 2],
    slopes: [isize; 2],
    stages: Range<usize>,
    /// The number of rows in a band.
    band: usize,
}

impl Wave<'_> {
    /// The most slots that a band has.
    pub fn band_len(&self) -> usize {
        let rows =
            if self.layout.shape[1] > 1 { (self.band + self.stages.end).min(self.layout.shape[1]) } else { self.band };
        rows * self.layout.row_len
    }

    #[inline(always)]
    fn end(&self, end: usize, stage: usize) -> usize {
        self.ends[end].saturating_add_signed(self.slopes[end] * (stage as isize + 1))
    }

    /// Calls `work(stage, band)` in wavefront order, so that a stage runs only once the stage before it has finished the
    /// neighbouring planes and rows.
    #[inline(always)]
    pub fn each(&self, mut work: impl FnMut(usize, &Band)) {
        let (last, rows) = (self.stages.end - 1, self.layout.shape[1]);
        let [planes_in_band, rows_in_band] = if rows > 1 { [1, self.band] } else { [self.band, 1] };
        let fronts = self.end(0, self.stages.start) + self.stages.start..self.end(1, last) + last;
        for first in (0..rows).step_by(rows_in_band) {
            for front in fronts.clone().step_by(planes_in_band) {
                for stage in self.stages.clone() {
                    let lagging =
                        |start: usize, len: usize| start.saturating_sub(stage)..(start + len).saturating_sub(stage);
                    let (planes, lines) = (lagging(front, planes_in_band), lagging(first, rows_in_band));
                    let planes = planes.start.max(self.end(0, stage))..planes.end.min(self.end(1, stage));
                    if planes.is_empty() {
                        continue;
                    }
                    let lines = lines.start..if first + rows_in_band >= rows { rows } else { lines.end };
                    let (across, lines) = if rows > 1 { (planes.start, lines) } else { (0, planes) };
                    work(stage, &Band::new(self.layout, across, lines));
                }
            }
        }
    }
}

type Work<'w, A, B, R> = dyn Fn(&Wave, &mut Window<A>, &mut Window<B>) -> R + Sync + 'w;

/// Runs `stages` stages over all planes, and returns the result of each call of `work`.
///
/// A stage may change `a` in its own plane and read it in the two neighbouring ones, and may change `b` within one
/// plane of its own. `wrap` refreshes the ghost planes of `a`.
pub(super) fn run<A: Send, B: Send, R: Send>(
    pool: &ThreadPool,
    layout: &StorageLayout,
    stages: usize,
    (mut a, mut b): (Sliced<A>, Sliced<B>),
    wrap: &dyn Fn(&mut [A]),
    work: &Work<A, B, R>,
) -> Vec<R> {
    let (planes, is_periodic) = (layout.shape[0], layout.periodic[0]);
    let margin = (stages + 3).next_multiple_of(2);
    let slabs = pool.threads_for(layout.points()).min(planes / (2 * margin + 2));
    let band = match layout.shape[1] {
        1 => (FLAT_BAND_SLOTS / layout.row_len).max(4).min(planes),
        rows if layout.periodic[1] => rows,
        _ => (BAND_SLOTS / layout.row_len).max(stages),
    };
    let (wave, mut results) = (|ends, slopes, stages| Wave { layout, ends, slopes, stages, band }, Vec::new());
    let mut launch = |spans: Vec<Range<usize>>, waves: Vec<Wave>| {
        let jobs = waves.into_iter().zip(a.windows(&spans, planes)).zip(b.windows(&spans, planes));
        results.extend(pool.map(jobs.collect(), |((wave, mut a), mut b)| work(&wave, &mut a, &mut b)));
    };
    if slabs > 1 {
        // The sides of the box save their slabs half a slope each, and moving the cuts shares that out.
        let shift = if is_periodic { 0 } else { stages / 4 * 2 };
        let middle = |slab: usize| planes * slab / slabs / 2 * 2 + margin - shift;
        let start = |slab: usize| if slab == slabs { planes } else { middle(slab).saturating_sub(margin) };
        let is_inner = |slab: usize| !slab.is_multiple_of(slabs);
        let triangle = |slab: usize| {
            wave([start(slab), middle(slab) + margin], [isize::from(is_periodic || is_inner(slab)), -1], 0..stages)
        };
        launch((0..slabs).map(|slab| start(slab)..middle(slab) + margin).collect(), (0..slabs).map(triangle).collect());
        let trapezoid = |slab: usize| {
            let slope = if is_inner(slab + 1) { 1 } else { -isize::from(is_periodic) };
            wave([middle(slab) + margin, start(slab + 1)], [-1, slope], 0..stages)
        };
        let span = |slab: usize| middle(slab)..if is_inner(slab + 1) { middle(slab + 1) } else { planes };
        launch((0..slabs).map(span).collect(), (0..slabs).map(trapezoid).collect());
    }
    let (mut a, mut b) = (Window { data: a.0, start: 0 }, Window { data: b.0, start: 0 });
    if slabs == 1 || (slabs == 0 && !is_periodic) {
        let slope = isize::from(is_periodic);
        results.push(work(&wave([0, planes], [slope, -slope], 0..stages), &mut a, &mut b));
    }
    // The wedge across the periodic seam comes last, one stage at a time, as each stage needs fresh ghost planes.
    if is_periodic {
        for stage in 0..stages {
            let depth = stage + 1;
            for ends in if slabs == 0 { [[0, planes], [0, 0]] } else { [[0, depth], [planes - depth, planes]] } {
                results.push(work(&wave(ends, [0, 0], stage..stage + 1), &mut a, &mut b));
            }
            wrap(a.data);
        }
    }
    results
}

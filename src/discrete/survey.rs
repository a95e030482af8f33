//! Measures how much the coefficients vary. The solver chooses its coarse levels and its precision from these figures.
//!
//! Every point is examined, because a sample could miss a thin layer that decides the solution.

use super::conductance::FaceConductance;
use crate::mesh::{Index, Mesh, Points};
use crate::runtime::ThreadPool;
use crate::runtime::simd::kernel;

/// Neighbouring values of k that differ by more than this factor make a jump.
const JUMP: f64 = 2.0;

/// A summary of the coefficients of a problem.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Survey {
    /// The typical k/h² along each axis.
    pub strengths: [f64; 3],
    /// The largest k/h² over the smallest that is not zero, over all axes.
    pub contrast: f64,
    /// An upper bound on the ratio of two values of one axis's k that lie within a quarter of the box
    /// of each other, insulators left out. Geometric coarse levels average over such distances.
    pub local_contrast: f64,
    /// How much the ratio of k along two axes changes from place to place.
    pub turning: f64,
    /// Whether k jumps between two neighbours, or some points inside the box are fixed.
    pub has_jumps: bool,
    /// Whether k is zero in some places and not in others.
    pub has_insulators: bool,
    /// The largest c or Robin coefficient that acts on only a part of the box or of a side, over k/h².
    pub penalty: f64,
    /// The largest ratio of two distances between neighbours along one axis.
    pub stretch: f64,
    /// An upper bound on the cell Péclet number |b|·h/k.
    pub peclet: f64,
}

impl Survey {
    /// Surveys k. The caller adds what it knows of c, the sides and the fixed points.
    pub(super) fn of_conductance(mesh: &Mesh, k: &FaceConductance, pool: &ThreadPool) -> Self {
        let mut survey = Self::of_uniform([0.0; 3]);
        // These are the least and the greatest k/h² so far.
        let mut weights = [f64::INFINITY, 0.0_f64];
        let mut previous: Option<(&[f64], Variation)> = None;
        for (axis, _) in mesh.axes() {
            let (points, values) = k.samples(axis);
            let variation = match previous {
                Some((same, variation)) if std::ptr::eq(same, values) => variation,
                _ => Variation::measure(mesh, points, values, pool),
            };
            previous = Some((values, variation));
            if variation.greatest == 0.0 {
                continue;
            }
            let [shortest, longest] = mesh.distances(axis);
            let [least, greatest] = [variation.least / longest.powi(2), variation.greatest / shortest.powi(2)];
            survey.stretch = survey.stretch.max(longest / shortest);
            weights = [weights[0].min(least), weights[1].max(greatest)];
            survey.strengths[axis] = if least == greatest { least } else { least.sqrt() * greatest.sqrt() };
            let length = |along: usize| mesh.whole().points.shape[along] as f64;
            let log_ratios = (0..3).map(|along| variation.steepest[along] * (length(along) / 4.0).max(1.0));
            let local_contrast = log_ratios.fold(0.0, f64::max).exp2().min(variation.greatest / variation.least);
            survey.local_contrast = survey.local_contrast.max(local_contrast);
            survey.has_jumps |= variation.steepest.iter().any(|&slope| slope > JUMP.log2());
            survey.has_insulators |= variation.has_zeros;
        }
        survey.contrast = (weights[1] / weights[0]).max(1.0);
        survey.turning = turning(mesh, k);
        survey
    }

    /// The survey of constant coefficients.
    pub fn of_uniform(strengths: [f64; 3]) -> Self {
        Self {
            strengths,
            contrast: 1.0,
            local_contrast: 1.0,
            turning: 1.0,
            has_jumps: false,
            has_insulators: false,
            penalty: 0.0,
            stretch: 1.0,
            peclet: 0.0,
        }
    }
}

/// Measures [`Survey::turning`] on a lattice of points. That is enough where it matters, which is where k is smooth.
fn turning(mesh: &Mesh, k: &FaceConductance) -> f64 {
    const STRIDE: usize = 4;
    let axes: Vec<_> = mesh.axes().map(|(axis, _)| axis).collect();
    let spread = |[a, b]: [usize; 2]| {
        let lattice = ndarray::indices(mesh.points.shape.map(|len| len.div_ceil(STRIDE))).into_iter();
        let ratio = |index: Index| k.within(a, index) / k.within(b, index);
        let count = if std::ptr::eq(k.samples(a).1, k.samples(b).1) { 0 } else { usize::MAX };
        let ratios = lattice
            .take(count)
            .map(|place| ratio(Index::from(place).map(|i| STRIDE * i)))
            .filter(|ratio| ratio.is_normal());
        let [least, greatest] = mesh.team().range(
            ratios.fold([f64::INFINITY, 0.0], |[least, greatest], ratio| [least.min(ratio), greatest.max(ratio)]),
        );
        greatest / least
    };
    (0..axes.len())
        .flat_map(|first| (0..first).map(move |second| [first, second]))
        .map(|pair| spread(pair.map(|i| axes[i])))
        .fold(1.0, f64::max)
}

/// The extremes of one field of k.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Variation {
    /// The least value that is not zero.
    least: f64,
    greatest: f64,
    has_zeros: bool,
    /// The largest change in log₂ k between neighbours along each axis.
    steepest: [f64; 3],
}

impl Variation {
    /// `values` holds one value per point, or a single one for a constant.
    ///
    /// The bits of a positive f64, read as an integer, are 2⁵² times a piecewise linear log₂ of it,
    /// so the whole pass needs only integer comparisons.
    fn measure(mesh: &Mesh, points: &Points, values: &[f64], pool: &ThreadPool) -> Self {
        let columns = points.shape[2].min(values.len());
        let bits = |value: &f64| (value.to_bits() & i64::MAX as u64) as i64;
        let parts = pool.map(pool.cut(values.len() / columns, columns), |lines| {
            kernel!({
                let (mut extremes, mut steepest) = ([i64::MAX, i64::MAX, 0], [0; 3]);
                for start in lines.map(|line| line * columns) {
                    let row = &values[start..][..columns];
                    extremes = row.iter().map(bits).fold(extremes, |[least, positive, greatest], k| {
                        [least.min(k), positive.min(if k == 0 { i64::MAX } else { k }), greatest.max(k)]
                    });
                    let index = points.index(start);
                    for (axis, stride) in points.strides().into_iter().enumerate() {
                        // The points on either side of a gap in a window are no neighbours.
                        let gap = points.spans[axis].before_gap();
                        let pairs = match gap {
                            _ if values.len() == 1 || index[axis] + 1 == points.shape[axis] => [0..0, 0..0],
                            Some(gap) if axis == 2 => [0..gap, gap + 1..columns - 1],
                            Some(gap) if gap == index[axis] => [0..0, 0..0],
                            _ => [0..columns - usize::from(axis == 2), 0..0],
                        };
                        for pairs in pairs.into_iter().filter(|pairs| !pairs.is_empty()) {
                            let (own, next) = (&row[pairs.clone()], &values[start + stride..][pairs]);
                            let changes = own.iter().zip(next).map(|(a, b)| (bits(a) - bits(b)).abs());
                            steepest[axis] = changes.fold(steepest[axis], i64::max);
                        }
                        // On a periodic axis the first points are also neighbours of the last.
                        if values.len() > 1 && mesh.periodic[axis] && index[axis] == 0 {
                            let last = &values[start + (points.shape[axis] - 1) * stride..]
                                [..if axis == 2 { 1 } else { columns }];
                            let changes = row.iter().zip(last).map(|(a, b)| (bits(a) - bits(b)).abs());
                            steepest[axis] = changes.fold(steepest[axis], i64::max);
                        }
                    }
                }
                (extremes, steepest)
            })
        });
        let least = |which: usize| parts.iter().map(|part| part.0[which]).min().unwrap_or(0);
        let steepest = |axis: usize| parts.iter().map(|part| part.1[axis]).max().unwrap_or(0);
        let greatest = f64::from_bits(parts.iter().map(|part| part.0[2]).max().unwrap_or(0) as u64);
        let [a, b, c] = [0, 1, 2].map(|axis| steepest(axis) as f64 * f64::EPSILON);
        let own = [-f64::from_bits(least(1) as u64), greatest, f64::from(least(0) == 0), a, b, c];
        let [least, greatest, has_zeros, steepest @ ..] = mesh.team().maxima(own);
        Self { least: -least, greatest, has_zeros: has_zeros > 0.0, steepest }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::problem::{Field, Grid, Layout, Problem};

    fn survey(k: &str) -> Survey {
        let problem = Problem::new(Grid::new([200, 200]).layout(Layout::Cell)).k(Field::expression(k).unwrap());
        let (mesh, pool) = (problem.mesh().unwrap(), ThreadPool::default());
        Survey::of_conductance(&mesh, &FaceConductance::new(&problem.k, &mesh, &pool).unwrap(), &pool)
    }

    #[test]
    fn a_single_odd_cell_is_found() {
        let survey = survey("where((abs(x - 0.3125) < 0.001) * (abs(y - 0.7175) < 0.001), 1e-6, 1)");
        assert!(survey.has_jumps && !survey.has_insulators && (survey.local_contrast / 1e6 - 1.0).abs() < 1e-9);
    }

    #[test]
    fn a_smooth_field_has_a_small_local_contrast_however_large_its_range() {
        let survey = survey("exp(10 * x)");
        assert!(!survey.has_jumps && survey.contrast > 2e4 && (12.0..40.0).contains(&survey.local_contrast));
    }

    #[test]
    fn insulators_are_left_out_of_the_contrast() {
        let survey = survey("where(x < 0.5, 0, 3)");
        assert!(survey.has_insulators && survey.contrast == 1.0);
    }
}

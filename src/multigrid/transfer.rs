//! Restriction and prolongation along one axis. The transfers between geometric levels are their tensor products.
//!
//! Residuals are integrals over control volumes, so restriction sums them: full weighting has the stencil
//! `[1/2, 1, 1/2]`, the transpose of linear interpolation, with no further factor of 1/2.

use crate::discrete::AxisOperator;

/// One entry of a transfer matrix: the weight between a fine and a coarse point.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tap {
    pub fine: usize,
    pub coarse: usize,
    pub weight: f64,
}

/// Weights between the fine and coarse points of one axis: a regular pattern, which kernels
/// vectorise, plus a list of corrections to it.
#[derive(Clone, Debug)]
pub(crate) struct AxisTransfer {
    pub fine_len: usize,
    pub coarse_len: usize,
    /// The weights of coarse point j with fine points 2j − 1, 2j and 2j + 1, where those exist.
    /// `None` if the axis is not coarsened.
    pub pattern: Option<[f64; 3]>,
    /// What must be added to the pattern to give the true weights, sorted by fine point.
    pub corrections: Vec<Tap>,
    /// The weight between the last coarse point and the fine point beyond it, if the pattern holds between all other
    /// unknowns. A kernel can then do without `corrections`.
    pub tail: Option<f64>,
}

/// Only this many fine points at each end can depart from the pattern, except in quadratic interpolation.
const IRREGULAR_ENDS: usize = 4;

impl AxisTransfer {
    pub fn identity(len: usize) -> Self {
        Self { fine_len: len, coarse_len: len, pattern: None, corrections: Vec::new(), tail: Some(0.0) }
    }

    /// Linear interpolation, whose transpose is full weighting.
    pub fn linear(operator: &AxisOperator) -> Self {
        let tail = (!operator.periodic).then(|| operator.interpolation(2 * operator.coarse_len() - 1)[0].1);
        Self { tail, ..Self::new(operator, [0.5, 1.0, 0.5], IRREGULAR_ENDS, |i| operator.interpolation(i).to_vec()) }
    }

    /// Quadratic interpolation through three coarse points, with the weights 3/8, 3/4 and −1/8. It is linear where
    /// there are too few points.
    pub fn quadratic(operator: &AxisOperator) -> Self {
        let last = operator.coarse_len() - 1;
        Self::new(operator, [0.5, 1.0, 0.5], operator.len, |i| match i / 2 {
            j if i % 2 == 1 && j + 2 <= last && 2 * j < last => vec![(j, 0.375), (j + 1, 0.75), (j + 2, -0.125)],
            j if i % 2 == 1 && j >= 1 && j < last => vec![(j + 1, 0.375), (j, 0.75), (j - 1, -0.125)],
            _ => operator.interpolation(i).to_vec(),
        })
    }

    /// Injection: a coarse point takes `share` times the residual of the coinciding fine point, rescaled from the fine
    /// control volume to the coarse one.
    pub fn injection(operator: &AxisOperator, share: f64) -> Self {
        let coarse = operator.coarsened();
        Self::new(operator, [0.0, 2.0 * share, 0.0], IRREGULAR_ENDS, |i| {
            let coincides = i % 2 == 0 && coarse.unknowns.contains(&(i / 2));
            Vec::from_iter(coincides.then(|| (i / 2, share * coarse.width_at(i / 2) / operator.width_at(i))))
        })
    }

    /// Restricts the weights of the faces normal to this axis. Each counts with the square of its share of the coarse
    /// interval, as in the Galerkin product.
    pub fn faces(operator: &AxisOperator) -> Self {
        let last = operator.coarse_len() - 1;
        Self::new(operator, [0.0, 0.25, 0.25], IRREGULAR_ENDS, |i| match i / 2 {
            j if j < operator.unknowns.start => vec![],
            j if j < last => vec![(j, 0.25)],
            _ if operator.periodic && last > 0 => {
                vec![(last, (operator.couplings_at(i)[1] * operator.coarse_seam_resistance()).powi(-2))]
            }
            _ => vec![],
        })
    }

    /// Builds a transfer whose true weights at a fine point are `taps`. They are compared with `pattern` at the first
    /// and last `irregular` points, and the differences become the corrections.
    fn new(
        operator: &AxisOperator,
        pattern: [f64; 3],
        irregular: usize,
        taps: impl Fn(usize) -> Vec<(usize, f64)>,
    ) -> Self {
        let mut transfer = Self {
            fine_len: operator.len,
            coarse_len: operator.coarse_len(),
            pattern: Some(pattern),
            tail: None,
            corrections: Vec::new(),
        };
        for fine in
            (0..irregular.min(operator.len)).chain(operator.len.saturating_sub(irregular).max(irregular)..operator.len)
        {
            let minus_pattern = transfer.regular(fine).map(|(coarse, weight)| (coarse, -weight));
            let differences = merged(taps(fine).into_iter().chain(minus_pattern));
            transfer.corrections.extend(differences.into_iter().map(|(coarse, weight)| Tap { fine, coarse, weight }));
        }
        transfer
    }

    /// Yields the coarse points and weights that the pattern alone gives a fine point.
    fn regular(&self, fine: usize) -> impl Iterator<Item = (usize, f64)> + use<> {
        let (j, coarse_len) = (fine / 2, self.coarse_len);
        let taps = match self.pattern {
            None => [(fine, 1.0), (0, 0.0)],
            Some([_, own, _]) if fine.is_multiple_of(2) => [(j, own), (0, 0.0)],
            Some([below, _, above]) => [(j, above), (j + 1, below)],
        };
        taps.into_iter().filter(move |&(coarse, weight)| coarse < coarse_len && weight != 0.0)
    }

    /// Lists the coarse points and weights of each fine point, which are the rows of the prolongation matrix.
    pub fn by_fine(&self) -> Vec<Taps> {
        let mut corrections = self.corrections.iter().peekable();
        let taps_of = |fine| {
            let mut taps = Taps::default();
            self.regular(fine).for_each(|tap| taps.add(tap));
            while let Some(tap) = corrections.next_if(|tap| tap.fine == fine) {
                taps.add((tap.coarse, tap.weight));
            }
            taps
        };
        (0..self.fine_len).map(taps_of).collect()
    }

    /// Transposes `by_fine`, to list the fine points and weights of each coarse point.
    pub fn by_coarse(&self, by_fine: &[Taps]) -> Vec<Taps> {
        let mut table = vec![Taps::default(); self.coarse_len];
        for (fine, taps) in by_fine.iter().enumerate() {
            taps.as_slice().iter().for_each(|&(coarse, weight)| table[coarse].add((fine, weight)));
        }
        table
    }
}

fn merged(taps: impl Iterator<Item = (usize, f64)>) -> Vec<(usize, f64)> {
    let mut sum = Taps::default();
    taps.for_each(|tap| sum.add(tap));
    sum.as_slice().to_vec()
}

/// The points and weights in one row of a transfer matrix. The most is five, on a periodic axis that is coarsened to
/// one point.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Taps {
    taps: [(usize, f64); 5],
    len: usize,
}

impl Taps {
    /// Adds to the weight of a point, and drops the point if its weight becomes zero.
    fn add(&mut self, (point, weight): (usize, f64)) {
        let slot = self.as_slice().iter().position(|tap| tap.0 == point).unwrap_or(self.len);
        if slot == self.len {
            self.taps[slot] = (point, 0.0);
            self.len += 1;
        }
        self.taps[slot].1 += weight;
        if self.taps[slot].1 == 0.0 {
            self.len -= 1;
            self.taps[slot] = self.taps[self.len];
        }
    }

    /// The same weights, with each point under another index.
    pub fn renumbered(mut self, index: impl Fn(usize) -> usize) -> Self {
        self.taps[..self.len].iter_mut().for_each(|tap| tap.0 = index(tap.0));
        self
    }

    #[inline(always)]
    pub fn as_slice(&self) -> &[(usize, f64)] {
        &self.taps[..self.len]
    }
}

/// The tensor product of a transfer along each axis.
#[derive(Clone, Debug)]
pub(crate) struct TensorTransfer {
    pub axes: [AxisTransfer; 3],
    /// The taps of each fine plane and of each fine row. Along a row the kernels use the pattern instead.
    pub by_fine: [Vec<Taps>; 2],
    /// The taps of each coarse plane and of each coarse row, in ascending order.
    pub by_coarse: [Vec<Taps>; 2],
}

impl TensorTransfer {
    /// Takes `transfer` along each axis that `coarsens` marks, and the identity along the others.
    pub fn along(
        axes: &[AxisOperator; 3],
        coarsens: [bool; 3],
        transfer: &dyn Fn(usize, &AxisOperator) -> AxisTransfer,
    ) -> Self {
        Self::new([0, 1, 2].map(|axis| {
            if coarsens[axis] { transfer(axis, &axes[axis]) } else { AxisTransfer::identity(axes[axis].len) }
        }))
    }

    /// The restriction of the weights across the axis `normal`, or without one of the row sums.
    pub fn of_coefficients(axes: &[AxisOperator; 3], coarsens: [bool; 3], normal: Option<usize>) -> Self {
        Self::along(axes, coarsens, &|axis, operator| {
            if Some(axis) == normal { AxisTransfer::faces(operator) } else { AxisTransfer::linear(operator) }
        })
    }

    fn new(axes: [AxisTransfer; 3]) -> Self {
        let by_fine = [axes[0].by_fine(), axes[1].by_fine()];
        Self { by_coarse: [0, 1].map(|axis| axes[axis].by_coarse(&by_fine[axis])), by_fine, axes }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn periodic(len: usize) -> AxisOperator {
        let (end_couplings, extra_widths, row_sums) = ([1.0; 2], [0.0; 2], [0.0; 2]);
        AxisOperator {
            len,
            unknowns: 0..len,
            periodic: true,
            coupling: 1.0,
            end_couplings,
            width: 1.0,
            extra_widths,
            row_sums,
        }
    }

    #[test]
    fn interpolation_keeps_constants_on_even_and_odd_periodic_axes() {
        for axis in [9, 10, 11].map(periodic) {
            for taps in
                [AxisTransfer::linear(&axis), AxisTransfer::quadratic(&axis)].iter().flat_map(AxisTransfer::by_fine)
            {
                assert!((taps.as_slice().iter().map(|tap| tap.1).sum::<f64>() - 1.0).abs() < 1e-15);
            }
        }
    }

    #[test]
    fn quadratic_interpolation_is_exact_for_a_parabola() {
        let taps = AxisTransfer::quadratic(&periodic(20)).by_fine();
        for fine in [3, 8, 15] {
            let value: f64 =
                taps[fine].as_slice().iter().map(|&(coarse, weight)| weight * (2.0 * coarse as f64).powi(2)).sum();
            assert_eq!(value, (fine * fine) as f64);
        }
    }
}

//! The potential of a unit source in free space, for k = 1.

use std::f64::consts::{PI, TAU};

use crate::runtime::simd::vectorized;

/// Sources are summed this many at a time.
const LANES: usize = 8;
/// The step and the number of steps each way of the tanh-sinh rule (Takahasi and Mori, 1974).
const QUADRATURE: (f64, i32) = (0.25, 12);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Green {
    /// A point in 3D.
    Point,
    /// A line, which is a point in 2D.
    Line,
    /// A ring round the axis, which is a point at (r, z).
    Ring,
}

/// Sources with their coordinates and two sets of strengths, each in an array of its own.
#[derive(Default)]
pub(super) struct Sources(pub [Vec<f64>; 5]);

/// The arithmetic-geometric mean, which gives the complete elliptic integral of the first kind.
fn agm(mut a: f64, mut b: f64) -> f64 {
    for _ in 0..32 {
        if a - b <= 1e-6 * a {
            break;
        }
        (a, b) = (0.5 * (a + b), (a * b).sqrt());
    }
    0.5 * (a + b)
}

impl Green {
    /// The potential at the first coordinate `r`, of a line or a ring that lies a `step` away.
    fn in_plane(self, r: f64, [across, along]: [f64; 2]) -> f64 {
        let square = across * across + along * along;
        match self {
            Self::Ring => 0.25 / PI / agm(((2.0 * r + across).powi(2) + along * along).sqrt(), square.sqrt()),
            _ => -0.25 / PI * square.ln(),
        }
    }

    /// Adds the potentials of both sets of strengths at each target. A source within `reach` of a target is left out.
    pub fn add_potentials(self, sources: &mut Sources, targets: &[[f64; 3]], reach: f64, potentials: &mut [[f64; 2]]) {
        if self != Self::Point {
            let [x, y, _, first, second] = &sources.0;
            for (target, potential) in targets.iter().zip(potentials) {
                for source in 0..x.len() {
                    let step = [x[source] - target[0], y[source] - target[1]];
                    if step[0].abs() + step[1].abs() > reach {
                        let kernel = self.in_plane(target[0], step);
                        *potential = [potential[0] + kernel * first[source], potential[1] + kernel * second[source]];
                    }
                }
            }
            return;
        }
        sources.0.iter_mut().for_each(|values| values.resize(values.len().next_multiple_of(LANES), 0.0));
        let [x, y, z, first, second] = sources.0.each_ref().map(|values| values.as_chunks::<LANES>().0);
        vectorized(
            #[inline(always)]
            || {
                for (target, potential) in targets.iter().zip(potentials) {
                    let mut sums = [[0.0; LANES]; 2];
                    for ((((x, y), z), first), second) in x.iter().zip(y).zip(z).zip(first).zip(second) {
                        for lane in 0..LANES {
                            let (dx, dy, dz) = (x[lane] - target[0], y[lane] - target[1], z[lane] - target[2]);
                            let distance = (dx * dx + dy * dy + dz * dz).sqrt();
                            let kernel = if distance > reach { 0.25 / PI / distance } else { 0.0 };
                            sums[0][lane] += kernel * first[lane];
                            sums[1][lane] += kernel * second[lane];
                        }
                    }
                    for set in 0..2 {
                        potential[set] += sums[set].iter().sum::<f64>();
                    }
                }
            },
        );
    }

    /// The potential of a unit density all over a flat side, at a position on it. The side is the box between two corners.
    pub fn of_side(self, corners: [[f64; 3]; 2], position: [f64; 3]) -> f64 {
        let mut reaches = (0..3).filter(|&user| corners[1][user] > corners[0][user]).map(|user| {
            (user, [position[user] - corners[0][user], corners[1][user] - position[user]].map(|reach| reach.max(0.0)))
        });
        let Some((user, first)) = reaches.next() else { return 0.0 };
        if let Some((_, second)) = reaches.next() {
            let rectangle = |a: f64, b: f64| {
                let diagonal = (a * a + b * b).sqrt();
                if a.min(b) > 0.0 { a * ((b + diagonal) / a).ln() + b * ((a + diagonal) / b).ln() } else { 0.0 }
            };
            return first.iter().flat_map(|&a| second.map(|b| rectangle(a, b))).sum::<f64>() * 0.25 / PI;
        }
        let towards = |reach: f64| {
            let terms = (-QUADRATURE.1..=QUADRATURE.1).map(|node| {
                let growth = (f64::from(node) * QUADRATURE.0).exp();
                let share = 1.0 / (1.0 + (0.5 * PI * (1.0 / growth - growth)).exp());
                let mut step = [0.0; 2];
                step[user] = reach * share;
                let turn = if self == Self::Ring { TAU * (position[0] + step[0]).max(0.0) } else { 1.0 };
                0.5 * PI * (growth + 1.0 / growth) * share * (1.0 - share) * turn * self.in_plane(position[0], step)
            });
            if reach == 0.0 { 0.0 } else { terms.sum::<f64>() * QUADRATURE.0 * reach.abs() }
        };
        towards(-first[0]) + towards(first[1])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_square_a_strip_and_a_disc_have_their_exact_potentials() {
        let square = Green::Point.of_side([[0.0; 3], [2.0, 2.0, 0.0]], [1.0, 1.0, 0.0]);
        let strip = Green::Line.of_side([[0.0; 3], [0.0, 3.0, 0.0]], [0.0, 1.0, 0.0]);
        let disc = [0.0, 1.0].map(|r| Green::Ring.of_side([[0.0; 3], [1.0, 0.0, 0.0]], [r, 0.0, 0.0]));
        let exact = [2.0 * 1.0_f64.asinh() / PI, (3.0 - 2.0 * 2.0_f64.ln()) / TAU, 0.5, 1.0 / PI];
        for (found, exact) in [square, strip, disc[0], disc[1]].into_iter().zip(exact) {
            assert!((found - exact).abs() < 1e-8, "{found} for {exact}");
        }
    }
}

//! Interpolation away from bodies, which is second order and stays right where k jumps.
//!
//! Along each axis u is linear in the resistance from the nearest point, rather than in the distance. The gradient is the flux,
//! interpolated between faces, over the local k.

use super::{Probe, Site};
use crate::mesh::{Index, Sampler};

/// The second point that is interpolated along one axis.
#[derive(Clone, Copy, Default)]
pub(super) struct Tap {
    i: usize,
    weight: f64,
    /// What a periodic jump adds to its value.
    lift: f64,
}

/// A site's own point, and the tap along each axis.
type Taps = (Index, [Tap; 3]);

impl Probe {
    /// The neighbour towards one end of an axis, and k on the face between.
    #[inline]
    fn link(&self, index: Index, axis: usize, end: usize) -> Option<(Index, f64)> {
        let next = self.mesh.neighbour(index, axis, end)?;
        Some((next, self.k.constant(axis).unwrap_or_else(|| self.k.above(axis, [next, index][end]))))
    }

    /// Beyond the outermost point of an axis, the link to the inner neighbour is extrapolated.
    pub(super) fn taps(&self, &Site { index, step, .. }: &Site) -> Taps {
        let tap = |axis: usize| {
            let towards = usize::from(step[axis] > 0.0);
            let end = if self.mesh.neighbour(index, axis, towards).is_some() { towards } else { 1 - towards };
            let (next, on_face) = self.link(index, axis, end).filter(|&(_, k)| k > 0.0)?;
            let share = [-1.0, 1.0][end] * step[axis] / self.mesh.gap(axis, index[axis], end);
            let lift = self.jumps.towards(&self.mesh, axis, index, end);
            Some(Tap { i: next[axis], weight: share * (on_face / self.k.at_point(axis, index, end)), lift })
        };
        (index, [0, 1, 2].map(|axis| tap(axis).unwrap_or_default()))
    }

    /// Yields the points that are interpolated along all the axes but one, with their weights and lifts. Those in an insulator
    /// have no value, and leave their weight to the others.
    pub(super) fn weights(
        &self,
        &(own, taps): &Taps,
        except: Option<usize>,
    ) -> impl Iterator<Item = (Index, f64, f64)> {
        let (mut corners, mut count) = ([(own, 1.0, 0.0); 8], 1);
        for (axis, tap) in taps.iter().enumerate().filter(|&(axis, tap)| tap.weight != 0.0 && Some(axis) != except) {
            for corner in 0..count {
                let (mut index, weight, lift) = corners[corner];
                index[axis] = tap.i;
                (corners[corner].1, corners[count + corner]) =
                    (weight * (1.0 - tap.weight), (index, weight * tap.weight, lift + tap.lift));
            }
            count *= 2;
        }
        if self.k.range[0] == 0.0 {
            let insulates =
                |index: Index| index != own && self.mesh.axes().all(|(axis, _)| self.k.within(axis, index) == 0.0);
            corners[..count].iter_mut().filter(|corner| insulates(corner.0)).for_each(|corner| corner.1 = 0.0);
            let total: f64 = corners[..count].iter().map(|corner| corner.1).sum();
            corners.iter_mut().for_each(|corner| corner.1 /= total);
        }
        corners.into_iter().take(count).filter(|corner| corner.1 != 0.0)
    }

    /// k a step away from a point, with the lesser of its slopes to both sides (minmod), which is zero beside a jump.
    fn k_along(&self, index: Index, axis: usize, step: f64) -> f64 {
        let slope = |from: Index, end: usize| {
            let next = self.mesh.neighbour(from, axis, end)?;
            Some(
                [-1.0, 1.0][end] * (self.k.within(axis, next) - self.k.within(axis, from))
                    / self.mesh.gap(axis, from[axis], end),
            )
        };
        let further = |end: usize| slope(self.mesh.neighbour(index, axis, end)?, end);
        let [a, b] = [0, 1].map(|end| slope(index, end).or_else(|| further(1 - end)).unwrap_or(0.0));
        let own = self.k.within(axis, index);
        (own + step * if a * b > 0.0 { a.abs().min(b.abs()).copysign(a) } else { 0.0 }).max(0.5 * own)
    }

    /// The derivative of u along an axis, a step away from a point along that axis.
    fn derivative(&self, u: &Sampler, index: Index, axis: usize, step: f64) -> f64 {
        let mesh = &self.mesh;
        // The place of the middle of a link as seen from its point, and k times the slope of u there.
        let sample = |from: Index, end: usize| {
            let ((next, k), sign) = (self.link(from, axis, end)?, [-1.0, 1.0][end]);
            let rise = if k > 0.0 { u.at(next) + self.jumps.towards(mesh, axis, from, end) - u.at(from) } else { 0.0 };
            Some((sign * 0.5 * mesh.gap(axis, from[axis], end), sign * k * rise / mesh.distance(axis, from, end)))
        };
        let beyond = |end: usize| {
            if mesh.points.is_axisymmetric && !mesh.has_area(axis, end) {
                return Some(([-1.0, 1.0][end] * mesh.half(axis, index[axis], end), 0.0));
            }
            let (inner, _) = self.link(index, axis, 1 - end).filter(|&(_, k)| k > 0.0)?;
            let (place, flux) = sample(inner, 1 - end)?;
            Some((place + [1.0, -1.0][end] * mesh.gap(axis, index[axis], 1 - end), flux))
        };
        let flux = match [0, 1].map(|end| sample(index, end).or_else(|| beyond(end))) {
            [Some(a), Some(b)] => a.1 + (b.1 - a.1) * (step - a.0) / (b.0 - a.0),
            [Some((_, flux)), None] | [None, Some((_, flux))] => flux,
            [None, None] => 0.0,
        };
        let k = self.k.constant(axis).unwrap_or_else(|| self.k_along(index, axis, step));
        if k > 0.0 { flux / k } else { 0.0 }
    }

    /// u, and its gradient along the internal axes.
    pub(super) fn interpolate(&self, site: &Site, u: &Sampler) -> (f64, [f64; 3]) {
        let (taps, mut gradient) = (self.taps(site), [0.0; 3]);
        for (axis, _) in self.mesh.axes() {
            let lines = self.weights(&taps, Some(axis));
            gradient[axis] =
                lines.map(|(index, weight, _)| weight * self.derivative(u, index, axis, site.step[axis])).sum();
        }
        (self.weights(&taps, None).map(|(index, weight, lift)| weight * (u.at(index) + lift)).sum(), gradient)
    }
}

//! What the surface of a body adds to the equation of one point.

use super::cut_cell::Patch;
use super::links::CutLink;
use super::place::Place;
use crate::discrete::boundary_term::{BoundaryTerm, LEAST_RESISTANCE_SHARE};
use crate::discrete::conductance::FaceConductance;
use crate::mesh::{Index, Mesh};

/// A Robin wall keeps at least the resistance of this share of a cell, also where beta is zero.
const LEAST_DEPTH: f64 = 1e-3;

#[derive(Clone, Copy, Debug)]
pub(in crate::discrete) struct Wall {
    pub offset: usize,
    pub body: usize,
    /// Where on the surface the condition is evaluated.
    pub place: Place,
    /// This is present for an electrode.
    pub link: Option<CutLink>,
    /// For a patch, the share of its k that is taken along each axis, and the derivative of ln(gain) by ln(k).
    pub reliance: ([f64; 3], f64),
    pub term: BoundaryTerm,
}

impl Wall {
    /// The wall at which a link with the conductivity `k` ends, given the open share of its face.
    pub fn on_link(
        mesh: &Mesh,
        (offset, body, place): (usize, usize, Place),
        link: CutLink,
        [open, k, alpha]: [f64; 3],
    ) -> Self {
        let index = mesh.points.index(offset);
        let (area, length) = (open * mesh.area(link.axis, index, link.end), link.length(mesh, index));
        let (conductance, resistance) = (area * k / length, link.fraction * length / k);
        let gain = conductance / link.fraction / alpha;
        let term = BoundaryTerm { gain, alpha, area, conductance, resistance, ..BoundaryTerm::default() };
        Self { offset, body, place, link: Some(link), reliance: ([0.0; 3], 0.0), term }
    }

    /// The wall of a Neumann or Robin patch. The gap between the point and the surface is in series with the Robin resistance.
    pub(super) fn on_patch(
        mesh: &Mesh,
        (offset, body, place): (usize, usize, Place),
        (patch, k): (&Patch, &FaceConductance),
        [alpha, beta]: [f64; 2],
    ) -> Self {
        let (index, shares) = (mesh.points.index(offset), patch.normal.map(|component| component * component));
        let along_normal = |value: &dyn Fn(usize, Index) -> f64| {
            mesh.axes().map(|(axis, _)| shares[axis] * value(axis, index)).sum::<f64>()
        };
        let (k, depth) =
            (along_normal(&|axis, at| k.within(axis, at)), along_normal(&|axis, at| mesh.extent(axis, at)));
        let (resistance, own) = (if k > 0.0 { patch.distance / k } else { 0.0 }, beta / alpha);
        // Each candidate is a total resistance, and the part of it that is inversely proportional to k.
        let (series, least, shallowest) =
            ([own + resistance, resistance], LEAST_RESISTANCE_SHARE * own, LEAST_DEPTH * depth / k);
        let [total, through_k] = match own < 0.0 {
            true if series[0] > least => [least, 0.0],
            false if shallowest > series[0].max(least) => [shallowest; 2],
            false if series[0] < least => [least, 0.0],
            _ => series,
        };
        let (gain, share) =
            if alpha == 0.0 { (patch.area / beta, 0.0) } else { (patch.area / alpha / total, through_k / total) };
        let term = BoundaryTerm { gain, alpha, area: patch.area, resistance, ..BoundaryTerm::default() };
        Self { offset, body, place, link: None, reliance: (shares, share), term }
    }

    /// Whether the wall takes the place of a neighbour.
    pub fn cuts_link(&self) -> bool {
        self.link.is_some_and(|link| !link.is_to_side)
    }

    /// The link that it cuts, and where that link's weights are stored, which is at its lower point.
    pub fn face(&self, mesh: &Mesh) -> Option<(CutLink, usize)> {
        let link = self.link.filter(|_| self.cuts_link())?;
        let below =
            || mesh.neighbour(mesh.points.index(self.offset), link.axis, 0).map(|index| mesh.points.offset(index));
        Some((link, if link.end == 0 { below()? } else { self.offset }))
    }

    /// The weight by which diffusion alone joins the point to an electrode. It is zero for a patch.
    pub fn diffusive_weight(&self) -> f64 {
        self.link.map_or(0.0, |link| self.term.conductance / link.fraction)
    }

    /// The u on the surface of an electrode.
    pub fn given_u(&self) -> f64 {
        self.term.value / self.term.alpha
    }
}

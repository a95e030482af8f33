//! Everything that bounds the domain, found once for the assembly and again for the fluxes of a solution.

use super::System;
use super::bodies::{Bodies, Geometry, Openings};
use super::boundary_face::BoundaryFace;
use super::boundary_term::BoundaryTerm;
use super::conductance::FaceConductance;
use super::fixed::Holders;
use crate::mesh::Mesh;
use crate::problem::{Problem, Result};
use crate::runtime::ThreadPool;

pub(super) struct Boundaries {
    pub sides: Vec<BoundaryFace>,
    pub bodies: Bodies,
    pub openings: Openings,
    pub holders: Holders,
}

impl Boundaries {
    /// The values of the conditions are zero until they are read.
    pub fn new(
        problem: &Problem,
        mesh: &Mesh,
        k: &FaceConductance,
        geometry: Geometry,
        pool: &ThreadPool,
    ) -> Result<Self> {
        let (bodies, Geometry { holders, openings, .. }) = (Bodies::new(problem, mesh, k, &geometry)?, geometry);
        let open_share = |axis, index, end| {
            let offset = mesh.points.offset(index);
            let is_covered = holders.is_in_body(offset) || bodies.wall_towards(offset, axis, end).is_some();
            if is_covered { 0.0 } else { openings.face(offset, axis, end) }
        };
        let sides = BoundaryFace::all(
            problem,
            mesh,
            (k, pool),
            Some(&open_share as &_).filter(|_| !problem.bodies.is_empty()),
        )?;
        Ok(Self { sides, bodies, openings, holders })
    }
}

impl System {
    /// Yields the distinct terms of all sides and walls.
    pub(super) fn boundary_terms(&self) -> impl Iterator<Item = &BoundaryTerm> {
        self.boundary_faces
            .iter()
            .flat_map(BoundaryFace::distinct_terms)
            .chain(self.bodies.walls.iter().map(|wall| &wall.term))
    }
}

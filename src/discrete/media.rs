//! Which points of a problem lie in bodies or in insulators, so that plots and error norms can leave them out.

use ndarray::ArrayD;

use super::bodies::Geometry;
use super::conductance::FaceConductance;
use crate::mesh::Sampler;
use crate::problem::{Problem, Result};
use crate::runtime::ThreadPool;

/// What a point lies in. See [`Problem::media`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Medium {
    /// The domain, in which the equation holds.
    Conductor,
    /// A place where k and c are zero.
    Insulator,
    /// A [`Body`](crate::Body), or its surface.
    Body,
}

impl Problem<'_> {
    /// What each point lies in.
    pub fn media(&self) -> Result<ArrayD<Medium>> {
        let (mesh, pool) = (self.mesh()?, ThreadPool::default());
        let (points, mut media) = (&mesh.points, vec![Medium::Conductor; mesh.points.len()]);
        let geometry = Geometry::find(self, &mesh, &pool)?;
        let cleared = geometry.cleared(self, &mesh, &pool)?;
        // A k that depends on u is positive, unless it is zero for every u.
        let k = cleared.k.map(|k| Ok(if k.nonlinear().is_some() { 1.0.into() } else { k.clone() }))?;
        let (k, c) = (FaceConductance::new(&k, &mesh, &pool)?, Sampler::new("c", &self.c, points)?);
        if k.range[0] == 0.0 {
            let insulates = |index| mesh.axes().all(|(axis, _)| k.within(axis, index) == 0.0) && c.at(index) == 0.0;
            pool.update(&mut media, |at, medium| if insulates(points.index(at)) { Medium::Insulator } else { medium });
        }
        pool.update(&mut media, |at, medium| if geometry.is_in_a_body(&mesh, at) { Medium::Body } else { medium });
        Ok(points.user_array(media))
    }
}

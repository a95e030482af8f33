//! Where the points of a grid are, and how values at them are stored.

mod layout;
mod points;
mod sampler;

pub(crate) use layout::{BLOCK_HALO, StorageLayout};
use ndarray::ArrayD;
pub(crate) use points::{Index, Mesh, Points};
pub(crate) use sampler::Sampler;

use crate::problem::{Field, Problem, Result};
use crate::runtime::{ThreadPool, memory};

impl Problem<'_> {
    /// The shape of the solution and of every field at the points.
    pub fn shape(&self) -> Result<Vec<usize>> {
        Ok(self.mesh()?.points.user_shape())
    }

    /// Evaluates a field at the points.
    pub fn sample<'f>(&self, field: impl Into<Field<'f>>) -> Result<ArrayD<f64>> {
        let (mesh, field) = (self.mesh()?, field.into());
        let sampler = Sampler::new("the field", &field, mesh.points)?;
        memory::check(mesh.points.len() as f64 * 8.0)?;
        let mut values = memory::zeroed(mesh.points.len())?;
        sampler.fill(&ThreadPool::default(), &mut values);
        Ok(mesh.points.into_array(values))
    }

    pub(crate) fn mesh(&self) -> Result<Mesh> {
        self.grid.validate()?;
        Mesh::new(&self.grid, self.sides.periodic(self.grid.cells.len())?)
    }
}

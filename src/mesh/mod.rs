//! Where the points of a grid are, and how values at them are stored.

mod cells;
mod layout;
mod metric;
mod partition;
mod points;
mod positions;
mod sampler;
mod span;
mod window;

pub(crate) use cells::Mesh;
pub(crate) use layout::{BLOCK_HALO, StorageLayout};
use ndarray::ArrayD;
#[cfg(feature = "mpi")]
pub(crate) use partition::volume;
pub(crate) use partition::{IndexBox, Partition, RANK_HALO, Storage};
pub(crate) use points::{Index, Points};
pub(crate) use sampler::Sampler;
pub(crate) use span::Span;

use crate::problem::{Field, Fields, Problem, Result, Source};
use crate::runtime::{ThreadPool, memory};

impl Problem<'_> {
    /// The shape of the solution and of every field at the points.
    pub fn shape(&self) -> Result<Vec<usize>> {
        Ok(self.mesh()?.points.user_shape())
    }

    /// Evaluates a field at the points.
    pub fn sample<'f>(&self, field: impl Into<Field<'f>>) -> Result<ArrayD<f64>> {
        let (mesh, field) = (self.mesh()?, field.into());
        let sampler = Sampler::new("the field", &field, &mesh.points)?;
        memory::check(mesh.points.len() as f64 * 8.0)?;
        let mut values = memory::zeroed(mesh.points.len())?;
        sampler.fill(&ThreadPool::default(), &mut values);
        Ok(mesh.points.user_array(values))
    }

    /// The mesh on which the problem's fields are given.
    pub(crate) fn mesh(&self) -> Result<Mesh> {
        if let Some(part) = self.part.as_ref().and_then(|part| part.downcast_ref::<Mesh>()) {
            return Ok(part.clone());
        }
        self.grid.validate()?;
        Mesh::new(&self.grid, self.sides.periodic(self.grid.cells.len())?)
    }

    /// The mesh of the whole grid, which may have more points than one process can hold.
    #[cfg(feature = "mpi")]
    pub(crate) fn shared_mesh(&self) -> Result<Mesh> {
        self.grid.validate()?;
        Mesh::shared(&self.grid, self.sides.periodic(self.grid.cells.len())?)
    }
}

impl Fields {
    /// Gives a field a name. An array has the shape of the problem's points, and between them, as on
    /// the side of a cell grid, it has the value of the nearest.
    pub fn insert(&mut self, name: &str, field: impl Into<Field<'static>>, problem: &Problem) -> Result<()> {
        let (field, points) = (field.into(), problem.mesh()?.points);
        if matches!(field.0, Source::Constant(_) | Source::Function { .. }) {
            return self.define(name, field);
        }
        let (sampler, mut values) = (Sampler::new(name, &field, &points)?, memory::zeroed(points.len())?);
        values.chunks_exact_mut(points.shape[2]).enumerate().for_each(|(line, row)| sampler.row(line, row));
        self.define(name, Field::function(move |position| values[points.offset(points.nearest(position))]))
    }
}

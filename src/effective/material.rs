//! A sample on its mesh: the k of each voxel and face, and the flows that a potential drives through them.
//!
//! Arrays here are in the order of the mesh, and on several ranks they cover this rank's window.

use std::borrow::Cow;

use bytemuck::Pod;
use ndarray::{ArrayD, ArrayViewD, ArrayViewMut3, Axis, Slice, s};

use super::image::{Image, Meaning, Voxels};
use super::percolation::Clusters;
use super::solves::with_first;
use crate::mesh::{Index, IndexBox, Mesh, Points};
use crate::problem::{Conductivity, Error, Field, Problem, Result, Side, tensor_entries};
use crate::runtime::{ThreadPool, memory};

pub(super) struct Material<'s> {
    pub mesh: Mesh,
    pool: ThreadPool,
    image: &'s Image,
    voxels: Cow<'s, Voxels>,
    /// The k of each class along and across the fibres.
    k: Vec<[f64; 2]>,
    /// The component of the fibres' unit vector along each of the user's axes, or a single value if they all run one way.
    /// There are no components without fibres.
    directions: Vec<Vec<f64>>,
    /// This is not zero for a voxel that is treated as an insulator, because no flow through the sample can reach it.
    is_idle: Vec<u8>,
    /// The mesh's unit of length, in that of the user.
    unit: f64,
}

/// The voxels that this rank owns.
pub(super) fn owned(mesh: &Mesh) -> IndexBox {
    mesh.window().map_or(mesh.points.shape.map(|len| 0..len), |window| window.owned.clone())
}

/// Copies the values that each rank owns into the halos of the others.
fn share<T: Pod>(mesh: &Mesh, values: &mut [T]) -> Result<()> {
    mesh.window().map_or(Ok(()), |window| window.halo.refresh(&window.team, values))
}

/// Puts the values of this rank's own voxels on the mesh.
fn placed<T: Pod>(mesh: &Mesh, own: ArrayViewD<T>) -> Result<Vec<T>> {
    let ([planes, rows, columns], mut values) = (owned(mesh), memory::zeroed(mesh.points.len())?);
    let own_points = Points { shape: [planes.len(), rows.len(), columns.len()], ..mesh.points.clone() };
    let mut window = ArrayViewMut3::from_shape(mesh.points.shape, &mut values[..]).expect("one value for each point");
    window.slice_mut(s![planes, rows, columns]).assign(&own_points.internal("the image", own)?);
    share(mesh, &mut values).map(|()| values)
}

/// The unit vector along a direction of any size, if it has one.
fn normalised(mut direction: [f64; 3]) -> Option<[f64; 3]> {
    let largest = direction.iter().fold(0.0, |largest: f64, part| largest.max(part.abs()));
    direction = direction.map(|part| part / largest);
    let length = direction.iter().map(|part| part * part).sum::<f64>().sqrt();
    length.is_finite().then(|| direction.map(|part| part / length))
}

impl<'s> Material<'s> {
    /// Also returns the notes on the image.
    pub fn new(image: &'s Image, mesh: Mesh, pool: ThreadPool, unit: f64) -> Result<(Self, Vec<String>)> {
        let Meaning { mut voxels, k, notes } = image.meaning(mesh.team())?;
        if let Voxels::Values(k) = &*voxels
            && let Some(at) = k.iter().position(|k| !(k.is_finite() && *k >= 0.0))
        {
            let (index, requirement) = (image.index_of(at), "finite and not negative");
            return Err(Error::Value { name: "k".into(), index, value: k[at], requirement });
        }
        if mesh.window().is_some() || !mesh.points.in_user_order().is_sorted() {
            fn on_mesh<T: Pod>(mesh: &Mesh, image: &Image, values: &[T]) -> Result<Vec<T>> {
                placed(mesh, ArrayViewD::from_shape(image.own_shape(), values).expect("one value for each voxel"))
            }
            voxels = Cow::Owned(match &*voxels {
                Voxels::Narrow(classes) => Voxels::Narrow(on_mesh(&mesh, image, classes)?),
                Voxels::Wide(classes) => Voxels::Wide(on_mesh(&mesh, image, classes)?),
                Voxels::Values(k) => Voxels::Values(on_mesh(&mesh, image, k)?),
            });
        }
        let is_idle = memory::zeroed(mesh.points.len())?;
        Ok((Self { mesh, pool, image, voxels, k, directions: Vec::new(), is_idle, unit }, notes))
    }

    /// The same material on a mesh that has one of its axes moved to the front. It must have no fibres.
    pub fn turned(&self, first: usize, mesh: Mesh) -> Result<Self> {
        let (order, old) = (with_first(first, self.image.shape.len()), &self.mesh.points);
        let strides =
            mesh.points.axes.map(|user| user.map_or(0, |user| old.strides()[old.in_user_order()[order[user]]]));
        fn gather<T: Pod + Send + Sync>(of: &Material, mesh: &Mesh, strides: Index, values: &[T]) -> Result<Vec<T>> {
            let ([_, rows, columns], mut turned) = (mesh.points.shape, memory::zeroed(values.len())?);
            of.pool.rows(&mut turned, columns, |lines, part| {
                for (line, row) in lines.zip(part.chunks_exact_mut(columns)) {
                    let offsets = (line / rows * strides[0] + line % rows * strides[1]..).step_by(strides[2]);
                    // The first class insulates, as does a k of zero.
                    row.iter_mut()
                        .zip(offsets)
                        .for_each(|(value, at)| *value = if of.is_idle[at] == 0 { values[at] } else { T::zeroed() });
                }
            });
            Ok(turned)
        }
        let voxels = Cow::Owned(match &*self.voxels {
            Voxels::Narrow(classes) => Voxels::Narrow(gather(self, &mesh, strides, classes)?),
            Voxels::Wide(classes) => Voxels::Wide(gather(self, &mesh, strides, classes)?),
            Voxels::Values(k) => Voxels::Values(gather(self, &mesh, strides, k)?),
        });
        let (is_idle, pool, k) = (memory::zeroed(mesh.points.len())?, self.pool.clone(), self.k.clone());
        Ok(Self { mesh, pool, voxels, k, directions: Vec::new(), is_idle, ..*self })
    }

    pub fn has_fibres(&self) -> bool {
        self.k.iter().any(|[along, across]| along != across)
    }

    /// Takes one direction for all fibres, or one for each of this rank's voxels.
    pub fn orient(&mut self, given: &ArrayD<f64>) -> Result<()> {
        let (axes, last) = (self.image.shape.len(), Axis(given.ndim().max(1) - 1));
        let is_constant = given.shape() == [axes];
        if !is_constant && given.shape() != [self.image.own_shape(), vec![axes]].concat() {
            let (found, needed) = (given.shape(), [self.image.own_shape(), vec![axes]].concat());
            let reason = format!("have shape {found:?}, but need {needed:?}, or [{axes}] if all fibres run one way");
            return Err(Error::invalid("directions", reason));
        }
        let component = |part: ArrayViewD<f64>| {
            if is_constant { Ok(part.iter().copied().collect()) } else { placed(&self.mesh, part) }
        };
        let mut directions = given.axis_iter(last).map(component).collect::<Result<Vec<Vec<f64>>>>()?;
        for at in 0..directions[0].len() {
            let direction = [0, 1, 2].map(|axis| directions.get(axis).map_or(0.0, |component| component[at]));
            let ([along, across], unit_vector) = (self.principal(at), normalised(direction));
            if unit_vector.is_none() && (is_constant || along != across) {
                let index =
                    if is_constant { Vec::new() } else { self.mesh.points.user_index(self.mesh.points.index(at)) };
                let (name, requirement) = ("the length of the direction".into(), "finite and not zero in a fibre");
                return Err(Error::Value {
                    name,
                    index,
                    value: direction.iter().map(|part| part.abs()).sum(),
                    requirement,
                });
            }
            directions
                .iter_mut()
                .zip(unit_vector.unwrap_or_default())
                .for_each(|(component, part)| component[at] = part);
        }
        self.directions = directions;
        Ok(())
    }

    #[inline(always)]
    fn class(&self, at: usize) -> usize {
        match &*self.voxels {
            Voxels::Narrow(classes) => classes[at].into(),
            Voxels::Wide(classes) => classes[at] as usize,
            Voxels::Values(_) => 0,
        }
    }

    /// The k of a voxel along and across its fibres.
    #[inline(always)]
    fn principal(&self, at: usize) -> [f64; 2] {
        match &*self.voxels {
            _ if self.is_idle[at] != 0 => [0.0; 2],
            Voxels::Values(k) => [k[at]; 2],
            _ => self.k[self.class(at)],
        }
    }

    /// An entry of a voxel's tensor, by the user's axes.
    #[inline(always)]
    fn entry(&self, at: usize, [row, column]: [usize; 2]) -> f64 {
        let [along, across] = self.principal(at);
        let part = |axis: usize| self.directions[axis][at.min(self.directions[axis].len() - 1)];
        let share = if along == across { 0.0 } else { part(row) * part(column) };
        along * share + across * (f64::from(row == column) - share)
    }

    /// The k across the face between two voxels that are neighbours along an axis. Their halves and any resistance between
    /// them are in series.
    fn across_face(&self, [axis, user]: [usize; 2], voxels: [usize; 2]) -> f64 {
        let ([a, b], width) = (voxels.map(|at| self.entry(at, [user; 2])), self.mesh.points.spacing[axis] * self.unit);
        1.0 / (0.5 / a + 0.5 / b + self.image.classes.resistance(self.class(voxels[0]), self.class(voxels[1])) / width)
    }

    fn field(&self, points: &Points, value: impl Fn(usize) -> f64 + Sync) -> Result<Field<'static>> {
        let mut values = memory::zeroed(points.len())?;
        self.pool.update(&mut values, |at, _| value(at));
        Ok(points.user_array(values).into())
    }

    /// The k on all the faces across one of the user's axes. Face i lies below voxel i.
    fn on_faces(&self, user: usize) -> Result<Field<'static>> {
        let (points, axis) = (&self.mesh.points, self.mesh.points.in_user_order()[user]);
        let faces = self.mesh.faces(axis);
        self.field(&faces, |at| {
            let mut above = faces.index(at);
            let is_last = above[axis] == points.shape[axis];
            above[axis] -= usize::from(is_last);
            let below = self.mesh.neighbour(above, axis, 0).filter(|_| !is_last).unwrap_or(above);
            self.across_face([axis, user], [below, above].map(|index| points.offset(index)))
        })
    }

    /// The k of the problems. Unless it is a tensor it is dropped once a solver has taken it, so that the solves have its memory.
    pub fn conductivity(&self) -> Result<Conductivity<'static>> {
        let (points, axes) = (&self.mesh.points, self.image.shape.len());
        let resisting = 0..if self.image.classes.has_contacts() { axes } else { 0 };
        let on_faces = resisting.map(|user| self.on_faces(user)).collect::<Result<Vec<_>>>()?;
        if self.has_fibres() {
            let entries = tensor_entries(axes).map(|(_, place)| self.field(points, |at| self.entry(at, place)));
            let mut diagonal = entries.collect::<Result<Vec<_>>>()?;
            return Ok(Conductivity::Tensor { off_diagonal: diagonal.split_off(axes), diagonal, on_faces });
        }
        Ok(match on_faces.is_empty() {
            true => Conductivity::Isotropic(self.field(points, |at| self.principal(at)[0])?),
            false => Conductivity::OnFaces(on_faces),
        })
    }

    /// The mean of a value over the whole sample.
    fn mean(&self, value: impl Fn(usize) -> f64 + Sync) -> f64 {
        let [planes, rows, columns] = self.mesh.points.shape;
        let of_row =
            |line: usize| self.mesh.owned_columns(line).map(|column| value(line * columns + column)).sum::<f64>();
        let parts = self.pool.map(self.pool.cut(planes * rows, columns), |lines| lines.map(&of_row).sum::<f64>());
        self.mesh.team().sum(parts.into_iter().sum()) / self.mesh.whole().points.len() as f64
    }

    pub fn porosity(&self) -> f64 {
        self.mean(|at| f64::from(self.principal(at)[0] > 0.0))
    }

    /// The mean k along each of the user's axes.
    pub fn mean_k(&self) -> Vec<f64> {
        let axes = self.image.shape.len();
        match self.has_fibres() {
            true => (0..axes).map(|user| self.mean(|at| self.entry(at, [user; 2]))).collect(),
            false => vec![self.mean(|at| self.principal(at)[0]); axes],
        }
    }

    /// Returns whether a path spans each of the user's axes. With `prunes`, voxels that are on no such path insulate from now on,
    /// which spares the solves their floating regions.
    pub fn find_paths(&mut self, prunes: bool) -> Result<Vec<bool>> {
        let clusters = Clusters::find(&self.mesh, |at| self.principal(at)[0] > 0.0)?;
        if prunes {
            clusters.idle_runs().for_each(|run| self.is_idle[run].fill(1));
            share(&self.mesh, &mut self.is_idle)?;
        }
        Ok(self.mesh.points.for_user(clusters.spans))
    }

    /// The mean flux along each of the user's axes, for a potential that falls by one along `driven`. It is taken from the
    /// upper sides. Only a tensor needs the problem's k.
    pub fn mean_flux(&self, problem: &Problem, u: &ArrayD<f64>, driven: usize) -> Result<Vec<f64>> {
        let (mesh, whole) = (&self.mesh, &self.mesh.whole().points);
        let totals = self.has_fibres().then(|| problem.outflow(0.0, u)).transpose()?;
        let (points, u) = (&mesh.points, mesh.points.internal("u", u.view())?);
        let mean = |(user, axis): (usize, usize)| {
            let (faces, width) = ((whole.len() / whole.shape[axis]) as f64, points.spacing[axis]);
            if let Some(totals) = &totals {
                return totals[&Side::at(user, 1).to_string()] * width / mesh.mean_volume() / faces;
            }
            let flux = |index: Index| {
                let next = mesh.neighbour(index, axis, 1).unwrap_or(index);
                let drop = match mesh.whole().periodic[axis] {
                    true => u[index] - u[next] + f64::from(user == driven),
                    false => 2.0 * u[index] * f64::from(user == driven),
                };
                self.across_face([axis, user], [index, next].map(|index| points.offset(index))) * drop / width
            };
            let outermost = mesh.side(axis, 1).indices().map(|mut index| {
                index[axis] = points.shape[axis] - 1;
                index
            });
            mesh.team().sum(outermost.filter(|&index| mesh.owns(index)).map(flux).sum()) / faces
        };
        Ok(points.in_user_order().into_iter().enumerate().map(mean).collect())
    }

    /// The greatest k of any voxel.
    pub fn largest_k(&self) -> f64 {
        self.mesh
            .team()
            .max(self.pool.max(self.mesh.points.len(), |at| self.principal(at).into_iter().fold(0.0, f64::max)))
    }

    /// The potential in this rank's own voxels, and the flux there with its components along a further axis.
    pub fn fields(&self, problem: &Problem, u: &ArrayD<f64>) -> Result<[ArrayD<f64>; 2]> {
        let (own, fluxes) = (self.mesh.points.for_user(owned(&self.mesh)), problem.fluxes(0.0, u)?);
        let shape = [self.image.own_shape(), vec![own.len()]].concat();
        let values = memory::zeroed(shape.iter().product())?;
        let mut flux = ArrayD::from_shape_vec(shape, values).expect("one value for each component");
        for (user, (mut component, faces)) in flux.axis_iter_mut(Axis(own.len())).zip(fluxes.faces()).enumerate() {
            for end in 0..2 {
                let beside = faces.slice_each_axis(|axis| {
                    let (range, shift) = (&own[axis.axis.index()], if axis.axis.index() == user { end } else { 0 });
                    Slice::from(range.start + shift..range.end + shift)
                });
                component.scaled_add(0.5 / self.unit, &beside);
            }
        }
        Ok([u.slice_each_axis(|axis| own[axis.axis.index()].clone().into()).to_owned(), flux])
    }
}

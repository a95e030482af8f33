//! Turns the fields that a rank gives for its own box into fields on its window.

use std::sync::Arc;

use ndarray::{ArrayD, AxisDescription, Slice};

use crate::mesh::{IndexBox, Mesh, Partition, Points, Sampler, Span, Storage};
use crate::problem::{AXIS_NAMES, Body, Boundary, Conductivity, Field, Problem, Result, Side, Sides, Source};
use crate::runtime::{ThreadPool, memory};

/// Where a field has its values.
#[derive(Clone, Copy)]
enum Place {
    Points,
    /// The points and, for a function, all positions between them.
    Anywhere,
    /// One end of an internal axis.
    Side(usize, usize),
    /// The faces across an internal axis.
    Faces(usize),
}

/// One rank's part of a grid.
pub(super) struct Part {
    /// The mesh of the rank's window, or of the whole grid if it is alone.
    pub mesh: Mesh,
    pub pool: ThreadPool,
}

impl Part {
    /// The points at which the whole grid has a field.
    fn whole_points(&self, place: Place) -> Points {
        match place {
            Place::Points | Place::Anywhere => self.mesh.whole().points.clone(),
            Place::Side(axis, end) => self.mesh.whole().side(axis, end),
            Place::Faces(axis) => self.mesh.whole().faces(axis),
        }
    }

    /// Those of them that the owner of a box gives. A face goes with the point that has its index.
    fn given(&self, place: Place, mut owned: IndexBox, count: &[usize; 3]) -> IndexBox {
        let shape = self.mesh.whole().points.shape;
        match place {
            Place::Side(axis, end) => owned[axis] = 0..usize::from(owned[axis].contains(&(end * (shape[axis] - 1)))),
            Place::Faces(axis) if owned[axis].end == shape[axis] => owned[axis].end = count[axis],
            _ => {}
        }
        owned
    }

    /// Those that a window needs, if any.
    fn needed(&self, place: Place, mut window: [Span; 3]) -> Option<[Span; 3]> {
        match place {
            Place::Side(axis, end) if window[axis].wraps || window[axis].is_cut[end] => return None,
            Place::Side(axis, _) => window[axis] = Span::all(1, false),
            Place::Faces(axis) if !window[axis].wraps => {
                window[axis].len = self.mesh.faces_along(axis, window[axis].len)
            }
            _ => {}
        }
        Some(window)
    }

    /// A number that all ranks share is kept, and so is a function of u. Otherwise each rank evaluates the field on its own
    /// box and the halos are filled from there, so both sides of a cut see the same values.
    fn widen<'a>(&self, name: &str, field: &Field<'a>, place: Place) -> Result<Field<'a>> {
        let Some(window) = self.mesh.window() else { return Ok(field.clone()) };
        let (team, rank, whole) = (&window.team, window.team.rank(), self.whole_points(place));
        let boxes = window.partition.boxes.iter().map(|owned| self.given(place, owned.clone(), &whole.shape));
        let givers = Partition { boxes: boxes.collect(), ..window.partition.clone() };
        let own = whole.part([0, 1, 2].map(|axis| Span::of(&givers.boxes[rank][axis], whole.shape[axis], false)));

        let is_function = match field.0 {
            Source::Function { .. } => matches!(place, Place::Anywhere),
            _ => field.nonlinear().is_some(),
        };
        let [low, high] = match field.constant().filter(|value| !value.is_nan()) {
            _ if own.len() == 0 => [f64::INFINITY, f64::NEG_INFINITY],
            Some(value) => [value; 2],
            None => [f64::NEG_INFINITY, f64::INFINITY],
        };
        let [low, high, lacks_function] = team.maxima([-low, high, f64::from(!is_function)]);
        team.check()?;
        if lacks_function == 0.0 {
            return Ok(field.clone());
        } else if -low == high {
            return Ok(high.into());
        }
        if let Place::Points | Place::Anywhere = place {
            return self.with_halo(name, field, Mesh::share);
        }
        let wants = |other: usize| self.needed(place, window.partition.window(other)?);
        let (given, needed) = (Storage { spans: own.spans, layout: None }, wants(rank));
        let route = givers.route(rank, wants, [Some(given), needed.map(|spans| Storage { spans, layout: None })]);
        let sampler = (own.len() > 0).then(|| Sampler::new(name, field, &own)).transpose()?;
        let values = sampler.map(|sampler| sampler.values(&self.pool)).transpose()?.unwrap_or_default();
        let points = needed.map(|spans| whole.part(spans));
        let mut widened = memory::zeroed(points.as_ref().map_or(0, Points::len))?;
        route.carry(team, &values, &mut widened)?;
        Ok(points.map_or(0.0.into(), |points| points.user_array(widened).into()))
    }

    /// Evaluates a field at the points, and lets `share` fill its halo.
    pub fn with_halo(&self, name: &str, field: &Field, share: fn(&Mesh, &mut [f64])) -> Result<Field<'static>> {
        let (mut values, own) = (memory::zeroed(self.mesh.points.len())?, self.own_points());
        let sampler = Sampler::new(name, field, &own)?;
        let [planes, rows, columns] = self.mesh.owned();
        for (line, (plane, row)) in planes.flat_map(|plane| rows.clone().map(move |row| (plane, row))).enumerate() {
            sampler.row(line, &mut values[self.mesh.points.offset([plane, row, columns.start])..][..columns.len()]);
        }
        share(&self.mesh, &mut values);
        self.mesh.team().check().map(|()| self.mesh.points.user_array(values).into())
    }

    /// [`Self::widen`] for a field at the points.
    fn field<'a>(&self, name: &str, field: &Field<'a>) -> Result<Field<'a>> {
        self.widen(name, field, Place::Points)
    }

    /// The problem on the window. With `values_only`, the coefficients are left as they are, and must not be read.
    pub fn problem<'a>(&self, problem: &Problem<'a>, values_only: bool) -> Result<Problem<'a>> {
        let mut local = problem.clone();
        if self.mesh.window().is_none() {
            return Ok(local);
        }
        let (axes, mut users) = (self.mesh.points.in_user_order(), 0..);
        if !values_only {
            local.k = problem.k.map(|k| match (&problem.k, users.next().filter(|&user| user < axes.len())) {
                (Conductivity::Isotropic(_), _) | (_, None) => self.field("k", k),
                (Conductivity::Tensor { .. }, _) if !problem.k.is_on_faces() => self.field("k", k),
                (Conductivity::PerAxis(_), Some(user)) => self.field(&format!("k along {}", AXIS_NAMES[user]), k),
                (_, Some(user)) => self.widen(&format!("k along {}", AXIS_NAMES[user]), k, Place::Faces(axes[user])),
            })?;
            local.c = self.field("c", &problem.c)?;
            for (b, name) in local.b.iter_mut().flatten().zip(AXIS_NAMES) {
                *b = self.field(&format!("b along {name}"), b)?;
            }
        }
        local.sides = Sides::default();
        for [axis, user, end] in self.mesh.ends() {
            let (side, condition) = (Side::at(user, end), problem.sides.condition(user, end));
            let name = format!("the condition on {side}");
            local.sides.set(side, Boundary(condition.map(|field| self.widen(&name, field, Place::Side(axis, end)))?));
        }
        for (body, name) in local.bodies.iter_mut().zip(Body::names(&problem.bodies)?) {
            if !values_only {
                body.shape = self.widen(&format!("the shape of the body \"{name}\""), &body.shape, Place::Anywhere)?;
            }
            body.condition = body
                .condition
                .map(|field| self.widen(&format!("the condition on the body \"{name}\""), field, Place::Anywhere))?;
        }
        if let Some((mask, value)) = &mut local.fixed {
            *value = self.field("the fixed value", value)?;
            *mask = if values_only { 0.0.into() } else { self.field("the mask of fixed points", mask)? };
        }
        for (bound, name) in local.bounds.iter_mut().zip(["the lower bound", "the upper bound"]) {
            *bound = bound.as_ref().map(|bound| self.field(name, bound)).transpose()?;
        }
        Ok(Problem { part: Some(Arc::new(self.mesh.clone())), ..local })
    }

    /// The points that this rank owns.
    pub fn own_points(&self) -> Points {
        let (whole, owned) = (&self.mesh.whole().points, self.mesh.owned());
        let start = self.mesh.points.global(owned.clone().map(|range| range.start));
        whole.part(
            [0, 1, 2].map(|axis| Span::of(&(start[axis]..start[axis] + owned[axis].len()), whole.shape[axis], false)),
        )
    }

    /// Places an array of the rank's own values in its window without copying it, for a field whose halo is not read.
    pub fn without_halo<'f>(&self, name: &str, field: &'f Field) -> Result<Field<'f>> {
        let view = match &field.0 {
            Source::Borrowed(array) if self.mesh.window().is_some() => array.view(),
            Source::Owned(array) if self.mesh.window().is_some() => array.view(),
            _ => return Ok(field.clone()),
        };
        let start = self.mesh.owned().map(|range| range.start);
        Ok(Field(Source::WithoutHalo(self.own_points().internal(name, view)?, start)))
    }

    /// Where the rank's own points lie along each axis of an array on its window.
    pub fn own_slice(&self) -> impl Fn(AxisDescription) -> Slice + use<> {
        let owned = self.mesh.points.for_user(self.mesh.owned());
        move |axis| owned[axis.axis.index()].clone().into()
    }

    /// Cuts an array on the window down to the rank's own points, within its own memory.
    pub fn own_values(&self, mut window: ArrayD<f64>) -> ArrayD<f64> {
        window.slice_each_axis_inplace(self.own_slice());
        let (shape, strides) = (window.shape().to_vec(), window.strides().to_vec());
        let ((mut values, first), (&columns, outer)) =
            (window.into_raw_vec_and_offset(), shape.split_last().expect("an axis"));
        for (row, index) in ndarray::indices(outer).into_iter().enumerate() {
            let start =
                first.unwrap_or(0) + (0..outer.len()).map(|axis| index[axis] * strides[axis] as usize).sum::<usize>();
            values.copy_within(start..start + columns, row * columns);
        }
        values.truncate(shape.iter().product());
        values.shrink_to_fit();
        ArrayD::from_shape_vec(shape, values).expect("one value for each point")
    }
}

//! The equation, its sides and its constraints.

use crate::problem::{Body, Boundary, Condition, Error, Field, Grid, Reaction, Result, Side, Sides};

/// Everything in `-div(k grad u) + b·grad u + c u + g(u) = f`, `lower <= u <= upper` but the source f.
///
/// The defaults are k = 1, everything else zero, no bounds and zero Dirichlet sides. A problem is
/// checked when a [`Solver`](crate::Solver) is built from it.
///
/// ```
/// use vcycle::{Body, Boundary, Field, Grid, Problem, Side};
/// let problem = Problem::new(Grid::new([60, 45]))
///     .k(Field::function(|[x, _, _]| 1.0 + x))
///     .boundary(Side::All, Boundary::neumann(0.0))
///     .boundary(Side::XLower, Boundary::dirichlet(1.0));
/// assert_eq!(problem.shape()?, [61, 46]);
/// # Ok::<(), vcycle::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Problem<'a> {
    pub(crate) grid: Grid,
    pub(crate) k: Conductivity<'a>,
    /// Whether k stands for one that depends on u or that a device will supply, so that the weights must be stored.
    pub(crate) has_frozen_k: bool,
    /// What conducts between each point and its faces, if that is not k at the point, as when k depends on u.
    pub(crate) half_links: Option<std::sync::Arc<HalfLinks>>,
    pub(crate) b: Option<Vec<Field<'a>>>,
    pub(crate) c: Field<'a>,
    pub(crate) g: Option<Reaction>,
    pub(crate) sides: Sides<'a>,
    pub(crate) bodies: Vec<Body>,
    pub(crate) fixed: Option<(Field<'a>, Field<'a>)>,
    pub(crate) bounds: [Option<Field<'a>>; 2],
    /// The mesh of one rank's part of the grid, if the fields are given on that. Its type is erased, so that this module
    /// need not know meshes.
    pub(crate) part: Option<std::sync::Arc<dyn std::any::Any + Send + Sync>>,
}

/// For each end of each internal axis, one value for each point. An axis may have none.
pub(crate) type HalfLinks = [[Vec<f64>; 2]; 3];

#[derive(Clone, Debug)]
pub(crate) enum Conductivity<'a> {
    Isotropic(Field<'a>),
    PerAxis(Vec<Field<'a>>),
    OnFaces(Vec<Field<'a>>),
    /// The entries are in the order of [`tensor_entries`]. Unless `on_faces` is empty, it has the k across each face, which
    /// a resistance there makes less than the diagonal gives.
    Tensor {
        diagonal: Vec<Field<'a>>,
        off_diagonal: Vec<Field<'a>>,
        on_faces: Vec<Field<'a>>,
    },
}

/// The name, the row and the column of each entry of a symmetric tensor on this many axes. The diagonal comes first.
pub(crate) fn tensor_entries(axes: usize) -> impl Iterator<Item = (&'static str, [usize; 2])> {
    let all = [("xx", [0, 0]), ("yy", [1, 1]), ("zz", [2, 2]), ("xy", [0, 1]), ("xz", [0, 2]), ("yz", [1, 2])];
    all.into_iter().filter(move |(_, [_, column])| *column < axes)
}

impl<'a> Conductivity<'a> {
    pub fn is_on_faces(&self) -> bool {
        matches!(self, Self::OnFaces(_)) || matches!(self, Self::Tensor { on_faces, .. } if !on_faces.is_empty())
    }

    /// The fields that give the weights between neighbours along the axes.
    pub fn fields(&self) -> &[Field<'a>] {
        match self {
            Self::Isotropic(field) => std::slice::from_ref(field),
            Self::Tensor { on_faces, .. } if !on_faces.is_empty() => on_faces,
            Self::PerAxis(fields) | Self::OnFaces(fields) | Self::Tensor { diagonal: fields, .. } => fields,
        }
    }

    /// Whether k at the points depends on u.
    pub fn is_nonlinear(&self) -> bool {
        !matches!(self, Self::OnFaces(_)) && self.fields().iter().any(|field| field.nonlinear().is_some())
    }

    /// The same kind of k with each of its fields replaced.
    pub fn map<'b>(&self, mut map: impl FnMut(&Field<'a>) -> Result<Field<'b>>) -> Result<Conductivity<'b>> {
        Ok(match self {
            Self::Isotropic(field) => Conductivity::Isotropic(map(field)?),
            Self::PerAxis(fields) => Conductivity::PerAxis(fields.iter().map(map).collect::<Result<_>>()?),
            Self::OnFaces(fields) => Conductivity::OnFaces(fields.iter().map(map).collect::<Result<_>>()?),
            Self::Tensor { diagonal, off_diagonal, on_faces } => Conductivity::Tensor {
                on_faces: on_faces.iter().map(&mut map).collect::<Result<_>>()?,
                diagonal: diagonal.iter().map(&mut map).collect::<Result<_>>()?,
                off_diagonal: off_diagonal.iter().map(map).collect::<Result<_>>()?,
            },
        })
    }
}

fn collect<'a>(fields: impl IntoIterator<Item = impl Into<Field<'a>>>) -> Vec<Field<'a>> {
    fields.into_iter().map(Into::into).collect()
}

impl<'a> Problem<'a> {
    /// Poisson's equation on this grid, with zero Dirichlet sides.
    pub fn new(grid: Grid) -> Self {
        Self {
            grid,
            k: Conductivity::Isotropic(1.0.into()),
            has_frozen_k: false,
            half_links: None,
            b: None,
            c: 0.0.into(),
            g: None,
            sides: Sides::default(),
            bodies: Vec::new(),
            fixed: None,
            bounds: [None, None],
            part: None,
        }
    }

    /// Sets k at the points. A face takes the harmonic mean of its neighbours; zero insulates.
    /// A [`Reaction`] makes k depend on u, and a face then takes the mean of k over the values between its points.
    pub fn k(mut self, k: impl Into<Field<'a>>) -> Self {
        self.k = Conductivity::Isotropic(k.into());
        self
    }

    /// Sets a separate k at the points for each axis.
    pub fn k_per_axis(mut self, k: impl IntoIterator<Item = impl Into<Field<'a>>>) -> Self {
        self.k = Conductivity::PerAxis(collect(k));
        self
    }

    /// Sets k at the points to a symmetric tensor, by its entries `xx`, `yy`, `zz`, `xy`, `xz` and `yz`. One that is missing
    /// off the diagonal is zero. At each point the tensor must be positive definite or zero.
    ///
    /// ```
    /// use vcycle::{Grid, Options, Problem};
    /// let beds = Problem::new(Grid::new([40, 40])).k_tensor([("xx", 7.75), ("yy", 3.25), ("xy", 3.9)])?;
    /// assert!(vcycle::solve(&beds, 1.0, &Options::new())?.report.iterations <= 35);
    /// # Ok::<(), vcycle::Error>(())
    /// ```
    pub fn k_tensor(
        mut self,
        entries: impl IntoIterator<Item = (impl AsRef<str>, impl Into<Field<'a>>)>,
    ) -> Result<Self> {
        let axes = self.grid.cells.len().min(3);
        let names: Vec<_> = tensor_entries(axes).map(|(name, _)| name).collect();
        let refuse = |reason: String| {
            Err(Error::invalid("k", format!("{reason}; the entries of a tensor in {axes}D are {}", names.join(", "))))
        };
        let mut fields = vec![None; names.len()];
        for (name, field) in entries {
            match names.iter().position(|known| *known == name.as_ref()) {
                Some(place) if fields[place].is_none() => fields[place] = Some(field.into()),
                Some(_) => return refuse(format!("has {} twice", name.as_ref())),
                None => return refuse(format!("has the unknown entry \"{}\"", name.as_ref())),
            }
        }
        if let Some(missing) = fields[..axes].iter().position(Option::is_none) {
            return refuse(format!("needs {}", names[missing]));
        }
        let mut diagonal: Vec<Field> = fields.into_iter().map(|field| field.unwrap_or(0.0.into())).collect();
        let off_diagonal = diagonal.split_off(axes);
        self.k = match diagonal.iter().chain(&off_diagonal).any(|field| field.nonlinear().is_some()) {
            false => Conductivity::Tensor { diagonal, off_diagonal, on_faces: Vec::new() },
            true if off_diagonal.iter().all(|field| field.constant() == Some(0.0)) => Conductivity::PerAxis(diagonal),
            true => return Err(Error::unsupported("a tensor k with entries off the diagonal may not depend on u")),
        };
        Ok(self)
    }

    /// Sets k directly on the faces, one field per axis.
    ///
    /// Along its own axis of n cells a field has n + 1 values on a cell grid, both sides included.
    /// On a periodic cell grid it has n, and value i lies below cell i. On a vertex grid it has n,
    /// and value i lies between points i and i + 1.
    pub fn k_on_faces(mut self, k: impl IntoIterator<Item = impl Into<Field<'a>>>) -> Self {
        self.k = Conductivity::OnFaces(collect(k));
        self
    }

    /// Sets the convection velocity at the points, one field per axis.
    pub fn b(mut self, b: impl IntoIterator<Item = impl Into<Field<'a>>>) -> Self {
        self.b = Some(collect(b));
        self
    }

    /// Sets the coefficient of u.
    pub fn c(mut self, c: impl Into<Field<'a>>) -> Self {
        self.c = c.into();
        self
    }

    /// Sets the nonlinear term.
    pub fn g(mut self, g: Reaction) -> Self {
        self.g = Some(g);
        self
    }

    /// Sets the condition on one or more sides.
    pub fn boundary(mut self, side: Side, boundary: Boundary<'a>) -> Self {
        self.sides.set(side, boundary);
        self
    }

    /// Adds a body.
    pub fn body(mut self, body: Body) -> Self {
        self.bodies.push(body);
        self
    }

    /// Holds u at `value` wherever `mask` is not zero.
    pub fn fixed(mut self, mask: impl Into<Field<'a>>, value: impl Into<Field<'a>>) -> Self {
        self.fixed = Some((mask.into(), value.into()));
        self
    }

    /// Keeps u at or above `bound`, which may be minus infinity in places.
    pub fn lower(mut self, bound: impl Into<Field<'a>>) -> Self {
        self.bounds[0] = Some(bound.into());
        self
    }

    /// Keeps u at or below `bound`, which may be infinity in places.
    pub fn upper(mut self, bound: impl Into<Field<'a>>) -> Self {
        self.bounds[1] = Some(bound.into());
        self
    }

    /// Moves the problem to another grid. Fields given as arrays must be replaced to match.
    pub fn with_grid(mut self, grid: Grid) -> Self {
        self.grid = grid;
        self
    }

    pub(crate) fn has_convection(&self) -> bool {
        self.b.iter().flatten().any(|component| component.constant() != Some(0.0))
    }

    /// Whether the flux through some side or surface depends on u.
    pub(crate) fn has_nonlinear_flux(&self) -> bool {
        self.sides.are_nonlinear() || self.bodies.iter().any(|body| body.condition.is_nonlinear())
    }

    /// The name of a nonlinear term that only the default method can solve, if the problem has one.
    pub(crate) fn unusual_nonlinearity(&self) -> Option<&'static str> {
        let in_k = self.k.is_nonlinear().then_some("a k that depends on u");
        in_k.or(self.has_nonlinear_flux().then_some("a Neumann value that depends on u"))
    }

    /// The kind of boundary value that the solver itself must find, if the problem has one.
    pub(crate) fn unknown_values(&self) -> Option<&'static str> {
        let floats = self.bodies.iter().any(|body| matches!(body.condition, Condition::Floating { .. }));
        self.sides.are_open(self.grid.cells.len()).then_some("open sides").or(floats.then_some("floating bodies"))
    }

    /// The grid.
    pub fn grid(&self) -> &Grid {
        &self.grid
    }
}

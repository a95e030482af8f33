//! Assembly of the collocation equations on the finest level.
//!
//! No matrix is stored. Each collocation point keeps the five coefficients of its differential equation, and
//! [`super::level`] combines them with the basis to form the point's row. A point on the boundary keeps its boundary
//! condition in the same form, with zeros for the second derivatives.

use super::Problem;
use super::basis::Axis;
use crate::mesh::{Mesh, Points, Sampler};
use crate::problem::{Condition, Error, Field, Grid, Layout, Result, Side, Source};
use crate::runtime::{ThreadPool, memory};

/// The names of the five coefficients. Those at odd indices belong to derivatives in y.
pub(super) const NAMES: [&str; 5] = ["uxx", "uyy", "ux", "uy", "u"];
/// An estimate of the memory that a solve needs, for refusing a grid before anything is allocated.
const BYTES_PER_VERTEX: f64 = 500.0;

/// The collocation points of the finest level, stored row by row. In 2D the row index runs along x and the column
/// index along y. In 1D there is a single row, and the column index runs along x.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct HermiteMesh {
    pub grid: Grid,
    pub axes: [Axis; 2],
    /// The cell size along each of `axes`, in the user's units.
    pub spacing: [f64; 2],
    /// The vertices of the grid, at which fields that are given as arrays have their values.
    vertices: Mesh,
}

impl HermiteMesh {
    pub fn new(problem: &Problem) -> Result<Self> {
        let grid = problem.grid.clone();
        grid.validate()?;
        grid.require_uniform("collocation")?;
        let (cells, spacing) = match (&grid.cells[..], &grid.spacing()[..]) {
            _ if grid.layouts.contains(&Layout::Cell) => {
                return Err(Error::unsupported("collocation needs layout = \"vertex\""));
            }
            (&[n], &[h]) => ([0, n], [1.0, h]),
            (&[m, n], &[g, h]) => ([m, n], [g, h]),
            _ => return Err(Error::unsupported("collocation works in one and two dimensions, not in three")),
        };
        if problem.sides.periodic(grid.cells.len())?.contains(&true) {
            return Err(Error::unsupported("collocation has no periodic sides"));
        }
        let vertices = Mesh::new(&grid, [false; 3])?;
        memory::check(BYTES_PER_VERTEX * vertices.points.len() as f64)?;
        Ok(Self { axes: cells.map(|n| Axis::new(n, n)), spacing, vertices, grid })
    }

    pub fn len(&self) -> usize {
        self.axes[0].len() * self.axes[1].len()
    }

    fn is_1d(&self) -> bool {
        self.axes[0].cells == 0
    }

    /// The x and y of the point with the storage offset `at`, measured in cells from the lower corner.
    fn in_cells(&self, at: usize) -> [f64; 2] {
        let in_cells = [self.axes[0].position(at / self.axes[1].len()), self.axes[1].position(at % self.axes[1].len())];
        if self.is_1d() { [in_cells[1], 0.0] } else { in_cells }
    }

    fn position(&self, at: usize) -> [f64; 3] {
        let (in_cells, mut position) = (self.in_cells(at), [0.0; 3]);
        for (user, lower) in self.grid.lower.iter().enumerate() {
            position[user] = lower + in_cells[user] * self.spacing[user + usize::from(self.is_1d())];
        }
        position
    }

    /// Formats the position of a point for an error message.
    pub fn describe(&self, at: usize) -> String {
        let [x, y, _] = self.position(at);
        if self.is_1d() { format!("x = {x:.6}") } else { format!("x = {x:.6}, y = {y:.6}") }
    }

    fn is_interior(&self, at: usize) -> bool {
        self.axes[0].end(at / self.axes[1].len()).is_none() && self.axes[1].end(at % self.axes[1].len()).is_none()
    }

    /// Sets `out` to `factor` times the field at the interior points, and leaves the boundary points as they are.
    pub fn sample(&self, pool: &ThreadPool, name: &str, field: &Field, factor: f64, out: &mut [f64]) -> Result<()> {
        let sampler = PointSampler::new(name, field, self.vertices.points.clone())?;
        pool.update(out, |at, old| if self.is_interior(at) { factor * sampler.at(self, at) } else { old });
        match out.iter().position(|value| !value.is_finite()) {
            Some(at) => Err(Error::invalid(name, format!("is not finite at {}", self.describe(at)))),
            None => Ok(()),
        }
    }
}

/// Evaluates a field at collocation points. An array has values only at the vertices, so it is interpolated, by
/// cubics in order to keep the method's fourth order.
struct PointSampler<'f> {
    field: &'f Field<'f>,
    sampler: Sampler<'f>,
    points: Points,
}

impl<'f> PointSampler<'f> {
    fn new(name: &str, field: &'f Field<'f>, points: Points) -> Result<Self> {
        Ok(Self { field, sampler: Sampler::new(name, field, &points)?, points })
    }

    fn at(&self, mesh: &HermiteMesh, at: usize) -> f64 {
        match &self.field.0 {
            Source::Constant(value) => return *value,
            Source::Function { function, .. } => return function(mesh.position(at)),
            _ => {}
        }
        // Tensor-product Lagrange interpolation on the nearest four vertices along each axis, or on all if fewer.
        let in_cells = [0, 1, 2].map(|axis| self.points.axes[axis].map_or(0.0, |user| mesh.in_cells(at)[user]));
        let counts = self.points.shape.map(|len| len.min(4));
        let first = [0, 1, 2]
            .map(|axis| (in_cells[axis] as usize).saturating_sub(1).min(self.points.shape[axis] - counts[axis]));
        let term = |(a, b, c): (usize, usize, usize)| {
            let lagrange = |axis: usize, node: usize| -> f64 {
                let others = (0..counts[axis]).filter(|&other| other != node);
                others
                    .map(|other| (in_cells[axis] - (first[axis] + other) as f64) / (node as f64 - other as f64))
                    .product()
            };
            lagrange(0, a)
                * lagrange(1, b)
                * lagrange(2, c)
                * self.sampler.at([first[0] + a, first[1] + b, first[2] + c])
        };
        ndarray::indices(counts).into_iter().map(term).sum()
    }
}

/// The equations of the finest level, one for each collocation point.
pub(super) struct Equations {
    /// At each point, the coefficients of the second derivatives along axes 0 and 1, of the first derivatives along
    /// them, and of u. Derivatives are taken with respect to lengths in cells.
    pub coefficients: [Vec<f64>; 5],
    /// The factor that the interior equations were multiplied by, which the source must be multiplied by too.
    pub scale: f64,
    /// The offset and the right-hand side of each boundary point.
    pub side_values: Vec<(usize, f64)>,
}

/// Samples and checks the coefficients and the boundary conditions. Interior and boundary equations are both scaled
/// to a size of about one, so that neither kind dominates the norm of the residual.
pub(super) fn assemble(problem: &Problem, mesh: &HermiteMesh, pool: &ThreadPool) -> Result<Equations> {
    let [g, h] = mesh.spacing;
    // In 1D, x is axis 1, so the coefficients in x and in y change places.
    let order = if mesh.is_1d() { [1, 0, 3, 2, 4] } else { [0, 1, 2, 3, 4] };
    let mut coefficients: [Vec<f64>; 5] = Default::default();
    for ((values, term), factor) in
        coefficients.iter_mut().zip(order).zip([1.0 / (g * g), 1.0 / (h * h), 1.0 / g, 1.0 / h, 1.0])
    {
        *values = memory::zeroed(mesh.len())?;
        mesh.sample(pool, NAMES[term], &problem.coefficients[term], factor, values)?;
        if mesh.is_1d() && term % 2 == 1 && values.iter().any(|&value| value != 0.0) {
            return Err(Error::invalid(NAMES[term], "a 1D grid has no y"));
        }
    }
    // The equation is elliptic if the coefficients of the second derivatives all have the same sign.
    let principal = &coefficients[usize::from(mesh.is_1d())..2];
    let sign = coefficients[1][(0..mesh.len()).find(|&at| mesh.is_interior(at)).unwrap_or(0)].signum();
    if let Some(at) =
        (0..mesh.len()).find(|&at| principal.iter().any(|all| all[at] * sign <= 0.0) && mesh.is_interior(at))
    {
        let terms = if mesh.is_1d() { "uxx" } else { "uxx and uyy" };
        let reason = format!(
            "the equation is not elliptic at {}: {terms} must have one sign throughout, and not be zero",
            mesh.describe(at)
        );
        return Err(Error::invalid("collocation", reason));
    }
    let scale = sign / pool.max(mesh.len(), |at| (coefficients[0][at] + coefficients[1][at]).abs());
    coefficients.iter_mut().for_each(|values| pool.update(values, |_, value| value * scale));

    let mut rows = std::collections::BTreeMap::<usize, [f64; 4]>::new();
    for axis in usize::from(mesh.is_1d())..2 {
        for end in 0..2 {
            for (at, row) in side_rows(problem, mesh, axis, end)? {
                rows.entry(at).and_modify(|other| *other = at_corner(*other, row)).or_insert(row);
            }
        }
    }
    for (&at, row) in &rows {
        (0..3).for_each(|term| coefficients[2 + term][at] = row[term]);
    }
    if coefficients[4].iter().all(|&value| value == 0.0) {
        let reason = "no side and no term involves u itself, so any constant can be added to a solution; make a side Dirichlet or Robin";
        return Err(Error::invalid("boundary", reason));
    }
    Ok(Equations { coefficients, scale, side_values: rows.into_iter().map(|(at, row)| (at, row[3])).collect() })
}

/// Merges the conditions of two sides into the one equation that their corner has room for. A Dirichlet condition
/// takes precedence over one with derivatives. Otherwise the two are averaged, and since both are scaled to point
/// outward, they cannot cancel.
fn at_corner(a: [f64; 4], b: [f64; 4]) -> [f64; 4] {
    match [a, b].map(|row| row[..2] == [0.0; 2]) {
        [true, false] => a,
        [false, true] => b,
        _ => [0, 1, 2, 3].map(|term| 0.5 * (a[term] + b[term])),
    }
}

/// Returns the offset and the equation of each point on one side. An equation lists the coefficients of the slopes
/// along axes 0 and 1, the coefficient of u, and the right-hand side. It is scaled so that the magnitudes of the
/// coefficients sum to one and the outward derivative, or else u, has a positive coefficient.
fn side_rows(problem: &Problem, mesh: &HermiteMesh, axis: usize, end: usize) -> Result<Vec<(usize, [f64; 4])>> {
    let user = axis - usize::from(mesh.is_1d());
    let (side, outward, zero) = (Side::at(user, end), [-1.0, 1.0][end], Field::from(0.0));
    let condition = problem.sides.condition(user, end);
    // The fields are the coefficients of the normal derivative, the tangential derivative and u, and the value.
    let (fields, sign) = match condition {
        Condition::Dirichlet(value) => ([zero.clone(), zero, 1.0.into(), value], 1.0),
        Condition::Neumann(value) => ([1.0.into(), zero.clone(), zero, value], outward),
        Condition::Robin { alpha, beta, value } => ([beta, zero, alpha, value], outward),
        Condition::Oblique { ux, uy, u, value } => {
            (if user == 0 { [ux, uy, u, value] } else { [uy, ux, u, value] }, 1.0)
        }
        Condition::Open => return Err(Error::unsupported("collocation does not cover open sides")),
        Condition::Periodic { .. } | Condition::Floating { .. } => unreachable!("the mesh refuses such sides"),
    };
    let points = mesh.vertices.side(mesh.vertices.points.in_user_order()[user], end);
    let name = format!("the condition on {side}");
    let samplers =
        fields.iter().map(|field| PointSampler::new(&name, field, points.clone())).collect::<Result<Vec<_>>>()?;
    let row = |along: usize| {
        let mut point = [along; 2];
        point[axis] = end * (mesh.axes[axis].len() - 1);
        let at = point[0] * mesh.axes[1].len() + point[1];
        let [normal, tangent, u, value] = [0, 1, 2, 3].map(|term| samplers[term].at(mesh, at));
        let (normal, tangent) = (sign * normal / mesh.spacing[axis], tangent / mesh.spacing[1 - axis]);
        let reason = if ![normal, tangent, u, value].iter().all(|term| term.is_finite()) {
            "is not finite"
        } else if tangent != 0.0 && mesh.is_1d() {
            "has a derivative in y on a 1D grid"
        } else if normal == 0.0 && (tangent != 0.0 || u == 0.0) {
            "has no derivative across the side and does not give u, which leaves the solution undetermined"
        } else {
            let size =
                (normal.abs() + tangent.abs() + u.abs()).copysign(if normal == 0.0 { u } else { normal * outward });
            let slopes = if axis == 0 { [normal, tangent] } else { [tangent, normal] };
            return Ok((at, [slopes[0], slopes[1], u, value].map(|term| term / size)));
        };
        Err(Error::invalid(&name, format!("{reason} at {}", mesh.describe(at))))
    };
    (0..mesh.axes[1 - axis].len()).map(row).collect()
}

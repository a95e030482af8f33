//! The documented discretisation, assembled row by row with none of the library's code.

use vcycle::ndarray::{ArrayD, Dimension};
use vcycle::{Boundary, Field, Grid, Layout, Problem, Side};

use crate::direct::{Row, solve_rows};

pub const SIDES: [[Side; 2]; 3] =
    [[Side::XLower, Side::XUpper], [Side::YLower, Side::YUpper], [Side::ZLower, Side::ZUpper]];

/// alpha and beta at each end, or `None` for a periodic axis.
pub type Ends = Option<[[f64; 2]; 2]>;
pub const DIRICHLET: [f64; 2] = [1.0, 0.0];
pub const NEUMANN: [f64; 2] = [0.0, 1.0];

#[derive(Clone, Debug)]
pub struct Spec {
    pub cells: Vec<usize>,
    pub spacing: Vec<f64>,
    pub layout: Layout,
    pub ends: Vec<Ends>,
    /// The size of the data on the sides and at fixed points.
    pub data: f64,
    /// The value about which that data varies.
    pub offset: f64,
    /// A further factor on the data of Neumann sides.
    pub inflow: f64,
    /// The distance over which the data varies.
    pub length: f64,
    pub k: Vec<ArrayD<f64>>,
    /// Central differences, so only for Dirichlet or periodic vertex grids at cell Péclet numbers below 2.
    pub b: Vec<f64>,
    pub c: ArrayD<f64>,
    pub fixed: ArrayD<f64>,
    pub f: ArrayD<f64>,
    /// If given, k is multiplied by the [`mean_factor`] with this scale, between the values that this u has along each link.
    pub frozen: Option<(f64, Vec<f64>)>,
}

/// The mean of `2 + tanh(u / scale)` between two values of u.
pub fn mean_factor(scale: f64, a: f64, b: f64) -> f64 {
    let (middle, half) = (0.5 * (a + b) / scale, 0.5 * (b - a) / scale);
    // The difference of the two logarithms of cosh, in a form that does not cancel for a short interval.
    let log_cosh = |x: f64| x.abs() + (-2.0 * x.abs()).exp().ln_1p();
    match half.abs() {
        0.0 => 2.0 + middle.tanh(),
        ..1.0 => 2.0 + (middle.tanh() * half.tanh()).atanh() / half,
        _ => 2.0 + (log_cosh(middle + half) - log_cosh(middle - half)) / (2.0 * half),
    }
}

/// The value between two others at which an increasing function changes its sign.
pub fn bisect(a: f64, b: f64, function: impl Fn(f64) -> f64) -> f64 {
    let halve = |[low, high]: [f64; 2], _| {
        if function(0.5 * (low + high)) > 0.0 { [low, 0.5 * (low + high)] } else { [0.5 * (low + high), high] }
    };
    (0..70).fold([a.min(b), a.max(b)], halve)[0]
}

/// The equation at each unknown, in the equation's units.
pub struct Assembled {
    pub rows: Vec<Row>,
    pub rhs: Vec<f64>,
    pub given: Vec<Option<f64>>,
    pub volumes: Vec<f64>,
    pub floating: Vec<Vec<usize>>,
    /// The size of the terms that were summed into each right-hand side.
    sizes: Vec<f64>,
}

impl Spec {
    /// The data of a side, or with `side` 6 of the fixed points, whose condition has this alpha.
    fn wave(&self, [x, y, z]: [f64; 3], side: usize, [alpha, _]: [f64; 2]) -> f64 {
        let wave = self.data * (1.0 + side as f64 + (2.0 * x - y + 3.0 * z) / self.length).sin();
        if alpha == 0.0 { self.inflow * wave } else { alpha * (self.offset + wave) }
    }

    pub fn new(cells: &[usize], layout: Layout, ends: &[Ends]) -> Self {
        let shape: Vec<_> = cells
            .iter()
            .zip(ends)
            .map(|(n, ends)| n + usize::from(layout == Layout::Vertex && ends.is_some()))
            .collect();
        let zeros = ArrayD::zeros(&shape[..]);
        Self {
            cells: cells.to_vec(),
            spacing: vec![1.0 / *cells.iter().max().unwrap() as f64; cells.len()],
            layout,
            ends: ends[..cells.len()].to_vec(),
            data: 1.0,
            offset: 0.0,
            inflow: 1.0,
            length: 1.0,
            k: vec![&zeros + 1.0; cells.len()],
            b: vec![0.0; cells.len()],
            c: zeros.clone(),
            fixed: zeros,
            f: crate::noise(&shape, 7),
            frozen: None,
        }
    }

    pub fn problem(&self) -> Problem<'_> {
        let upper: Vec<_> = self.cells.iter().zip(&self.spacing).map(|(&n, h)| n as f64 * h).collect();
        let data = |side: usize, law: [f64; 2]| Field::function(move |position| self.wave(position, side, law));
        let mut problem = Problem::new(Grid::new(&self.cells).upper(upper).layout(self.layout));
        for (axis, end) in (0..self.cells.len()).flat_map(|axis| [(axis, 0), (axis, 1)]) {
            let condition = match self.ends[axis].map(|ends| ends[end]) {
                None => Boundary::periodic(),
                Some(DIRICHLET) => Boundary::dirichlet(data(2 * axis + end, DIRICHLET)),
                Some(NEUMANN) => Boundary::neumann(data(2 * axis + end, NEUMANN)),
                Some([alpha, beta]) => Boundary::robin(alpha, beta, data(2 * axis + end, [alpha, beta])),
            };
            problem = problem.boundary(SIDES[axis][end], condition);
        }
        let problem = problem.k_per_axis(&self.k).b(self.b.clone()).c(&self.c);
        if self.fixed.iter().any(|&mask| mask != 0.0) {
            problem.fixed(&self.fixed, data(6, DIRICHLET))
        } else {
            problem
        }
    }

    fn position(&self, index: &[usize]) -> [f64; 3] {
        let shift = if self.layout == Layout::Cell { 0.5 } else { 0.0 };
        [0, 1, 2].map(|axis| index.get(axis).map_or(0.0, |&i| (i as f64 + shift) * self.spacing[axis]))
    }

    /// `may_float` is false where g or a bound pins every region.
    pub fn assemble(&self, may_float: bool) -> Assembled {
        let (shape, strides) = (self.f.shape(), self.f.strides());
        let mut all =
            Assembled { rows: vec![], rhs: vec![], given: vec![], volumes: vec![], floating: vec![], sizes: vec![] };
        let mut is_pinned = Vec::new();
        for (at, (index, &f)) in self.f.indexed_iter().enumerate() {
            let index = index.slice();
            let (mut row, mut terms, mut row_sum, mut volume, mut given) =
                (vec![], vec![f], self.c[index], 1.0, vec![]);
            for (axis, &i) in index.iter().enumerate() {
                let (h, k, last) = (self.spacing[axis], self.k[axis][index], shape[axis] - 1);
                let is_half = self.layout == Layout::Vertex && self.ends[axis].is_some() && (i == 0 || i == last);
                let width = if is_half { 0.5 * h } else { h };
                volume *= width / h;
                for end in 0..2 {
                    if let Some([alpha, beta]) = self.ends[axis].map(|ends| ends[end]).filter(|_| i == end * last) {
                        let mut position = self.position(index);
                        position[axis] = (end * self.cells[axis]) as f64 * h;
                        let value = self.wave(position, 2 * axis + end, [alpha, beta]);
                        let k = self.frozen.as_ref().filter(|_| alpha != 0.0 && self.layout == Layout::Cell).map_or(
                            k,
                            |(scale, u)| {
                                let carried =
                                    |side: f64| k * mean_factor(*scale, u[at], side) * (side - u[at]) / (0.5 * h);
                                let side =
                                    bisect(u[at], value / alpha, |side| beta * carried(side) + alpha * side - value);
                                k * mean_factor(*scale, u[at], if beta == 0.0 { value / alpha } else { side })
                            },
                        );
                        // The inflow is (value − alpha·u) over this, once the face's value is eliminated.
                        let resistance = beta
                            + if self.layout == Layout::Cell && alpha != 0.0 { alpha * h / (2.0 * k) } else { 0.0 };
                        if resistance == 0.0 {
                            given.push(value / alpha);
                        } else {
                            row_sum += alpha / resistance / width;
                            terms.push(value / resistance / width);
                        }
                        continue;
                    }
                    let mut next = index.to_vec();
                    next[axis] = (i + [last, 1][end]) % shape[axis];
                    let other = self.k[axis][&next[..]];
                    let face = if k * other > 0.0 { 2.0 / (1.0 / k + 1.0 / other) } else { 0.0 };
                    let neighbour: usize = next.iter().zip(strides).map(|(&i, &stride)| i * stride as usize).sum();
                    let face =
                        face * self.frozen.as_ref().map_or(1.0, |(scale, u)| mean_factor(*scale, u[at], u[neighbour]));
                    let weight = face / (h * width) + [0.5, -0.5][end] * self.b[axis] / h;
                    if weight != 0.0 && neighbour != at {
                        row.push((neighbour, weight));
                    }
                }
            }
            all.given.push(match given.len() {
                _ if self.fixed[index] != 0.0 => Some(self.wave(self.position(index), 6, DIRICHLET)),
                0 => (row.is_empty() && row_sum == 0.0).then_some(0.0),
                count => Some(given.iter().sum::<f64>() / count as f64),
            });
            is_pinned.push(row_sum != 0.0 || all.given[at].is_some() || !may_float);
            all.rows.push(Row { links: row, row_sum, rhs: 0.0 });
            all.rhs.push(terms.iter().sum());
            all.sizes.push(terms.iter().map(|term| term.abs()).sum());
            all.volumes.push(volume);
        }
        all.balance(&is_pinned);
        all
    }
}

impl Assembled {
    fn balance(&mut self, is_pinned: &[bool]) {
        let mut seen = vec![false; self.rows.len()];
        for seed in 0..seen.len() {
            let (mut region, mut next) =
                (Vec::from_iter((!std::mem::replace(&mut seen[seed], true)).then_some(seed)), 0);
            while let Some(&at) = region.get(next) {
                region.extend(
                    self.rows[at]
                        .links
                        .iter()
                        .map(|link| link.0)
                        .filter(|&other| !std::mem::replace(&mut seen[other], true)),
                );
                next += 1;
            }
            if !region.is_empty() && region.iter().all(|&at| !is_pinned[at]) {
                let mean = self.mean(&region, &self.rhs);
                region.iter().for_each(|&at| self.rhs[at] -= mean);
                // An even source leaves nothing but rounding error.
                if region.iter().all(|&at| self.rhs[at].abs() <= 1e-13 * mean.abs()) {
                    region.iter().for_each(|&at| self.rhs[at] = 0.0);
                }
                self.floating.push(region);
            }
        }
    }

    pub fn mean(&self, region: &[usize], values: &[f64]) -> f64 {
        region.iter().map(|&at| self.volumes[at] * values[at]).sum::<f64>()
            / region.iter().map(|&at| self.volumes[at]).sum::<f64>()
    }

    pub fn unknowns(&self) -> impl Iterator<Item = usize> {
        (0..self.rows.len()).filter(|&at| self.given[at].is_none())
    }

    pub fn diagonal(&self, at: usize) -> f64 {
        self.rows[at].diagonal()
    }

    /// In difference form, so that an offset in u cancels exactly.
    pub fn residual(&self, at: usize, u: &[f64]) -> f64 {
        let Row { links, row_sum, .. } = &self.rows[at];
        row_sum.mul_add(-u[at], self.rhs[at])
            - links.iter().map(|&(other, weight)| weight * (u[at] - u[other])).sum::<f64>()
    }

    /// The size of the terms that cancel in a residual.
    pub fn terms(&self, at: usize, u: &[f64]) -> f64 {
        let Row { links, row_sum, .. } = &self.rows[at];
        let linked = links.iter().map(|&(other, weight)| weight.abs() * (u[at].abs() + u[other].abs()));
        self.sizes[at] + self.rhs[at].abs() + (row_sum * u[at]).abs() + linked.sum::<f64>()
    }

    pub fn norm(&self, value: impl Fn(usize) -> f64) -> f64 {
        self.unknowns().map(|at| value(at).powi(2)).sum::<f64>().sqrt()
    }

    /// Zero at the unknowns, with the given values in place.
    pub fn start(&self) -> Vec<f64> {
        self.given.iter().map(|value| value.unwrap_or(0.0)).collect()
    }

    pub fn relative_residual(&self, u: &ArrayD<f64>) -> f64 {
        let start = self.start();
        self.norm(|at| self.residual(at, u.as_slice().unwrap())) / self.norm(|at| self.residual(at, &start))
    }

    /// Newton's method with an active set, which for a linear problem is iterative refinement. `g` gives
    /// the value and the slope, and `bounds` the limits at a point.
    pub fn refine(
        &self,
        mut u: Vec<f64>,
        g: impl Fn(usize, f64) -> [f64; 2],
        bounds: impl Fn(usize) -> [f64; 2],
    ) -> Vec<f64> {
        let size = |values: &[f64]| values.iter().fold(0.0, |size: f64, value| size.max(value.abs()));
        // A floating region is solved with its best connected point held still, and shifted afterwards.
        let anchor = |region: &Vec<usize>| {
            *region.iter().max_by(|&&a, &&b| self.diagonal(a).total_cmp(&self.diagonal(b))).unwrap()
        };
        let anchors: Vec<_> = self.floating.iter().map(anchor).collect();
        for _ in 0..200 {
            let row = |at: usize| {
                let ([value, slope], [below, above]) = (g(at, u[at]), bounds(at).map(|bound| bound - u[at]));
                let (rhs, moved_by) = (self.residual(at, &u) - value, |rhs| Row { links: vec![], row_sum: 1.0, rhs });
                match self.given[at] {
                    Some(given) => moved_by(given - u[at]),
                    None if anchors.contains(&at) => moved_by(0.0),
                    None if rhs < below * (self.diagonal(at).abs() + slope.abs()) => moved_by(below),
                    None if rhs > above * (self.diagonal(at).abs() + slope.abs()) => moved_by(above),
                    None => Row { links: self.rows[at].links.clone(), row_sum: self.rows[at].row_sum + slope, rhs },
                }
            };
            let step = solve_rows(&(0..u.len()).map(row).collect::<Vec<_>>());
            u.iter_mut().zip(&step).for_each(|(u, step)| *u += step);
            for region in &self.floating {
                let mean = self.mean(region, &u);
                region.iter().for_each(|&at| u[at] -= mean);
            }
            if size(&step) <= 1e-9 * size(&u) {
                return u;
            }
        }
        panic!("the reference did not converge")
    }

    pub fn solve_with(&self, g: impl Fn(f64) -> [f64; 2], lower: &[f64]) -> Vec<f64> {
        self.refine(
            self.start(),
            |_, u| g(u),
            |at| [lower.get(at).map_or(f64::NEG_INFINITY, |&lower| lower), f64::INFINITY],
        )
    }

    pub fn solve(&self) -> Vec<f64> {
        self.solve_with(|_| [0.0; 2], &[])
    }
}

/// The largest difference, as a share of the largest expected value.
pub fn gap(u: &ArrayD<f64>, expected: &[f64]) -> f64 {
    let expected = ArrayD::from_shape_vec(u.shape(), expected.to_vec()).unwrap();
    crate::largest(&(u - &expected)) / crate::largest(&expected).max(1e-300)
}

/// Small grids of every dimension, layout and kind of side, with odd and thin shapes.
pub fn assortment() -> Vec<Spec> {
    let kinds =
        [Some([DIRICHLET; 2]), Some([NEUMANN; 2]), None, Some([[2.0, 1.0], DIRICHLET]), Some([NEUMANN, [3.0, 0.5]])];
    let mut all = Vec::new();
    for cells in [&[97][..], &[2, 3], &[23, 18], &[3, 70], &[7, 6, 9], &[34, 2, 3]] {
        for (layout, first, step) in [Layout::Vertex, Layout::Cell]
            .into_iter()
            .flat_map(|layout| (0..7).map(move |case| (layout, case % 5, case / 3)))
        {
            all.push(Spec::new(cells, layout, &[0, 1, 2].map(|axis| kinds[(first + step * axis) % 5])));
        }
    }
    all
}

/// The same grid with rough k, some c, an insulating lump and a fixed point.
pub fn roughened(mut spec: Spec) -> Spec {
    let shape = spec.f.shape().to_vec();
    spec.k.fill(crate::noise(&shape, 1).mapv(|value| if value > 0.45 { 0.0 } else { (3.0 * value).exp() }));
    spec.c = crate::noise(&shape, 2).mapv(|value| value.max(0.0));
    spec.fixed = crate::noise(&shape, 3).mapv(|value| f64::from(value > 0.48));
    spec
}

//! An independent assembly of the multipoint flux approximation. It minimises the energy over the values at the points and
//! on every part of a face, where the library eliminates the flows, and it solves by Gaussian elimination.

use std::collections::HashMap;

use fastrand::Rng;
use vcycle::ndarray::{ArrayD, Dimension, IxDyn, indices};
use vcycle::{Boundary, Field, Grid, Layout, Problem, Side};

use super::{Matrix, entries, fibre};

const SIDES: [[Side; 2]; 3] =
    [[Side::XLower, Side::XUpper], [Side::YLower, Side::YUpper], [Side::ZLower, Side::ZUpper]];

/// A random problem. Each side has the alpha and beta of its Robin form, unless its axis has a jump.
#[derive(Debug)]
pub struct Case {
    edges: Vec<Vec<f64>>,
    is_stretched: bool,
    layout: Layout,
    jumps: Vec<Option<f64>>,
    laws: Vec<[[f64; 2]; 2]>,
    k: ArrayD<Matrix>,
    pub c: ArrayD<f64>,
    pub f: ArrayD<f64>,
    mask: ArrayD<f64>,
    /// This shifts all the given values.
    pub phase: f64,
}

/// The equations so far, each with its right-hand side last.
struct Rows(Vec<Vec<f64>>);

impl Rows {
    fn solve(mut self, given: &HashMap<usize, f64>) -> Vec<f64> {
        let len = self.0.len();
        for (at, row) in self.0.iter_mut().enumerate().filter(|(at, row)| row[*at] == 0.0 || given.contains_key(at)) {
            row.fill(0.0);
            (row[at], row[len]) = (1.0, given.get(&at).copied().unwrap_or(0.0));
        }
        // The faces come last, and eliminating them first fills in little.
        for pivot in (0..len).rev() {
            let (earlier, rest) = self.0.split_at_mut(pivot);
            for row in earlier.iter_mut().filter(|row| row[pivot] != 0.0) {
                let factor = row[pivot] / rest[0][pivot];
                row.iter_mut().zip(&rest[0]).for_each(|(entry, other)| *entry -= factor * other);
            }
        }
        self.0.iter().fold(Vec::new(), |mut u, row| {
            u.push((row[len] - row.iter().zip(&u).map(|(a, u)| a * u).sum::<f64>()) / row[u.len()]);
            u
        })
    }
}

impl Case {
    pub fn random(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let (axes, is_stretched, is_constant) = (rng.usize(2..=3), rng.bool(), rng.u8(..4) == 0);
        let layout = if rng.bool() { Layout::Cell } else { Layout::Vertex };
        let mut edges_of = |_| {
            let (cells, width) = (rng.usize(1..=[0, 0, 12, 7][axes]), 0.1 + rng.f64());
            let widths: Vec<_> = (0..cells).map(|_| if is_stretched { 0.1 + rng.f64() } else { width }).collect();
            Vec::from_iter((0..=cells).map(|edge| widths[..edge].iter().fold(0.0, |sum, width| sum + width)))
        };
        let edges: Vec<_> = (0..axes).map(&mut edges_of).collect();
        let jumps: Vec<_> = (0..axes).map(|_| (rng.u8(..3) == 0).then(|| f64::from(rng.i8(-1..=1)))).collect();
        let laws = (0..axes).map(|_| [0; 2].map(|_| [[1.0, 0.0], [0.0, 1.0], [2.0, 0.7]][rng.usize(..3)])).collect();
        let count = |axis: usize| edges[axis].len() - usize::from(layout == Layout::Cell || jumps[axis].is_some());
        let (shape, [zeros, fixed]) =
            (Vec::from_iter((0..axes).map(count)), [0; 2].map(|_| 0.2 * f64::from(rng.bool())));
        let mut tensor = || {
            let (direction, size) =
                ([0, 1, 2].map(|axis| f64::from(axis < axes) * (rng.f64() - 0.5)), 100_f64.powf(rng.f64()));
            let size = if rng.f64() < zeros && !is_constant { 0.0 } else { size };
            fibre(direction, size * 30_f64.powf(2.0 * rng.f64() - 1.0), size)
        };
        let k = match is_constant {
            true => ArrayD::from_elem(&shape[..], tensor()),
            false => ArrayD::from_shape_simple_fn(&shape[..], tensor),
        };
        let [c, f, draws] = [0; 3].map(|_| ArrayD::from_shape_simple_fn(&shape[..], || rng.f64()));
        let (c, mask) =
            (c.mapv(|c| if is_constant { 0.5 } else { 0.1 + c }), draws.mapv(|draw| f64::from(draw < fixed)));
        Self { edges, is_stretched, layout, jumps, laws, k, c, f, mask, phase: 0.0 }
    }

    fn value(&self, [x, y, z]: [f64; 3]) -> f64 {
        (x + 2.0 * y - z + self.phase).sin()
    }

    pub fn problem(&self) -> Problem<'_> {
        let upper: Vec<_> = self.edges.iter().map(|edges| edges[edges.len() - 1]).collect();
        let mut grid =
            Grid::new(Vec::from_iter(self.edges.iter().map(|edges| edges.len() - 1))).upper(upper).layout(self.layout);
        for (axis, edges) in self.edges.iter().enumerate().filter(|_| self.is_stretched) {
            grid = grid.edges(axis, edges.iter().copied());
        }
        let k = entries(self.edges.len()).map(|(name, [row, column])| (name, self.k.map(|k| k[row][column])));
        let value = Field::function(|position| self.value(position));
        let mut problem = Problem::new(grid).k_tensor(k).unwrap().c(&self.c).fixed(&self.mask, &value);
        for (axis, end) in indices((self.edges.len(), 2)) {
            let [alpha, beta] = self.laws[axis][end];
            let condition = self.jumps[axis].map_or(Boundary::robin(alpha, beta, &value), Boundary::periodic_with_jump);
            problem = problem.boundary(SIDES[axis][end], condition);
        }
        problem
    }

    /// The coordinate of a point along an axis, and its distances from the two faces of its control volume.
    fn place(&self, axis: usize, i: usize) -> (f64, [f64; 2]) {
        let edges = &self.edges[axis];
        let half = |cell: usize| edges.get(cell + 1).map_or(0.0, |next| 0.5 * (next - edges[cell]));
        match (self.layout, i) {
            (Layout::Cell, _) => (edges[i] + half(i), [half(i); 2]),
            (_, 0) => (0.0, [self.jumps[axis].map_or(0.0, |_| half(edges.len() - 2)), half(0)]),
            _ => (edges[i], [half(i - 1), half(i)]),
        }
    }

    /// Returns the solution and the control volumes.
    pub fn solve_directly(&self) -> [ArrayD<f64>; 2] {
        let (shape, axes, points) = (self.k.shape(), self.k.ndim(), self.k.len());
        let (mut faces, mut given, mut volumes) = (HashMap::new(), HashMap::new(), vec![0.0; points]);
        let (mut terms, mut sources) = (Vec::new(), Vec::new());
        for ((at, index), ends) in indices(shape)
            .into_iter()
            .enumerate()
            .flat_map(|point| indices(&vec![2; axes][..]).into_iter().map(move |ends: IxDyn| (point.clone(), ends)))
        {
            let halves: Vec<_> = (0..axes).map(|axis| self.place(axis, index[axis]).1[ends[axis]]).collect();
            let position = [0, 1, 2].map(|axis| if axis < axes { self.place(axis, index[axis]).0 } else { 0.0 });
            let (volume, k) = (halves.iter().product::<f64>(), self.k[&index]);
            if volume == 0.0 {
                continue;
            }
            volumes[at] += volume;
            terms.push((at, at, volume * self.c[&index]));
            sources.push((at, volume * self.f[&index]));
            // Along each axis: the unknown on the face, the jump that it lacks, and one over the signed distance to it.
            let mut slopes = Vec::new();
            for axis in 0..axes {
                let (mut key, next) = ([index.slice(), ends.slice(), &[axis]].concat(), points + faces.len());
                let is_seam = self.jumps[axis].filter(|_| index[axis] + ends[axis] == shape[axis]);
                (key[axis], key[axes + axis]) = (is_seam.map_or(index[axis] + ends[axis], |_| 0), 0);
                let face = *faces.entry(key).or_insert(next);
                slopes.push((face, is_seam.unwrap_or(0.0), [-1.0, 1.0][ends[axis]] / halves[axis]));
                let (unknown, end) =
                    if self.layout == Layout::Cell { (face, ends[axis]) } else { (at, 1 - ends[axis]) };
                if self.jumps[axis].is_none() && index[axis] == end * (shape[axis] - 1) {
                    let ([alpha, beta], area, mut on_side) = (self.laws[axis][end], volume / halves[axis], position);
                    on_side[axis] = self.edges[axis][end * (self.edges[axis].len() - 1)];
                    if beta == 0.0 {
                        given.insert(unknown, self.value(on_side));
                        continue;
                    }
                    terms.push((unknown, unknown, area * alpha / beta));
                    let receiver = if alpha == 0.0 && k[0][0] == 0.0 { at } else { unknown };
                    sources.push((receiver, area * self.value(on_side) / beta));
                }
            }
            for (a, b) in indices((axes, axes)) {
                let weight = volume * k[a][b] * slopes[a].2 * slopes[b].2;
                for (row, weight) in [(slopes[a].0, weight), (at, -weight)] {
                    terms.extend([(row, slopes[b].0, weight), (row, at, -weight)]);
                    sources.push((row, -weight * slopes[b].1));
                }
            }
            given.extend((self.mask[&index] != 0.0).then(|| (at, self.value(position))));
        }
        let len = points + faces.len();
        let mut rows = Rows(vec![vec![0.0; len + 1]; len]);
        terms.into_iter().for_each(|(row, column, term)| rows.0[row][column] += term);
        sources.into_iter().for_each(|(row, source)| rows.0[row][len] += source);
        [rows.solve(&given)[..points].to_vec(), volumes].map(|values| ArrayD::from_shape_vec(shape, values).unwrap())
    }

    /// The net source of the points that are not masked.
    pub fn net_source(&self, u: &ArrayD<f64>, volumes: &ArrayD<f64>) -> f64 {
        ((&self.f - &self.c * u) * volumes * (1.0 - &self.mask)).sum()
    }
}

//! The potential on the sides of the box of a layer of charge on them, in a time proportional to the number of their points.
//!
//! Each side is a tree of panels. Panels that lie apart act on each other through a few Chebyshev nodes (Fong and Darve,
//! 2009), with one node more for each doubling of their size, which keeps the error of second order (Börm, Löhndorf and
//! Melenk, 2005). The singularity is subtracted: each point's own density is taken off its whole side, and integrated exactly.

use std::collections::BTreeMap;
use std::f64::consts::PI;
use std::ops::Range;
use std::sync::Arc;

use super::green::{Green, Sources};
use crate::runtime::ThreadPool;

/// A panel is not split along an axis on which it has at most this many points.
const LEAF: usize = 4;
/// Two panels lie apart if their distance is at least this share of the longest edge of either.
const SEPARATION: f64 = 0.9;
/// Sides that are lines have so few points that they can afford this many nodes more.
const EXTRA_NODES_ON_LINES: usize = 2;
/// Points of two sides that are within this share of the box's size are the same vertex.
const SAME_POINT: f64 = 1e-12;

/// One side, whose points are the product of two lines of coordinates. In 2D one of those has a single point.
pub(super) struct Sheet {
    pub corners: [[f64; 3]; 2],
    /// The user's axis of each line, if it has one, and the coordinates on it.
    pub lines: [(Option<usize>, Vec<f64>); 2],
    pub areas: Vec<f64>,
}

/// Consecutive points of a line, and the nodes that stand for them.
struct Interval {
    points: Range<usize>,
    nodes: Vec<f64>,
    /// For each point, the value there of each node's Lagrange polynomial.
    weights: Vec<f64>,
}

struct Panel {
    sheet: usize,
    intervals: [Arc<Interval>; 2],
    corners: [[f64; 3]; 2],
    children: Range<usize>,
    /// Where its nodes and, for a leaf, its points are among the samples.
    nodes: Range<usize>,
    points: Range<usize>,
    /// The panels that act on it through their nodes, and point by point.
    far: Vec<u32>,
    near: Vec<u32>,
}

pub(super) struct Layer {
    green: Green,
    sheets: Vec<Sheet>,
    /// Those of each sheet are consecutive, and start with the root.
    panels: Vec<Panel>,
    roots: Vec<usize>,
    /// The positions of the nodes of all panels and of the points of all leaves.
    samples: Vec<[f64; 3]>,
    /// The exact potential at each point of a unit density on its own sheet.
    of_own_sheet: Vec<Vec<f64>>,
    size: f64,
}

impl Sheet {
    fn position(&self, coordinates: [f64; 2]) -> [f64; 3] {
        let mut position = self.corners[0];
        for ((user, _), coordinate) in self.lines.iter().zip(coordinates) {
            user.iter().for_each(|&user| position[user] = coordinate);
        }
        position
    }

    fn positions<'a>(&'a self, [first, second]: [&'a [f64]; 2]) -> impl Iterator<Item = [f64; 3]> {
        first.iter().flat_map(move |&a| second.iter().map(move |&b| self.position([a, b])))
    }
}

impl Interval {
    fn new(line: &[f64], points: Range<usize>, extra_nodes: usize) -> Self {
        let (line, wanted) =
            (&line[points.clone()], points.len().next_power_of_two().ilog2().max(2) as usize + extra_nodes);
        let (middle, half) = (0.5 * (line[0] + line[line.len() - 1]), 0.5 * (line[line.len() - 1] - line[0]));
        let chebyshev = (0..wanted).map(|node| middle - half * (PI * (node as f64 + 0.5) / wanted as f64).cos());
        let nodes: Vec<f64> = if line.len() <= wanted { line.into() } else { chebyshev.collect() };
        let lagrange = |x: f64, node: f64| -> f64 {
            nodes.iter().filter(|&&other| other != node).map(|other| (x - other) / (node - other)).product()
        };
        let weights = line.iter().flat_map(|&x| nodes.iter().map(move |&node| lagrange(x, node))).collect();
        Self { points, nodes, weights }
    }

    fn rows(&self) -> impl Iterator<Item = (usize, &[f64])> {
        self.points.clone().zip(self.weights.chunks_exact(self.nodes.len()))
    }
}

impl Panel {
    fn longest_edge(&self) -> f64 {
        (0..3).map(|user| self.corners[1][user] - self.corners[0][user]).fold(0.0, f64::max)
    }

    /// The offsets of its points on a sheet with rows of this length.
    fn offsets(&self, row_len: usize) -> impl Iterator<Item = usize> {
        let [rows, columns] = self.intervals.each_ref().map(|interval| interval.points.clone());
        rows.flat_map(move |row| columns.clone().map(move |column| row * row_len + column))
    }
}

fn add_multiple(sum: &mut [f64; 2], factor: f64, term: [f64; 2]) {
    *sum = [sum[0] + factor * term[0], sum[1] + factor * term[1]];
}

impl Layer {
    pub fn new(green: Green, sheets: Vec<Sheet>, pool: &ThreadPool) -> Self {
        let of_own_sheet = pool.map(sheets.iter().collect(), |sheet: &Sheet| {
            let points = sheet.positions(sheet.lines.each_ref().map(|(_, line)| &line[..]));
            points.map(|position| green.of_side(sheet.corners, position)).collect()
        });
        let (panels, roots, samples) = Default::default();
        let mut layer = Self { green, sheets, panels, roots, samples, of_own_sheet, size: 0.0 };
        (0..layer.sheets.len()).for_each(|sheet| layer.grow_tree(sheet));
        for target in layer.roots.clone() {
            layer.size = layer.size.max(layer.panels[target].longest_edge());
            layer.roots.clone().into_iter().for_each(|source| layer.pair(target, source));
        }
        layer
    }

    /// Splits a sheet into panels, level by level.
    fn grow_tree(&mut self, number: usize) {
        let Self { sheets, panels, samples, .. } = self;
        let (sheet, root, mut known) = (&sheets[number], panels.len(), BTreeMap::new());
        let extra_nodes = if self.green == Green::Point { 0 } else { EXTRA_NODES_ON_LINES };
        let mut pending = vec![sheet.lines.each_ref().map(|(_, line)| 0..line.len())];
        self.roots.push(root);
        while let Some(ranges) = pending.get(panels.len() - root).cloned() {
            let lines = [0, 1].map(|axis| &sheet.lines[axis].1[ranges[axis].clone()]);
            let intervals = [0, 1].map(|axis| {
                let new = || Arc::new(Interval::new(&sheet.lines[axis].1, ranges[axis].clone(), extra_nodes));
                known.entry((axis, ranges[axis].start, ranges[axis].end)).or_insert_with(new).clone()
            });
            let widths = lines.map(|line| if line.len() > LEAF { line[line.len() - 1] - line[0] } else { 0.0 });
            let [rows, columns] = [0, 1].map(|axis| {
                let Range { start, end } = ranges[axis];
                let middle = if widths[axis] > 0.5 * widths[1 - axis] { start.midpoint(end) } else { end };
                [start..middle, middle..end].into_iter().filter(|half| !half.is_empty())
            });
            let mut list = |lines: [&[f64]; 2]| {
                let start = samples.len();
                samples.extend(sheet.positions(lines));
                start..samples.len()
            };
            let (first_child, is_leaf) = (root + pending.len(), widths == [0.0; 2]);
            if !is_leaf {
                pending.extend(rows.flat_map(|rows| columns.clone().map(move |columns| [rows.clone(), columns])));
            }
            panels.push(Panel {
                sheet: number,
                corners: [0, 1].map(|end| sheet.position(lines.map(|line| line[end * (line.len() - 1)]))),
                children: first_child..root + pending.len(),
                nodes: list(intervals.each_ref().map(|interval| &interval.nodes[..])),
                points: if is_leaf { list(lines) } else { 0..0 },
                intervals,
                far: Vec::new(),
                near: Vec::new(),
            });
        }
    }

    /// Records how one panel acts on another, or else how their children do.
    fn pair(&mut self, target: usize, source: usize) {
        let ([a, b], pair) = ([target, source].map(|panel| &self.panels[panel]), [target, source]);
        let gap = |user: usize| {
            (a.corners[0][user] - b.corners[1][user]).max(b.corners[0][user] - a.corners[1][user]).max(0.0)
        };
        let (distance, edges) =
            ((0..3).map(|user| gap(user).powi(2)).sum::<f64>().sqrt(), [a, b].map(Panel::longest_edge));
        if distance > SEPARATION * edges[0].max(edges[1]) {
            return self.panels[target].far.push(source as u32);
        } else if a.children.is_empty() && b.children.is_empty() {
            return self.panels[target].near.push(source as u32);
        }
        let children = [a, b].map(|panel| panel.children.clone());
        let [targets, sources] = [0, 1].map(|own| {
            let is_small = edges[own] < 0.6 * edges[1 - own] && !children[1 - own].is_empty();
            if is_small || children[own].is_empty() { pair[own]..pair[own] + 1 } else { children[own].clone() }
        });
        targets.for_each(|target| sources.clone().for_each(|source| self.pair(target, source)));
    }

    pub fn len(&self) -> usize {
        self.sheets.iter().map(|sheet| sheet.areas.len()).sum()
    }

    fn panels_of(&self, sheet: usize) -> &[Panel] {
        &self.panels[self.roots[sheet]..self.roots.get(sheet + 1).copied().unwrap_or(self.panels.len())]
    }

    /// The charge and the area that each sample of a sheet stands for.
    fn strengths(&self, number: usize, charges: &[f64]) -> Vec<[f64; 2]> {
        let (sheet, mut strengths, mut of_row) = (&self.sheets[number], Vec::new(), Vec::new());
        let (row_len, at) = (sheet.lines[1].1.len(), |offset: usize| [charges[offset], sheet.areas[offset]]);
        for panel in self.panels_of(number) {
            let ([rows, columns], start) = (&panel.intervals, strengths.len());
            strengths.resize(start + panel.nodes.len(), [0.0; 2]);
            for (row, row_weights) in rows.rows() {
                of_row.clear();
                of_row.resize(columns.nodes.len(), [0.0; 2]);
                for (column, weights) in columns.rows() {
                    let point = at(row * row_len + column);
                    of_row.iter_mut().zip(weights).for_each(|(sum, &weight)| add_multiple(sum, weight, point));
                }
                for (nodes, &weight) in strengths[start..].chunks_exact_mut(of_row.len()).zip(row_weights) {
                    nodes.iter_mut().zip(&of_row).for_each(|(sum, &term)| add_multiple(sum, weight, term));
                }
            }
            strengths.extend(panel.offsets(row_len).take(panel.points.len()).map(at));
        }
        strengths
    }

    /// The potentials at the points of a sheet: that of all the charges, and that of a unit density on the sheet itself.
    fn sums(&self, number: usize, strengths: &[[f64; 2]]) -> Vec<[f64; 2]> {
        let (sheet, mut sources, mut of_row) = (&self.sheets[number], Sources::default(), Vec::new());
        let (row_len, mut sums) = (sheet.lines[1].1.len(), vec![[0.0; 2]; sheet.areas.len()]);
        let mut potentials = |others: &[u32], samples: fn(&Panel) -> Range<usize>, target: &Panel| {
            sources.0.iter_mut().for_each(Vec::clear);
            for other in others.iter().map(|&other| &self.panels[other as usize]) {
                let (positions, strengths) = (&self.samples[samples(other)], &strengths[samples(other)]);
                (0..3).for_each(|user| sources.0[user].extend(positions.iter().map(|position| position[user])));
                sources.0[3].extend(strengths.iter().map(|[charge, _]| charge));
                sources.0[4].extend(strengths.iter().map(|[_, area]| area * f64::from(other.sheet == number)));
            }
            let mut potentials = vec![[0.0; 2]; samples(target).len()];
            self.green.add_potentials(
                &mut sources,
                &self.samples[samples(target)],
                SAME_POINT * self.size,
                &mut potentials,
            );
            potentials
        };
        for panel in self.panels_of(number) {
            let near = potentials(&panel.near, |panel| panel.points.clone(), panel);
            panel.offsets(row_len).zip(near).for_each(|(offset, term)| add_multiple(&mut sums[offset], 1.0, term));
            let ([rows, columns], far) = (&panel.intervals, potentials(&panel.far, |panel| panel.nodes.clone(), panel));
            for (row, row_weights) in rows.rows().filter(|_| !panel.far.is_empty()) {
                of_row.clear();
                of_row.resize(columns.nodes.len(), [0.0; 2]);
                for (nodes, &weight) in far.chunks_exact(of_row.len()).zip(row_weights) {
                    of_row.iter_mut().zip(nodes).for_each(|(sum, &term)| add_multiple(sum, weight, term));
                }
                for (column, weights) in columns.rows() {
                    let sum = &mut sums[row * row_len + column];
                    of_row.iter().zip(weights).for_each(|(&term, &weight)| add_multiple(sum, weight, term));
                }
            }
        }
        sums
    }

    /// The potential at every point, given the charge at each. Both are listed sheet by sheet.
    pub fn potential(&self, mut charges: &[f64], pool: &ThreadPool) -> Vec<f64> {
        let of_sheets = self.sheets.iter().filter_map(|sheet| charges.split_off(..sheet.areas.len()));
        let jobs: Vec<_> = of_sheets.enumerate().collect();
        let strengths = pool.map(jobs.clone(), |(sheet, charges)| self.strengths(sheet, charges)).concat();
        let potentials = pool.map(jobs, |(sheet, charges)| {
            let (areas, exact) = (&self.sheets[sheet].areas, &self.of_own_sheet[sheet]);
            let sums = self.sums(sheet, &strengths).into_iter().enumerate();
            sums.map(|(at, [all, unit])| all + charges[at] / areas[at] * (exact[at] - unit)).collect::<Vec<_>>()
        });
        potentials.concat()
    }
}

//! Along which axes the conducting voxels of a sample form a path. A solve could only show that a flow is small.
//!
//! Each rank joins the runs of conducting voxels in its own box into clusters (Hoshen and Kopelman, 1976). Those that reach the
//! faces of a box are the nodes of a small graph, which all ranks then search alike.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use super::material::owned;
use crate::mesh::{Index, Mesh};
use crate::problem::Result;
use crate::runtime::memory;

/// Two clusters that meet at a face of a box, and the [`Side`] of the sample there. Unless the sample is periodic, a
/// cluster meets itself at a side.
type Link = [u64; 3];
/// This is `2·axis + end`, or [`INSIDE`] between two ranks.
type Side = u64;
const INSIDE: Side = 6;

pub(super) struct Clusters {
    /// Whether a path winds round a periodic sample along each internal axis, or joins the opposite faces of any other.
    pub spans: [bool; 3],
    /// The offsets at which each run starts and ends, in ascending order.
    runs: Vec<[u32; 2]>,
    /// The first run of each run's cluster.
    roots: Vec<u32>,
    /// For each such first run, whether its cluster is a part of one that spans some axis.
    is_spanning: Vec<bool>,
}

/// Finds the root of a run's set, with path halving.
fn root(parents: &mut [u32], mut run: usize) -> usize {
    while parents[run] as usize != run {
        parents[run] = parents[parents[run] as usize];
        run = parents[run] as usize;
    }
    run
}

/// Returns the axes that each cluster of the graph helps to span.
fn search(links: &[Link], is_periodic: bool) -> HashMap<u64, [bool; 3]> {
    let mut neighbours = HashMap::<u64, Vec<(u64, usize, i64)>>::new();
    for &[lower, upper, side] in links {
        neighbours.entry(lower).or_default().push((upper, side as usize, 1));
        neighbours.entry(upper).or_default().push((lower, side as usize, -1));
    }
    let mut found = HashMap::new();
    for &seed in neighbours.keys() {
        if found.contains_key(&seed) {
            continue;
        }
        // Each cluster gets the number of periods by which it lies from the seed along each axis.
        let (mut periods, mut front) = (HashMap::from([(seed, [0; 3])]), vec![seed]);
        let (mut touched, mut winds) = (HashSet::new(), [false; 3]);
        while let Some(cluster) = front.pop() {
            for &(next, side, step) in &neighbours[&cluster] {
                let own: [i64; 3] = periods[&cluster];
                let expected = [0, 1, 2].map(|axis| own[axis] + if side / 2 == axis { step } else { 0 });
                let known = periods.entry(next).or_insert_with(|| {
                    front.push(next);
                    expected
                });
                (0..3).for_each(|axis| winds[axis] |= known[axis] != expected[axis]);
                touched.insert(side);
            }
        }
        let joins = [0, 1, 2].map(|axis| touched.contains(&(2 * axis)) && touched.contains(&(2 * axis + 1)));
        found.extend(periods.into_keys().map(|cluster| (cluster, if is_periodic { winds } else { joins })));
    }
    found
}

impl Clusters {
    pub fn find(mesh: &Mesh, conducts: impl Fn(usize) -> bool) -> Result<Self> {
        let mut clusters = Self::of_own_box(mesh, conducts);
        let links = mesh.team().concatenate(clusters.links(mesh)?)?;
        for (cluster, spans) in search(&links, mesh.whole().periodic.contains(&true)) {
            (0..3).for_each(|axis| clusters.spans[axis] |= spans[axis]);
            if (cluster >> 32) as usize == mesh.team().rank() + 1 {
                clusters.is_spanning[cluster as u32 as usize] = spans.contains(&true);
            }
        }
        Ok(clusters)
    }

    fn of_own_box(mesh: &Mesh, conducts: impl Fn(usize) -> bool) -> Self {
        let ([planes, rows, columns], strides) = (owned(mesh), mesh.points.strides());
        let (mut runs, mut parents) = (Vec::<[u32; 2]>::new(), Vec::new());
        // For the two earlier rows that touch the present one, the first run that may still do so.
        let mut behind = [0; 2];
        for (plane, row) in planes.clone().flat_map(|plane| rows.clone().map(move |row| (plane, row))) {
            let mut at = mesh.points.offset([plane, row, columns.start]);
            let row_end = at + columns.len();
            while let Some(start) = (at..row_end).find(|&at| conducts(at)) {
                at = (start..row_end).find(|&at| !conducts(at)).unwrap_or(row_end);
                let own = runs.len();
                runs.push([start as u32, at as u32]);
                parents.push(own as u32);
                for axis in (0..2).filter(|&axis| [plane > planes.start, row > rows.start][axis]) {
                    let [start, end] = [start, at].map(|offset| (offset - strides[axis]) as u32);
                    while runs[behind[axis]][1] <= start {
                        behind[axis] += 1;
                    }
                    for other in (behind[axis]..own).take_while(|&other| runs[other][0] < end) {
                        let [a, b] = [own, other].map(|run| root(&mut parents, run));
                        parents[a.max(b)] = a.min(b) as u32;
                    }
                }
            }
        }
        // A parent precedes its child, so one pass in order gives every run its root.
        (0..runs.len()).for_each(|run| parents[run] = parents[parents[run] as usize]);
        Self { spans: [false; 3], is_spanning: vec![false; runs.len()], runs, roots: parents }
    }

    /// Lists where this rank's clusters reach the sides of the sample, and the clusters of the next box along each axis.
    fn links(&self, mesh: &Mesh) -> Result<Vec<Link>> {
        let (own, points) = (owned(mesh), &mesh.points);
        // A cluster is named by its rank and its root, and an insulator by zero.
        let cluster_at = |index: Index| {
            let offset = points.offset(index) as u32;
            let run = self.runs.partition_point(|&[_, end]| end <= offset);
            let is_inside = self.runs.get(run).is_some_and(|&[start, _]| start <= offset);
            if is_inside { ((mesh.team().rank() as u64 + 1) << 32) | u64::from(self.roots[run]) } else { 0 }
        };
        let face = |axis: usize, end: usize| {
            let mut layer = own.clone();
            layer[axis] =
                if end == 0 { own[axis].start..own[axis].start + 1 } else { own[axis].end - 1..own[axis].end };
            let indices = ndarray::indices(layer.clone().map(|range| range.len())).into_iter().map(Index::from);
            indices.map(move |index| [0, 1, 2].map(|axis| layer[axis].start + index[axis]))
        };
        let mut of_others = Vec::new();
        if let Some(window) = mesh.window() {
            of_others = memory::zeroed(points.len())?;
            (0..3).flat_map(|axis| face(axis, 0)).for_each(|index| of_others[points.offset(index)] = cluster_at(index));
            window.next_layer.refresh(&window.team, &mut of_others)?;
        }
        let mut links = Vec::new();
        for [axis, _, end] in mesh.ends() {
            let (whole, is_periodic) = (mesh.whole().points.shape[axis], mesh.whole().periodic[axis]);
            for index in face(axis, end) {
                let (next, is_side) = (mesh.neighbour(index, axis, 1), points.global(index)[axis] == end * (whole - 1));
                let other = match next.unwrap_or(index) {
                    _ if is_side && !is_periodic => cluster_at(index),
                    _ if end == 0 => continue,
                    next if mesh.owns(next) => cluster_at(next),
                    next => of_others[points.offset(next)],
                };
                let link = [cluster_at(index), other, if is_side { (2 * axis + end) as Side } else { INSIDE }];
                links.extend((link[0] != 0 && other != 0 && links.last() != Some(&link)).then_some(link));
            }
        }
        links.sort_unstable();
        links.dedup();
        Ok(links)
    }

    /// The offsets of this rank's voxels that conduct, but are on no path that spans an axis.
    pub fn idle_runs(&self) -> impl Iterator<Item = Range<usize>> {
        let idle = self.runs.iter().zip(&self.roots).filter(|&(_, &root)| !self.is_spanning[root as usize]);
        idle.map(|(&[start, end], _)| start as usize..end as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::problem::{Grid, Layout};

    #[test]
    fn a_path_between_opposite_faces_need_not_join_up_with_itself() {
        let staircase = [1, 1, 0, 0, 0, 1, 1, 1, 1, 0, 0, 0, 0, 0, 0, 0];
        for is_periodic in [false, true] {
            let mesh = Mesh::new(&Grid::new([4, 4]).layout(Layout::Cell), [is_periodic, is_periodic, false]).unwrap();
            let clusters = Clusters::find(&mesh, |at| staircase[at] == 1).unwrap();
            assert_eq!(mesh.points.for_user(clusters.spans), [false, !is_periodic]);
            assert_eq!(clusters.idle_runs().flatten().count(), if is_periodic { 6 } else { 1 });
        }
    }
}

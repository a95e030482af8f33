//! The part of a grid that one rank stores, when several solve a problem together.
//!
//! A window is the rank's own box with a deep halo, and it is an ordinary small mesh: the usual assembly and kernels run
//! on it unchanged. Only the outermost layer of the halo, the rim, gets wrong equations. Sums and maxima count the points
//! that the rank owns. A mesh that one process has to itself is its own window, and owns every point.

use std::ops::Range;
use std::sync::Arc;

use super::partition::IndexBox;
use super::{Index, Mesh, Partition};
use crate::problem::Result;
use crate::runtime::{Route, Team, ThreadPool};

#[derive(Debug)]
pub(crate) struct Window {
    pub team: Team,
    /// The mesh of the whole grid, which has no array of all its points.
    pub whole: Mesh,
    pub partition: Partition,
    /// The points that this rank owns, by their local indices.
    pub owned: IndexBox,
    /// Fills the halo of an array in the natural order.
    pub halo: Route,
    /// Fills only the layer of that halo which the residual of the owned points reads.
    pub next_layer: Route,
}

impl PartialEq for Window {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Mesh {
    /// The mesh of some of the points. Where it is cut from the rest, it has sides of its own.
    #[cfg(feature = "mpi")]
    pub fn part(&self, spans: [super::Span; 3]) -> Self {
        use crate::problem::Layout;

        let mut part = Self { points: self.points.part(spans), periodic: spans.map(|span| span.wraps), ..self.clone() };
        for (axis, user) in self.axes().filter(|&(axis, _)| spans[axis] != self.points.spans[axis]) {
            let span = spans[axis];
            let stored = || span.pieces().into_iter().flatten();
            let widths = self.widths[axis].as_ref();
            part.widths[axis] = widths.map(|widths| stored().filter_map(|cell| widths.get(cell).copied()).collect());
            for end in (0..2).filter(|&end| span.is_cut[end]) {
                part.corners[end][user] = match self.layouts[axis] {
                    Layout::Cell => self.face_coordinate(axis, span.start + end * span.len),
                    Layout::Vertex => self.points.coordinate(axis, span.start + end * (span.len - 1)),
                };
            }
        }
        Self { metric: self.metric.as_ref().map(|metric| metric.part(&spans).into()), ..part }
    }

    /// This rank's window on the mesh. Every rank must own some points.
    #[cfg(feature = "mpi")]
    pub fn window_of(&self, team: Team, partition: Partition) -> Result<Self> {
        let spans = partition.window(team.rank()).expect("the rank owns some points");
        let part = self.part(spans).within_limit()?;
        let owned = partition.owned_in(team.rank(), &spans);
        let [halo, next_layer] = [super::RANK_HALO, 1].map(|depth| partition.halo(team.rank(), depth, None));
        Ok(Self {
            window: Some(Arc::new(Window { team, whole: self.clone(), partition, owned, halo, next_layer })),
            ..part
        })
    }

    #[inline]
    pub fn window(&self) -> Option<&Window> {
        self.window.as_ref().map(Arc::as_ref)
    }

    pub fn whole(&self) -> &Self {
        self.window().map_or(self, |window| &window.whole)
    }

    pub fn team(&self) -> &Team {
        self.window().map_or(Team::ALONE, |window| &window.team)
    }

    /// The threads for work on this mesh, given the number that the user asked for.
    pub fn pool(&self, threads: Option<usize>) -> Result<ThreadPool> {
        if self.window.is_some() { ThreadPool::of_rank(threads) } else { ThreadPool::new(threads) }
    }

    /// The points that this rank owns.
    #[cfg(feature = "mpi")]
    pub fn owned(&self) -> IndexBox {
        self.window().map_or(self.points.shape.map(|len| 0..len), |window| window.owned.clone())
    }

    #[inline]
    pub fn owns(&self, index: Index) -> bool {
        self.window().is_none_or(|window| (0..3).all(|axis| window.owned[axis].contains(&index[axis])))
    }

    #[inline]
    pub fn owns_offset(&self, offset: usize) -> bool {
        self.window.is_none() || self.owns(self.points.index(offset))
    }

    /// The columns that this rank owns in a row. `line` numbers the rows consecutively through all the planes.
    #[inline]
    pub fn owned_columns(&self, line: usize) -> Range<usize> {
        let [_, rows, columns] = self.points.shape;
        match self.window().map(|window| &window.owned[2]) {
            None => 0..columns,
            Some(owned) if self.owns([line / rows, line % rows, owned.start]) => owned.clone(),
            Some(_) => 0..0,
        }
    }

    /// Zeroes the values of a row that other ranks own.
    #[inline]
    pub fn clear_halo(&self, line: usize, row: &mut [f64]) {
        if self.window.is_some() {
            let owned = self.owned_columns(line);
            row[..owned.start].fill(0.0);
            row[owned.end..].fill(0.0);
        }
    }

    /// Copies the values that each rank owns into the halos of the others. A failure shows at the team's next check.
    pub fn share(&self, values: &mut [f64]) {
        if let Some(window) = self.window() {
            drop(window.halo.refresh(&window.team, values));
        }
    }

    /// The same for the first layer of the halos, which is all that a linear equation needs of u.
    pub fn share_next_layer(&self, values: &mut [f64]) {
        if let Some(window) = self.window() {
            drop(window.next_layer.refresh(&window.team, values));
        }
    }

    #[inline]
    pub fn is_on_rim(&self, offset: usize) -> bool {
        let is_on = |index: Index| (0..3).any(|axis| self.points.spans[axis].rim().any(|i| i == index[axis]));
        self.window.is_some() && is_on(self.points.index(offset))
    }

    /// The offset in the whole grid of the point at a local one.
    pub fn global_offset(&self, offset: usize) -> usize {
        self.whole().points.offset(self.points.global(self.points.index(offset)))
    }

    /// The inverse of [`Self::global_offset`], if this rank stores the point.
    pub fn local_offset(&self, global: usize) -> Option<usize> {
        let (index, spans) = (self.whole().points.index(global), &self.points.spans);
        let is_stored = (0..3).all(|axis| spans[axis].pieces().iter().any(|piece| piece.contains(&index[axis])));
        is_stored.then(|| self.points.offset([0, 1, 2].map(|axis| spans[axis].local(index[axis]))))
    }

    /// The index by which the user knows the point at a global offset.
    pub fn user_index_of(&self, global: usize) -> Vec<usize> {
        self.whole().points.user_index(self.whole().points.index(global))
    }
}

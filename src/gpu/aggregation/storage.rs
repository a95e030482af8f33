//! The buffers of the levels that a device aggregates.
//!
//! The host does not know how large a level will be, so all levels share buffers with room to spare, and each starts where
//! the one before it ends. `shaders/aggregation/levels.wgsl` describes what they hold.

use super::{Aggregation, COARSEST_POINTS, Device};
use crate::gpu::launch::Launch;
use crate::gpu::shader::Shader;
use crate::gpu::store::Array;
use crate::mesh::Index;
use crate::multigrid::hierarchy::BlockId;
use crate::problem::Result;

/// The coarse points for each point of the grid that there is room for at first, in one, two and three dimensions. A
/// uniform material needs 1, 1/3 and 1/7.
const FIRST_ROOM: [f64; 3] = [1.2, 0.5, 0.3];
/// The words of the graph for each coarse point.
const WORDS_PER_POINT: usize = 7;
/// The most workgroups that number the aggregates of a level.
pub(super) const MAX_NUMBERING_GROUPS: usize = 2048;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::gpu) enum Part {
    Graph,
    Family,
    Values,
    Counts,
    Vectors,
    Program,
}

/// How much there is room for.
#[derive(Clone, Copy, Debug)]
pub(in crate::gpu) struct Room {
    /// The points of the grid.
    pub(super) finest: usize,
    /// The points of all coarse levels together, and the links for each.
    pub(super) points: usize,
    links_per_point: usize,
}

impl Room {
    pub fn first(shape: Index) -> Self {
        let (finest, dimensions) = (shape.iter().product(), shape.iter().filter(|&&len| len > 1).count().max(1));
        let points = (FIRST_ROOM[dimensions - 1] * finest as f64) as usize + 2 * COARSEST_POINTS;
        Self { finest, points, links_per_point: 2 * dimensions + 2 }
    }

    /// Half as much again.
    pub(super) fn larger(self) -> Self {
        Self { points: self.points + self.points / 2, ..self }
    }

    /// Aggregates have two members or more, but for a few, so this many coarse levels lead to a small one.
    pub(super) fn last_level(self) -> usize {
        self.finest.div_ceil(COARSEST_POINTS).ilog2() as usize + 2
    }

    fn entries(self) -> usize {
        self.links_per_point * self.points
    }

    /// The words at the start of the graph: three for each level, and one that says whether some level did not fit.
    pub(super) fn header_len(self) -> usize {
        3 * (self.last_level() + 1) + 1
    }

    /// Where the words of the points and the columns of the links start in the graph, and where they end.
    pub(super) fn graph(self) -> [usize; 3] {
        let words = self.header_len() + 3 * MAX_NUMBERING_GROUPS;
        [words, words + WORDS_PER_POINT * self.points, words + WORDS_PER_POINT * self.points + self.entries()]
    }

    /// Where the resistances and the factors start among the values, and where they end.
    fn values(self) -> [usize; 3] {
        let resistances = self.points + self.entries();
        [resistances, resistances + self.finest, resistances + self.finest + (COARSEST_POINTS + 1) * COARSEST_POINTS]
    }

    fn bytes(self, is_double: bool) -> [(Part, usize); 5] {
        let real = if is_double { 8 } else { 4 };
        [
            (Part::Graph, 4 * self.graph()[2]),
            (Part::Family, 8 * (self.finest + self.points)),
            (Part::Values, real * self.values()[2]),
            (Part::Counts, 4 * (1 + 2 * self.finest)),
            (Part::Vectors, real * 3 * self.points),
        ]
    }

    /// Whether each buffer fits in a binding of this size.
    pub fn fits(self, is_double: bool, binding: u64) -> bool {
        self.bytes(is_double).into_iter().all(|(_, bytes)| bytes as u64 + 32 <= binding)
    }
}

impl Device {
    pub(super) fn part(&self, part: Part) -> &wgpu::Buffer {
        self.buffers.shared(Array::Aggregation(part))
    }

    /// Makes the buffers, and describes the finest level in the graph.
    pub(super) fn provide_room(&mut self, room: Room) -> Result<()> {
        for (part, bytes) in room.bytes(self.is_double) {
            self.provide(BlockId::default(), Array::Aggregation(part), bytes)?;
        }
        let graph = self.part(Part::Graph).clone();
        self.recorder.upload(&graph, 0, &[0, room.finest as u32, room.finest as u32]);
        Ok(())
    }

    /// Adds `levels.wgsl` and its parameters, for work on one level. The caller binds the buffers.
    pub(super) fn on_level(&self, launch: Launch, level: usize) -> Launch {
        let Aggregation { room, depth, .. } = *self.aggregation();
        let ([words, columns, _], [resistances, factors, _]) = (room.graph(), room.values());
        launch
            .with(Shader::Levels)
            .count("DENSE", COARSEST_POINTS)
            .index("level", [level])
            .index("last_level", [depth])
            .index("finest", [room.finest])
            .index("capacity", [room.points])
            .index("entries", [room.entries()])
            .index("has_overflowed", [room.header_len() - 1])
            .index("partials", [room.header_len()])
            .index("words", [words])
            .index("columns", [columns])
            .index("members", [room.finest + room.points])
            .index("resistances", [resistances])
            .index("triangle", [factors])
    }
}

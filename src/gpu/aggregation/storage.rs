//! The buffers of the levels that a device aggregates.
//!
//! The host does not know how large a level will be, so all levels share buffers with room to spare, and each starts where
//! the one before it ends. `shaders/aggregation/levels.wgsl` describes what they hold.

use super::{Aggregation, COARSEST_POINTS, Device};
use crate::gpu::store::{Array, WHOLE};
use crate::mesh::Index;
use crate::problem::Result;
use crate::webgpu::launch::Launch;
use crate::webgpu::shader::Shader;

/// The coarse points for each point of the grid that there is room for at first, in one, two and three dimensions. A
/// uniform material needs 1, 1/3 and 1/7.
const FIRST_ROOM: [f64; 3] = [1.2, 0.45, 0.23];
/// On a small grid more of the blocks are cut by an interface, so it gets up to a third more, but at most this many.
const SPARE_POINTS: usize = 4000;
/// The most workgroups that number the aggregates of a level.
pub(super) const MAX_NUMBERING_GROUPS: usize = 2048;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::gpu) enum Part {
    Graph,
    Entries,
    Vectors,
    Factors,
    Program,
}

/// How much there is room for.
#[derive(Clone, Copy, Debug)]
pub(super) struct Room {
    /// The points of the grid, and those of all coarse levels together.
    pub finest: usize,
    pub points: usize,
    /// The links of a point of a regular grid, which is how many a thread loads at a time. There is room for one more.
    pub batch: usize,
}

impl Room {
    pub fn first(shape: Index) -> Self {
        let (finest, dimensions) = (shape.iter().product(), shape.iter().filter(|&&len| len > 1).count().max(1));
        let points = (FIRST_ROOM[dimensions - 1] * finest as f64) as usize;
        // Along an axis that has shrunk to one point, the levels of a thin box stop shrinking.
        let uniform: usize = uniform_sizes(shape)[1..].iter().sum();
        let points = (points + SPARE_POINTS.min(points / 3)).max(uniform + uniform / 5) + 2 * COARSEST_POINTS;
        Self { finest, points, batch: 2 * dimensions }
    }

    /// Half as much again.
    pub fn larger(self) -> Self {
        Self { points: self.points + self.points / 2, ..self }
    }

    /// Aggregates have two members or more, but for a few, so this many coarse levels lead to a small one.
    pub fn last_level(self) -> usize {
        self.finest.div_ceil(COARSEST_POINTS).ilog2() as usize + 2
    }

    /// Each point has one for its row sum, and then come the links.
    fn entries(self) -> usize {
        (self.batch + 2) * self.points
    }

    /// About how many words a pass over a level moves for each point: its entries, its place in the graph and its vectors.
    pub fn words_of_row(self) -> usize {
        2 * (self.batch + 2) + 6
    }

    /// The words at the start of the graph: four for each level, and one that says whether some level did not fit.
    pub fn header_len(self) -> usize {
        4 * (self.last_level() + 1) + 1
    }

    /// Where the ends of the rows, the first members, the parents and the members start in the graph, and where it ends.
    pub fn graph(self) -> [usize; 5] {
        let (mut end, all) = (self.header_len(), self.finest + self.points);
        [4 * MAX_NUMBERING_GROUPS, self.points, self.points + 1, all, all].map(|len| {
            end += len;
            end
        })
    }

    fn bytes(self, real: usize) -> [(Part, usize); 4] {
        [
            (Part::Graph, 4 * self.graph()[4]),
            (Part::Entries, 2 * real * self.entries()),
            (Part::Vectors, real * 3 * self.points),
            (Part::Factors, real * (COARSEST_POINTS + 1) * COARSEST_POINTS),
        ]
    }

    /// The size of the largest buffer, if a value has this many bytes.
    pub fn largest_bytes(self, real: usize) -> u64 {
        self.bytes(real).into_iter().fold(0, |most, (_, bytes)| most.max(bytes as u64 + 32))
    }
}

/// The number of points on each level of a uniform material, the finest first.
pub(super) fn uniform_sizes(mut shape: Index) -> Vec<usize> {
    let mut sizes = vec![shape.iter().product()];
    while sizes[sizes.len() - 1] > COARSEST_POINTS {
        shape = shape.map(|len| len.div_ceil(2));
        sizes.push(shape.iter().product());
    }
    sizes
}

impl Device {
    pub(super) fn part(&self, part: Part) -> &wgpu::Buffer {
        self.buffers.shared(Array::Aggregation(part))
    }

    /// Makes the buffers, and describes the finest level in the graph.
    pub(super) fn provide_room(&mut self, room: Room) -> Result<()> {
        for (part, bytes) in room.bytes(self.real_bytes()) {
            self.provide(WHOLE, Array::Aggregation(part), bytes)?;
        }
        let graph = self.part(Part::Graph).clone();
        self.recorder.upload(&graph, 0, &[0, room.finest as u32, room.finest as u32, 0]);
        Ok(())
    }

    /// Adds `levels.wgsl` and its parameters, for work on one level. The caller binds the buffers.
    pub(super) fn on_level(&self, launch: Launch, level: usize) -> Launch {
        let Aggregation { room, depth, .. } = *self.aggregation();
        let starts = ["row_ends", "first_members", "parents", "members"].into_iter().zip(room.graph());
        starts
            .fold(launch.with(Shader::Levels), |launch, (name, start)| launch.index(name, [start]))
            .count("DENSE", COARSEST_POINTS)
            .index("level", [level])
            .index("last_level", [depth])
            .index("finest", [room.finest])
            .index("capacity", [room.points])
            .index("entries", [room.entries()])
            .index("has_overflowed", [room.header_len() - 1])
            .index("partials", [room.header_len()])
    }
}

// Where the levels that the device aggregates are kept (see src/gpu/aggregation/storage.rs).
//
// The points of all levels have consecutive ids. The p.finest points of the grid come first, in their natural order, and
// then each coarse level with its red points before its black ones. `graph` starts with a `Level` for each. It holds the
// parent of each point from p.parents on, and the members of the aggregates from p.members on. For each coarse point it says
// where its members start, from p.first_members on, and where its links end, from p.row_ends on.

const ABSENT = 0xffffffffu;

struct Level {
    first: u32,
    first_black: u32,
    end: u32,
    // Where the members of its last point end.
    members_end: u32,
}

struct Link {
    to: u32,
    weight: real,
}

fn level_at(level: u32) -> Level {
    return Level(graph[4u * level], graph[4u * level + 1u], graph[4u * level + 2u], graph[4u * level + 3u]);
}

fn size_of(level: Level) -> u32 {
    return level.end - level.first;
}

fn parent_of(id: u32) -> u32 {
    return graph[p.parents + id];
}

fn members_of(id: u32) -> vec2<u32> {
    let at = p.first_members + id - p.finest;
    return p.members + vec2(graph[at], graph[at + 1u]);
}

// The first level from p.level on that is small enough to be solved directly, or else the last.
fn coarsest() -> u32 {
    var level = p.level;
    while level < p.last_level && size_of(level_at(level)) > DENSE {
        level++;
    }
    return level;
}

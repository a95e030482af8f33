// Where the levels that the device aggregates are kept (see src/gpu/aggregation/storage.rs).
//
// The points of all levels have consecutive ids. The p.finest points of the grid come first, in their natural order, and
// then each coarse level with its red points before its black ones. `family` holds the parent of each point, and from
// p.members on the members of the aggregates. `graph` starts with three words for each level.

const ABSENT = 0xffffffffu;

struct Level {
    first: u32,
    first_black: u32,
    end: u32,
}

struct Link {
    to: u32,
    weight: real,
}

// The words of `graph` that each coarse point has. Its cell takes three.
const ROW_START = 0u;
const ROW_END = 1u;
const FIRST_MEMBER = 2u;
const MEMBERS_END = 3u;
const CELL = 4u;

fn level_at(level: u32) -> Level {
    return Level(graph[3u * level], graph[3u * level + 1u], graph[3u * level + 2u]);
}

fn size_of(level: Level) -> u32 {
    return level.end - level.first;
}

fn word_of(id: u32, word: u32) -> u32 {
    return p.words + word * p.capacity + id - p.finest;
}

fn members_of(id: u32) -> vec2<u32> {
    return p.members + vec2(graph[word_of(id, FIRST_MEMBER)], graph[word_of(id, MEMBERS_END)]);
}

// The first level from p.level on that is small enough to be solved directly, or else the last.
fn coarsest() -> u32 {
    var level = p.level;
    while level < p.last_level && size_of(level_at(level)) > DENSE {
        level++;
    }
    return level;
}

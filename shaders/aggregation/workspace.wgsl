// What the steps of coarsening one level pass to each other, for each point of that level.
//
// A point has a resistance, a label and a tally. The last two are in `counts`, whose first word counts the links that have
// been stored. A leader's tally is its number of members, and in its top three bits the axes along which they are spread.

const FIRST_AXIS_BIT = 29u;

fn resistance_at(level: Level, id: u32) -> u32 {
    return p.resistances + id - level.first;
}

fn label_at(level: Level, id: u32) -> u32 {
    return 1u + id - level.first;
}

fn tally_at(level: Level, id: u32) -> u32 {
    return label_at(level, id) + p.finest;
}

// Follows the labels to the first point of a piece.
fn root_of(level: Level, id: u32) -> u32 {
    var point = id;
    var next = atomicLoad(&counts[label_at(level, point)]);
    while next < point {
        point = next;
        next = atomicLoad(&counts[label_at(level, point)]);
    }
    return point;
}

// Leaves a level empty, because it does not fit. The levels above it still make a cycle, although a slower one.
fn give_up(level: u32, first: u32) {
    graph[3u * level + 1u] = first;
    graph[3u * level + 2u] = first;
    graph[p.has_overflowed] = 1u;
}

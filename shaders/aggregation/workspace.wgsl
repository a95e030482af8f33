// What the steps of coarsening one level pass to each other.
//
// Each point of that level has a resistance, a label and a tally. A leader's tally is its number of members, and in its top
// three bits the axes along which they are spread. `labels[p.finest]` counts the entries that have been stored.

const FIRST_AXIS_BIT = 29u;

// Follows the labels to the first point of a piece.
fn root_of(level: Level, id: u32) -> u32 {
    var point = id;
    var next = atomicLoad(&labels[point - level.first]);
    while next < point {
        point = next;
        next = atomicLoad(&labels[point - level.first]);
    }
    return point;
}

// Leaves a level empty, because it does not fit. The levels above it still make a cycle, although a slower one.
fn give_up(level: u32, first: u32) {
    graph[4u * level + 1u] = first;
    graph[4u * level + 2u] = first;
    graph[p.has_overflowed] = 1u;
}

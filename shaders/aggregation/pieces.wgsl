// Step 2 of coarsening. The strong links inside each block join its points into pieces, by union-find without locks
// (Komura, 2015). A root is always the first point of its piece, so the result does not depend on the order of the threads.
// A point that has no such link is marked as lone, in the place that the members of aggregates take later.

// See src/multigrid/aggregation/cell.rs.
fn share_block(a: vec3<u32>, b: vec3<u32>) -> bool {
    return all((a ^ b) >> (max(countTrailingZeros(a), countTrailingZeros(b)) + 1u) <= vec3(1u));
}

fn unite(level: Level, a: u32, b: u32) {
    var pair = vec2(a, b);
    // The later of the two falls in every turn, so the loop ends.
    while pair.x != pair.y {
        let earlier = min(pair.x, pair.y);
        let later = max(pair.x, pair.y);
        let previous = atomicMin(&labels[later - level.first], earlier);
        pair = vec2(earlier, select(previous, earlier, previous == later));
    }
}

fn at_point(level: Level, id: u32) {
    var is_lone = true;
    let links = links_of(id);
    for (var entry = links.x; entry < links.y; entry++) {
        let link = link_at(id, entry);
        let resistance = min(resistances[id - level.first], resistances[link.to - level.first]);
        if link.weight * resistance >= p.strong_share && share_block(cell_of(id), cell_of(link.to)) {
            is_lone = false;
            if link.to < id {
                unite(level, id, link.to);
            }
        }
    }
    graph[p.members + id] = u32(is_lone);
}

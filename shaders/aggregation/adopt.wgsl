// Step 3 of coarsening. Each point finds its leader, which stands in for its parent until step 5, and adds itself to that
// leader's tally. A lone point follows its strongest links until it meets a piece, or another that chooses it in turn.

fn is_lone(id: u32) -> bool {
    return graph[p.members + id] != 0u;
}

// Ties go to the first point, so that choices cannot run in a circle.
fn strongest_neighbour(level: Level, id: u32) -> u32 {
    var best = Link(ABSENT, p.strong_share / resistances[id - level.first]);
    let links = links_of(id);
    for (var entry = links.x; entry < links.y; entry++) {
        let link = link_at(id, entry);
        let is_better = link.weight > best.weight || (link.weight == best.weight && link.to < best.to);
        if is_better && resistances[link.to - level.first] != 0.0 {
            best = link;
        }
    }
    return best.to;
}

fn leader_of(level: Level, id: u32) -> u32 {
    var previous = id;
    var point = id;
    for (var step = 0u; step <= LONGEST_CHAIN + 1u && is_lone(point); step++) {
        let next = strongest_neighbour(level, point);
        if next == ABSENT || next == previous {
            return min(next, point);
        }
        previous = point;
        point = next;
    }
    return select(root_of(level, point), id, is_lone(point));
}

fn at_point(level: Level, id: u32) {
    var leader = ABSENT;
    if resistances[id - level.first] != 0.0 {
        leader = leader_of(level, id);
        let axes = vec3<u32>(cell_of(id) != cell_of(leader));
        atomicAdd(&tallies[leader - level.first], 1u);
        atomicOr(&tallies[leader - level.first], (axes.x | (axes.y << 1u) | (axes.z << 2u)) << FIRST_AXIS_BIT);
    }
    graph[p.parents + id] = leader;
}

// Step 5 of coarsening. Each point learns its parent from its leader, and takes a place among that parent's members.

fn at_point(level: Level, id: u32) {
    let leader = parent_of(id);
    if leader == ABSENT {
        return;
    }
    let parent = atomicLoad(&labels[leader - level.first]);
    graph[p.parents + id] = parent;
    if parent != ABSENT {
        graph[p.members + atomicAdd(&tallies[leader - level.first], 1u)] = id;
        let members = members_of(parent);
        // An aggregate of one point has no resistance inside it.
        if members.y == members.x + 1u {
            resistances[id - level.first] = 0.0;
        }
    }
}

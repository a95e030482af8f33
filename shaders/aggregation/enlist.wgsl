// Step 5 of coarsening. Each point learns its parent from its leader, and takes a place among that parent's members.

fn at_point(level: Level, id: u32) {
    let leader = family[id];
    if leader == ABSENT {
        return;
    }
    let parent = atomicLoad(&counts[label_at(level, leader)]);
    family[id] = parent;
    if parent != ABSENT {
        family[p.members + atomicAdd(&counts[tally_at(level, leader)], 1u)] = id;
        let members = members_of(parent);
        // An aggregate of one point has no resistance inside it.
        if members.y == members.x + 1u {
            values[resistance_at(level, id)] = 0.0;
        }
    }
}

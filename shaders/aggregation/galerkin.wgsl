// Step 6 of coarsening, which runs on the new level. Each aggregate sums its row, by the formula in
// src/multigrid/aggregation/galerkin.rs. A thread has no room for a table of neighbours, so it finds them one at a time in
// ascending order: once to count them, and once to store them.

const HALF_GAMMA = 0.475;

// The members arrived in any order. Sorting them makes every sum the same in each run.
fn sort(members: vec2<u32>) {
    for (var next = members.x + 1u; next < members.y; next++) {
        let member = family[next];
        var place = next;
        for (; place > members.x && family[place - 1u] > member; place--) {
            family[place] = family[place - 1u];
        }
        family[place] = member;
    }
}

// The link to the first neighbour after this one. The last leads to ABSENT, and stands for the points without a parent.
fn next_link(fine: Level, id: u32, after: u32) -> Link {
    var next = Link(ABSENT, 0.0);
    let members = members_of(id);
    for (var place = members.x; place < members.y; place++) {
        let member = family[place];
        let links = links_of(member);
        for (var entry = links.x; entry < links.y; entry++) {
            let link = link_at(member, entry);
            let other = family[link.to];
            if link.weight != 0.0 && other != id && other > after && other <= next.to {
                let inside = values[resistance_at(fine, member)] + values[resistance_at(fine, link.to)];
                let weight = link.weight / (1.0 + HALF_GAMMA * (link.weight * inside));
                next = Link(other, select(real(0.0), next.weight, other == next.to) + weight);
            }
        }
    }
    return next;
}

fn at_point(level: Level, id: u32) {
    let fine = level_at(p.level - 1u);
    let members = members_of(id);
    sort(members);
    var count = 0u;
    var link = next_link(fine, id, 0u);
    for (; link.to != ABSENT; count++) {
        link = next_link(fine, id, link.to);
    }
    // A point without a parent gets no correction, so it acts as a fixed one.
    var row_sum = link.weight;
    for (var place = members.x; place < members.y; place++) {
        let own = row_sum_of(family[place]);
        row_sum += own / (1.0 + HALF_GAMMA * min(own * values[resistance_at(fine, family[place])], 2.0));
    }
    values[id - p.finest] = row_sum;

    let start = atomicAdd(&counts[0], count);
    if start + count > p.entries {
        give_up(p.level, level.first);
        return;
    }
    graph[word_of(id, ROW_START)] = start;
    graph[word_of(id, ROW_END)] = start + count;
    link.to = 0u;
    for (var entry = start; entry < start + count; entry++) {
        link = next_link(fine, id, link.to);
        graph[p.columns + entry] = link.to;
        values[p.capacity + entry] = link.weight;
    }
}

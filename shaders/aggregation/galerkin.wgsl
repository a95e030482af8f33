// Step 6 of coarsening, which runs on the new level. Each aggregate sums its row, by the formula in
// src/multigrid/aggregation/galerkin.rs. A thread collects its neighbours in a small sorted table. A longer row is
// collected in batches, once to count it and once more to store it.

const TABLE = 16u;

// Entry i of a thread's table is at i·GROUP + its lane.
var<workgroup> neighbours: array<u32, TABLE * GROUP>;
var<workgroup> weights: array<real, TABLE * GROUP>;

struct Batch {
    count: u32,
    // The weight towards points without a parent. Those get no correction, so they act as fixed ones.
    to_fixed: real,
}

// The members arrived in any order. Sorting them makes every sum the same in each run.
fn sort(members: vec2<u32>) {
    for (var next = members.x + 1u; next < members.y; next++) {
        let member = graph[next];
        var place = next;
        for (; place > members.x && graph[place - 1u] > member; place--) {
            graph[place] = graph[place - 1u];
        }
        graph[place] = member;
    }
}

// Adds a link to a table with this many entries, and returns their new number. A full table drops its last.
fn insert(lane: u32, count: u32, link: Link) -> u32 {
    var range = vec2(0u, count);
    while range.x < range.y {
        let middle = (range.x + range.y) / 2u;
        range = select(vec2(range.x, middle), vec2(middle + 1u, range.y), neighbours[middle * GROUP + lane] < link.to);
    }
    let at = range.x * GROUP + lane;
    if range.x == TABLE {
        return count;
    } else if range.x < count && neighbours[at] == link.to {
        weights[at] += link.weight;
        return count;
    }
    for (var place = min(count, TABLE - 1u) * GROUP + lane; place > at; place -= GROUP) {
        neighbours[place] = neighbours[place - GROUP];
        weights[place] = weights[place - GROUP];
    }
    neighbours[at] = link.to;
    weights[at] = link.weight;
    return min(count + 1u, TABLE);
}

// Fills the table with an aggregate's first neighbours after this one.
fn collect(fine: Level, id: u32, lane: u32, after: u32) -> Batch {
    var batch = Batch();
    let members = members_of(id);
    for (var place = members.x; place < members.y; place++) {
        let member = graph[place];
        let links = links_of(member);
        for (var entry = links.x; entry < links.y; entry++) {
            let link = link_at(member, entry);
            let other = parent_of(link.to);
            if link.weight != 0.0 && other != id && other > after {
                var inside = resistances[member - fine.first] + resistances[link.to - fine.first];
                // On the finest level, only neighbours across a seam of odd length have the same colour.
                if p.level == 1u && other != ABSENT && dot(cell_of(member) ^ cell_of(link.to), vec3(1u)) % 4u == 0u {
                    inside = 0.0;
                }
                let weight = link.weight / (1.0 + p.half_gamma * (link.weight * inside));
                if other == ABSENT {
                    batch.to_fixed += weight;
                } else {
                    batch.count = insert(lane, batch.count, Link(other, weight));
                }
            }
        }
    }
    return batch;
}

fn last_in_table(lane: u32) -> u32 {
    return neighbours[(TABLE - 1u) * GROUP + lane];
}

fn at_point(level: Level, id: u32) {
    let fine = level_at(p.level - 1u);
    let lane = (id - level.first) % GROUP;
    let members = members_of(id);
    sort(members);
    var batch = collect(fine, id, lane, 0u);
    var count = batch.count;
    while batch.count == TABLE {
        batch = collect(fine, id, lane, last_in_table(lane));
        count += batch.count;
    }
    var row_sum = batch.to_fixed;
    for (var place = members.x; place < members.y; place++) {
        let own = row_sum_of(graph[place]);
        row_sum += own / (1.0 + p.half_gamma * min(own * resistances[graph[place] - fine.first], 2.0));
    }

    let start = atomicAdd(&labels[p.finest], count);
    if start + count > p.entries {
        give_up(p.level, level.first);
        return;
    }
    entries[id - p.finest] = Link(start, row_sum);
    graph[p.row_ends + id - p.finest] = start + count;
    for (var i = 0u; i < count; i++) {
        if count >= TABLE && i % TABLE == 0u {
            collect(fine, id, lane, select(last_in_table(lane), 0u, i == 0u));
        }
        entries[start + i] = Link(neighbours[i % TABLE * GROUP + lane], weights[i % TABLE * GROUP + lane]);
    }
}

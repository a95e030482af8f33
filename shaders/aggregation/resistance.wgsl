// Step 1 of coarsening. A point's resistance is one over its largest weight, or zero if relaxation alone solves it. See
// src/multigrid/aggregation for this and the next two steps.

fn at_point(level: Level, id: u32) {
    var largest = real(1e-36);
    var total = real(0.0);
    let links = links_of(id);
    for (var entry = links.x; entry < links.y; entry++) {
        let weight = link_at(id, entry).weight;
        largest = max(largest, weight);
        total += weight;
    }
    values[resistance_at(level, id)] = select(real(0.0), 1.0 / largest, p.dominant_row_sum * total > row_sum_of(id));
    atomicStore(&counts[label_at(level, id)], id);
    atomicStore(&counts[tally_at(level, id)], 0u);
    if id == 0u {
        atomicStore(&counts[0], 0u);
        graph[p.has_overflowed] = 0u;
    }
}

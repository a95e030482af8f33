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
    resistances[id - level.first] = select(real(0.0), 1.0 / largest, p.dominant_row_sum * total > row_sum_of(id));
    atomicStore(&labels[id - level.first], id);
    atomicStore(&tallies[id - level.first], 0u);
    if id == 0u {
        atomicStore(&labels[p.finest], p.capacity);
        graph[p.has_overflowed] = 0u;
    }
}

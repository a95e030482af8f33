// For the levels whose steps are dispatches of their own.

fn load(vector: u32, id: u32) -> real {
    return vectors[place_in(vector, id)];
}

fn store(vector: u32, id: u32, value: real) {
    vectors[place_in(vector, id)] = value;
}

fn rhs_at(id: u32) -> real {
    return load(RHS, id);
}

// Gives a point its right-hand side. The first pass from zero reads no neighbour, so it is run here if it is the dispatch's
// second step.
fn receive(level: Level, id: u32, rhs: real) {
    store(RHS, id, rhs);
    let step = program[p.program.y - 1u];
    let points = points_of(step, level);
    if p.program.y == p.program.x + 2u && points.x <= id && id < points.y {
        var diagonal = row_sum_of(id);
        let links = links_of(id);
        for (var entry = links.x; entry < links.y; entry++) {
            let link = link_at(id, entry);
            diagonal += link.weight * select(real(1.0), p.same_colour_weight, have_same_colour(level, id, link.to));
        }
        store(1u - step.old, id, relaxed(step, Row(0.0, rhs, diagonal)));
    }
}

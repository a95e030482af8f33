// A whole leg of a 2D level in one pass, for software adapters, where every load and barrier is dear.
//
// A thread walks down a strip of WIDTH places, two planes a step, and keeps the last DEPTH planes in
// private memory. Each colour follows a plane behind the one before. Threads never talk, so strips
// overlap by a place across and by HALO planes along. The result goes to another array.

const HALO = PASSES + 2u * u32(DOWN);

// By plane, place and colour.
var<private> values: array<array<array<quad, 2>, WIDTH>, DEPTH>;
var<private> sources: array<array<array<quad, 2>, WIDTH>, DEPTH>;
// Going down, a coarse row that lacks its last fine one. Going up, the coarse row read last.
var<private> carried: array<Halves, WIDTH>;
var<private> is_owned: bool;

fn shift(plane: u32) {
    values[plane] = values[min(plane + 2u, DEPTH - 1u)];
    sources[plane] = sources[min(plane + 2u, DEPTH - 1u)];
}

fn load(plane: u32, colour: u32) {
    for (var place = 0u; place < WIDTH; place++) {
        let slot = site_of(plane, place, colour).slot;
        sources[plane][place][colour] = rhs[slot];
        values[plane][place][colour] = quad(0.0);
        if !FROM_ZERO {
            values[plane][place][colour] = select(quad(0.0), x[slot], is_present(plane, place));
        }
    }
}

fn add(plane: u32, place: u32, colour: u32, change: quad) {
    values[plane][place][colour] = at_unknowns(weights(site_of(plane, place, colour)), values[plane][place][colour] + change);
}

fn prolong() {
    let weight = upper_weight(vec4((origin.x + DEPTH - 2u) / 2u), 0u);
    for (var place = 0u; place < WIDTH; place++) {
        let lower = carried[place];
        let upper = coarse_plane(DEPTH, place);
        add(DEPTH - 2u, place, 0u, lower.even);
        add(DEPTH - 2u, place, 1u, lower.odd);
        add(DEPTH - 1u, place, 1u, weight * lower.even + 0.5 * upper.even);
        add(DEPTH - 1u, place, 0u, weight * lower.odd + 0.5 * upper.odd);
        carried[place] = upper;
    }
}

fn residual_of(w: Weights, plane: u32, place: u32, colour: u32) -> quad {
    let other = 1u - colour;
    let parity = (plane + colour) & 1u;
    let edge = select(values[plane][max(place, 1u) - 1u][other].w, values[plane][min(place + 1u, WIDTH - 1u)][other].x, parity == 1u);
    var around = star_along(parity, values[plane][place][other], edge);
    around.below = values[plane - 1u][place][other];
    around.above = values[plane + 1u][place][other];
    return sources[plane][place][colour] - product(w, values[plane][place][colour], around);
}

fn relax(plane: u32, colour: u32) {
    for (var place = 0u; place < WIDTH; place++) {
        let w = weights(site_of(plane, place, colour));
        values[plane][place][colour] = relaxed(w, values[plane][place][colour], residual_of(w, plane, place, colour));
    }
}

fn store(plane: u32) {
    for (var place = 0u; place < WIDTH; place++) {
        if place - 1u < WIDTH - 2u && is_owned && is_present(plane, place) {
            output[site_of(plane, place, 0u).slot] = values[plane][place][0];
            output[site_of(plane, place, 1u).slot] = values[plane][place][1];
        }
    }
}

fn masked_residual(plane: u32, place: u32, parity: u32) -> quad {
    let colour = (plane + parity) & 1u;
    let w = weights(site_of(plane, place, colour));
    return at_unknowns(w, residual_of(w, plane, place, colour));
}

fn restricted_row(plane: u32) -> array<quad, WIDTH> {
    var row: array<quad, WIDTH>;
    var from_left = real(0.0);
    for (var place = 0u; place < WIDTH; place++) {
        let fine = Halves(masked_residual(plane, place, 0u), masked_residual(plane, place, 1u));
        row[place] = gathered_row(fine, origin.y + place) + quad(from_left, 0.0, 0.0, 0.0);
        from_left = 0.5 * fine.odd.w;
    }
    return row;
}

fn restrict_residual(first: u32) {
    let between = restricted_row(1u);
    let next = restricted_row(2u);
    let j = origin.x / 2u;
    for (var place = 0u; place < WIDTH; place++) {
        if place - 1u < WIDTH - 2u && origin.x - first < p.span {
            store_coarse(j, origin.y + place, carried[place].even + upper_weight(vec4(j), 0u) * between[place]);
        }
        carried[place].even = next[place] + 0.5 * between[place];
    }
}

fn step(first: u32) {
    for (var plane = 0u; plane < DEPTH; plane++) {
        shift(plane);
    }
    load(DEPTH - 2u, 0u);
    load(DEPTH - 2u, 1u);
    load(DEPTH - 1u, 0u);
    load(DEPTH - 1u, 1u);
    if !DOWN {
        prolong();
    }
    for (var stage = 0u; stage < PASSES; stage++) {
        relax(DEPTH - 3u - stage, (stage + u32(REVERSED)) & 1u);
        relax(DEPTH - 2u - stage, (stage + u32(REVERSED)) & 1u);
    }
    is_owned = origin.x + 2u - first < p.span;
    store(2u);
    store(3u);
    if DOWN {
        restrict_residual(first);
    }
}

fn visit(thread: u32) {
    let first = thread / p.strips * p.span;
    // Going up, one more step fetches the first coarse row.
    let lead = HALO + DEPTH - 2u + 2u * u32(!DOWN);
    origin = vec2(first - lead, thread % p.strips * (WIDTH - 2u) - 1u);
    for (var done = 0u; done < lead + p.span; done += 2u) {
        step(first);
        origin.x += 2u;
    }
}

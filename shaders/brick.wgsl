// `smooth.wgsl` and `residual.wgsl` for software adapters, where every load is dear: a thread takes
// one COLOUR of a brick of DEPTH planes, ROWS rows and WIDTH places, and reads each neighbour once.

// The other colour, with one more plane and row each way. What no point reads is never loaded.
var<private> others: array<array<array<quad, WIDTH>, ROWS + 2u>, DEPTH + 2u>;
// The brick's first plane, row and place. The first two are even.
var<private> origin: vec3<u32>;

fn site_of(inner: vec3<u32>, colour: u32) -> Site {
    return site_at(origin + inner, (inner.x + inner.y + colour) & 1u);
}

fn load(at: vec3<u32>) {
    others[at.x][at.y][at.z] = x[site_of(at - vec3(1u, 1u, 0u), 1u - COLOUR).slot];
}

fn star_of(inner: vec3<u32>, parity: u32) -> Star {
    let at = inner + vec3(1u, 1u, 0u);
    let beside = inner.z + 2u * parity - 1u;
    var edge = others[at.x][at.y][min(beside, WIDTH - 1u)][3u - 3u * parity];
    if beside >= WIDTH {
        edge = x[site_of(vec3(inner.xy, beside), 1u - COLOUR).slot][3u - 3u * parity];
    }
    var star = star_along(parity, others[at.x][at.y][at.z], edge);
    star.below = others[at.x - 1u][at.y][at.z];
    star.above = others[at.x + 1u][at.y][at.z];
    star.before = others[at.x][at.y - 1u][at.z];
    star.after = others[at.x][at.y + 1u][at.z];
    return star;
}

fn evaluate(inner: vec3<u32>) {
    let site = site_of(inner, COLOUR);
    let w = weights(site);
    let own = x[site.slot];
    let image = product(w, own, star_of(inner, site.parity));
    if all(origin + inner < p.shape.xyw) {
        if JACOBI {
            x[site.slot] = relaxed(w, own, rhs[site.slot] - image);
        } else if PRODUCT {
            output[site.slot] = at_unknowns(w, image);
        } else {
            output[site.slot] = at_unknowns(w, rhs[site.slot] - image);
        }
    }
}

fn place_in(rank: u32, rows: u32) -> vec3<u32> {
    return vec3(rank / WIDTH / rows, rank / WIDTH % rows, rank % WIDTH);
}

fn visit(thread: u32) {
    origin = index_of(thread, p.bricks.x, p.bricks.y) * vec3(DEPTH, ROWS, WIDTH);
    for (var rank = 0u; rank < WINDOW; rank++) {
        load(place_in(rank, ROWS + 2u));
    }
    for (var rank = 0u; rank < BRICK; rank++) {
        evaluate(place_in(rank, ROWS));
    }
}

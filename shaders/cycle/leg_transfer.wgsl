// The transfers inside `leg.wgsl`: bilinear interpolation and full weighting.

fn store(slot: u32, value: quad) {
    output[slot] = value;
}

// Returns the coarse correction, interpolated along an even fine plane.
fn coarse_plane(plane: u32, column_quad: u32) -> Halves {
    let j = (origin.x + plane) / 2u;
    let exists = j < p.coarse_shape.x && origin.y + column_quad < p.shape.w;
    let row = interpolated_row(select(0u, j, exists), 0u, select(0u, origin.y + column_quad, exists));
    return Halves(select(quad(0.0), row.even, exists), select(quad(0.0), row.odd, exists));
}

// Stores four columns of coarse plane j. `column_quad` counts from the level's start.
fn store_coarse(j: u32, column_quad: u32, sums: quad) {
    if j < p.coarse_shape.x && 4u * column_quad < p.coarse_shape.z {
        let start = 2u * row_slot(p.coarse_steps, j, 0u) + column_quad;
        coarse[start] = sums.xz;
        coarse[start + 2u * p.coarse_steps.z] = sums.yw;
    }
}

// A point that is no unknown has no weight in any row, and its first relaxation clears it.
fn add(plane: u32, colour: u32, change: quad) {
    values[plane][colour] += change;
}

// Adds the bilinear interpolant of the coarse correction to the block.
fn prolong() {
    var lower = coarse_plane(0u, 0u);
    for (var plane = 0u; plane < DEPTH; plane += 2u) {
        let upper = coarse_plane(plane + 2u, 0u);
        let weight = upper_weight(vec4((origin.x + plane) / 2u), 0u);
        add(plane, 0u, lower.even);
        add(plane, 1u, lower.odd);
        add(plane + 1u, 1u, weight * lower.even + 0.5 * upper.even);
        add(plane + 1u, 0u, weight * lower.odd + 0.5 * upper.odd);
        lower = upper;
    }
}

// Restricts the residual by full weighting, first along each plane and then across the planes.
fn restrict_residual() {
    var rows: array<quad, DEPTH>;
    var ends: array<real, DEPTH>;
    for (var plane = 0u; plane < DEPTH; plane++) {
        let fine = Halves(masked_residual(plane, plane & 1u), masked_residual(plane, 1u - (plane & 1u)));
        rows[plane] = gathered_row(fine, origin.y);
        ends[plane] = 0.5 * fine.odd.w;
    }
    for (var plane = 0u; plane < DEPTH; plane += 4u) {
        edges[plane / 4u][thread] = quad(ends[plane], ends[plane + 1u], ends[plane + 2u], ends[plane + 3u]);
    }
    last_planes[thread] = rows[DEPTH - 1u];
    workgroupBarrier();
    var below = last_planes[beside(-i32(SIDE))];
    below.x += edges[DEPTH / 4u - 1u][beside(-i32(SIDE) - 1)].w;
    for (var plane = 0u; plane < DEPTH; plane += 2u) {
        let from_left = edges[plane / 4u][beside(-1)];
        let own = rows[plane] + quad(from_left[plane % 4u], 0.0, 0.0, 0.0);
        let above = rows[plane + 1u] + quad(from_left[plane % 4u + 1u], 0.0, 0.0, 0.0);
        let j = (origin.x + plane) / 2u;
        let sum = own + 0.5 * below + upper_weight(vec4(j), 0u) * above;
        if is_owned(plane) {
            store_coarse(j, origin.y, sum);
        }
        below = above;
    }
}

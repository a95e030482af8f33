// A thread's block of a 2D level in a fused leg. Planes and places count from its origin.

// The block's first plane, which is even, and its first place. Outside the level they wrap round.
var<private> origin: vec2<u32>;

fn is_present(plane: u32, place: u32) -> bool {
    return origin.x + plane < p.shape.x && origin.y + place < p.shape.w;
}

fn site_of(plane: u32, place: u32, colour: u32) -> Site {
    var site = site_at(vec3(origin.x + plane, 0u, origin.y + place), (plane + colour) & 1u);
    site.slot = select(p.steps.x + p.steps.z, site.slot, is_present(plane, place));
    return site;
}

// The coarse level's values along an even plane.
fn coarse_plane(plane: u32, place: u32) -> Halves {
    let j = (origin.x + plane) / 2u;
    let exists = j < p.coarse_shape.x && origin.y + place < p.shape.w;
    let row = interpolated_row(select(0u, j, exists), 0u, select(0u, origin.y + place, exists));
    return Halves(select(quad(0.0), row.even, exists), select(quad(0.0), row.odd, exists));
}

// Stores four columns of coarse plane j. `place` counts from the level's start.
fn store_coarse(j: u32, place: u32, sums: quad) {
    if j < p.coarse_shape.x && 4u * place < p.coarse_shape.z {
        let start = 2u * row_slot(p.coarse_steps, j, 0u) + place;
        coarse[start] = sums.xz;
        coarse[start + 2u * p.coarse_steps.z] = sums.yw;
    }
}

// What g may read at a point. The kernel that includes this defines `constant` and `variable`, which make a `Value`.
//
// `numbers` holds the constants of g from p.literals on, each axis's volume factors from p.volume_factors on, each
// coordinate along its axis from p.coordinates on, and the named fields from p.named_fields on.

// A point's number within the block, and its index in the whole grid. The f64 arrays start with p.halo ghosts.
struct Place {
    point: u32,
    index: vec3<u32>,
}

fn place_of(point: u32) -> Place {
    return Place(point, index_of(point, p.shape.y, p.shape.z) + vec3(p.first_plane, 0u, 0u));
}

fn volume_of(at: Place) -> float64 {
    let factors = p.volume_factors.xyz + at.index;
    return f64_multiply(f64_multiply(numbers[factors.x], numbers[factors.y]), numbers[factors.z]);
}

fn literal(i: u32) -> Value {
    return constant(numbers[p.literals + i]);
}

// A coordinate that the grid lacks has a single value, along a fourth axis.
fn coordinate(at: Place, axis: u32) -> Value {
    return constant(numbers[p.coordinates[axis] + vec4(at.index, 0u)[p.coordinate_axes[axis]]]);
}

fn named_field(at: Place, i: u32) -> Value {
    return constant(numbers[p.named_fields + i * p.shape.x * p.shape.y * p.shape.z + at.point]);
}

fn unknown(at: Place) -> Value {
    return variable(u[p.halo + at.point]);
}

// Moves the reaction into the source, as `f − V·g(u)`, so that the linear kernels give the nonlinear residual and flows. It
// also makes u the base of the next FAS cycle.
//
// `numbers` holds the constants of g from p.literals on, each axis's volume factors from p.volume_factors on, each
// coordinate along its axis from p.coordinates on, and the named fields from p.named_fields on.

// A point's number within the block, and its index in the whole grid. The f64 arrays start with p.halo ghosts.
struct Place {
    point: u32,
    index: vec3<u32>,
}

fn literal(i: u32) -> Value {
    return numbers[p.literals + i];
}

// A coordinate that the grid lacks has a single value, along a fourth axis.
fn coordinate(at: Place, axis: u32) -> Value {
    return numbers[p.coordinates[axis] + vec4(at.index, 0u)[p.coordinate_axes[axis]]];
}

fn named_field(at: Place, i: u32) -> Value {
    return numbers[p.named_fields + i * p.threads + at.point];
}

fn unknown(at: Place) -> Value {
    return u[p.halo + at.point];
}

fn visit(point: u32) {
    let within = index_of(point, p.shape.y, p.shape.z);
    let slot = point_slot(p.steps, within);
    let index = within + vec3(p.first_plane, 0u, 0u);
    var net = given[p.halo + point];
    base[slot] = narrow(u[p.halo + point]);
    // Only the unknowns have a volume in `points`.
    if points[slot] != 0.0 {
        let factors = p.volume_factors.xyz + index;
        let volume = f64_multiply(f64_multiply(numbers[factors.x], numbers[factors.y]), numbers[factors.z]);
        net = f64_subtract(net, f64_multiply(volume, reaction(Place(point, index))));
    }
    source[p.halo + point] = net;
}

// Moves the reaction into the source, as `f − V·g(u)`, so that the linear kernels give the nonlinear residual and flows. It
// also makes u the base of the next FAS cycle.
//
// `numbers` holds the constants of g from p.literals on, each axis's volume factors from p.volume_factors on, each
// coordinate along its axis from p.coordinates on, and the named fields from p.named_fields on.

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
    return u[at.point];
}

fn visit(point: u32) {
    let index = index_of(point, p.shape.y, p.shape.z);
    let slot = point_slot(p.steps, index);
    var net = given[point];
    base[slot] = narrow(u[point]);
    // Only the unknowns have a volume in `points`.
    if points[slot] != 0.0 {
        let factors = p.volume_factors.xyz + index;
        let volume = f64_multiply(f64_multiply(numbers[factors.x], numbers[factors.y]), numbers[factors.z]);
        net = f64_subtract(net, f64_multiply(volume, reaction(Place(point, index))));
    }
    source[point] = net;
}

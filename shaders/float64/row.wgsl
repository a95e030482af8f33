// One row of the finest level's equation in f64. The arrays hold the points in their natural order, after p.halo
// ghosts. Either `float64/uniform.wgsl` or `float64/varying.wgsl` defines `add_axis`, `row_of` and `volume_at`.

// The row of A u is `row_sum·u + outflow`, where `outflow` is Σ weight·(u − neighbour). With TERMS it is Σ weight·(|u|
// + |neighbour|) instead.
struct Row {
    is_unknown: bool,
    row_sum: float64,
    outflow: float64,
}

// With SEAMS_APART the flows across the sides are summed here instead. The jump's term in the source nearly cancels them, and
// their rounding would drown the weak links.
var<private> across_seams: float64;

fn offset_of(index: vec3<u32>) -> u32 {
    return p.halo + (index.x * p.shape.y + index.y) * p.shape.z + index.z;
}

// The offsets of a point's two neighbours along an axis. Without ghosts they wrap round, and only a
// periodic axis gives that a weight.
fn neighbours_along(axis: u32, index: vec3<u32>) -> vec2<u32> {
    let stride = vec3(p.shape.y * p.shape.z, p.shape.z, 1u)[axis];
    let period = select(p.shape[axis] * stride, 0u, axis == 0u && p.halo > 0u);
    let wraps = vec2(select(0u, period, index[axis] == 0u), select(0u, 0u - period, index[axis] + 1u == p.shape[axis]));
    return offset_of(index) + vec2(0u - stride, stride) + wraps;
}

// Adds each axis in turn. A loop of unknown length is compiled only once, which saves some
// drivers minutes where f64 is emulated.
fn with_all_axes(first: Row, index: vec3<u32>) -> Row {
    var row = first;
    for (var turn = 0u; turn < p.axis_count; turn++) {
        row = add_axis(row, p.axes[turn], index);
    }
    return row;
}

fn difference(own: float64, other: float64) -> float64 {
    if TERMS {
        return f64_add(f64_abs(own), f64_abs(other));
    }
    return f64_subtract(own, other);
}

// The point's share of a cell along each axis: a half on the sides of a vertex grid, and otherwise one.
fn widths_at(index: vec3<u32>) -> vec3<f32> {
    let is_first = (index == vec3(0u)) & (p.halved_first.xyz != vec3(0u));
    let is_last = (index + 1u == p.shape.xyz) & (p.halved_last.xyz != vec3(0u));
    return select(vec3(1.0), vec3(0.5), is_first | is_last);
}

// Each thread of the reduction takes two neighbouring points, for which the kernel defines `at_point`.
fn term(thread: u32) -> quad {
    let first = index_of(thread, p.shape.y, (p.shape.z + 1u) / 2u) * vec3(1u, 1u, 2u);
    var result = quad(0.0);
    for (var column = first.z; column < min(first.z + 2u, p.shape.z); column++) {
        result = merged(result, at_point(vec3(first.xy, column)));
    }
    return result;
}

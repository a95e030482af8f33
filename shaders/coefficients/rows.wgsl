// Gives each unknown its row sum, and what the sides, the fixed points and periodic jumps add to its source. With HAS_C,
// `exact` comes with c in it. The reduction counts the points whose k or c is out of range, and finds the extremes of k.
//
// `sides` has four values for each outermost point of a side, from p.lower_sides[axis] and p.upper_sides[axis] on. They
// are the two parts of its resistance, alpha and the value (see `System::side_laws`).

// The range of k. A value is judged by its bits, because a GPU need not compare NaN as IEEE 754 says.
const LEAST = 1e-18f;
const GREATEST = 1e18f;

fn lies_within(value: float64, least: f32, greatest: f32) -> bool {
    let bits = bitcast<u32>(f32(narrow(value)));
    return (bits >= bitcast<u32>(least) && bits <= bitcast<u32>(greatest)) || (least == 0.0 && f64_is_zero(value));
}

fn side_entry(index: vec3<u32>, axis: u32, end: u32) -> u32 {
    let is_normal = vec3(0u, 1u, 2u) == vec3(axis);
    let on_side = select(index, vec3(0u), is_normal);
    let shape = select(p.shape.xyz, vec3(1u), is_normal);
    return select(p.lower_sides[axis], p.upper_sides[axis], end == 1u) + 4u * ((on_side.x * shape.y + on_side.y) * shape.z + on_side.z);
}

fn term(point: u32) -> quad {
    let index = index_of(point, p.shape.y, p.shape.z);
    var c = p.c;
    if HAS_C {
        c = exact[point];
    }
    var row_sum = f64_multiply(c, volumes[point]);
    var inflow = float64();
    for (var side = 0u; side < p.side_count; side++) {
        let axis = p.axes[side / 2u];
        let end = side % 2u;
        let other = neighbour(index, axis, end);
        let crosses = is_outermost(index, axis, end);
        if !has_neighbour(index, axis, end) {
            let entry = side_entry(index, axis, end);
            let resistance = f64_add(sides[entry], f64_multiply(sides[entry + 1u], k[point]));
            if !f64_is_zero(resistance) {
                let gain = f64_multiply(k[point], reciprocal(resistance));
                row_sum = f64_add(row_sum, f64_multiply(gain, sides[entry + 2u]));
                inflow = f64_add(inflow, f64_multiply(gain, sides[entry + 3u]));
            }
        } else if crosses || f64_is_zero(volumes[other]) {
            let weight = face_weight(index, axis, other);
            var beyond = float64();
            if f64_is_zero(volumes[other]) {
                row_sum = f64_add(row_sum, weight);
                beyond = boundary_terms[other];
            }
            if crosses {
                let jump = select(select(p.jump0, p.jump1, axis == 1u), p.jump2, axis == 2u);
                beyond = select(f64_subtract(beyond, jump), f64_add(beyond, jump), end == 1u);
            }
            inflow = f64_add(inflow, f64_multiply(weight, beyond));
        }
    }
    if f64_is_zero(volumes[point]) {
        row_sum = float64();
    } else {
        boundary_terms[point] = inflow;
    }
    keep(index, row_sum);
    let is_sound = lies_within(k[point], LEAST, GREATEST) && lies_within(c, 0.0, GREATEST * GREATEST);
    return quad(select(real(1.0), real(0.0), is_sound), 0.0, narrow(k[point]), 1.0 / max(narrow(k[point]), real(LEAST)));
}

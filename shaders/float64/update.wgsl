// The update of the defect correction, `u += p.factor·step` in f64, for two neighbouring points per thread. The
// reduction finds the largest |step|.

fn term(thread: u32) -> quad {
    let first = index_of(thread, p.shape.y, (p.shape.z + 1u) / 2u) * vec3(1u, 1u, 2u);
    var largest = real(0.0);
    for (var column = first.z; column < min(first.z + 2u, p.shape.z); column++) {
        let offset = p.halo + (first.x * p.shape.y + first.y) * p.shape.z + column;
        let change = step[point_slot(p.steps, vec3(first.xy, column))];
        u[offset] = f64_add(u[offset], f64_multiply(p.factor, f64_of(change)));
        largest = max(largest, abs(change));
    }
    return quad(0.0, 0.0, largest, 0.0);
}

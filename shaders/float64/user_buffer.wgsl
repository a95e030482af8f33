// Copies a field between a user buffer and a block's f64 array. It reads the SOURCE, writes the ANSWER, or with neither
// flag reads the initial guess. Either `user_f32.wgsl` or `user_f64.wgsl` defines `fetch` and `store`.
//
// `volumes` is zero where there is no unknown. There `boundary_terms` holds the value of u, and elsewhere what the
// boundary conditions add to the source.

fn visit(point: u32) {
    let offset = p.first_point + point;
    let line = offset / p.shape.z;
    let at = line / p.shape.y * p.strides.x + line % p.shape.y * p.strides.y + offset % p.shape.z * p.strides.z;
    let volume = volumes[point];
    if ANSWER && f64_is_zero(volume) {
        store(at, boundary_terms[point]);
    } else if ANSWER {
        store(at, values[p.halo + point]);
    } else if f64_is_zero(volume) {
        values[p.halo + point] = float64();
    } else if SOURCE {
        values[p.halo + point] = f64_add(f64_multiply(fetch(at), volume), boundary_terms[point]);
    } else {
        values[p.halo + point] = fetch(at);
    }
}

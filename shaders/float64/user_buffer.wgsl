// Copies a field between a user buffer and a block's f64 array. It reads the SOURCE, writes the ANSWER, or with neither
// flag reads the initial guess. Either `user_f32.wgsl` or `user_f64.wgsl` defines `fetch` and `store`.
//
// `volumes` is zero where there is no unknown. There `boundary_terms` holds the value of u, and elsewhere what the
// boundary conditions add to the source.

fn visit(point: u32) {
    let index = index_of(point, p.shape.y, p.shape.z);
    let entry = entry_of(point);
    let volume = volumes[select(entry, point, p.is_dense != 0u)];
    if ANSWER && f64_is_zero(volume) {
        store(index, boundary_terms[entry]);
    } else if ANSWER {
        store(index, values[p.halo + point]);
    } else if f64_is_zero(volume) {
        values[p.halo + point] = float64();
    } else if SOURCE {
        values[p.halo + point] = f64_add(f64_multiply(fetch(index), volume), boundary_terms[entry]);
    } else {
        values[p.halo + point] = fetch(index);
    }
}

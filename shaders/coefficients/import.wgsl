// Copies some planes of a user buffer into an f64 array. Either `user_f32.wgsl` or `user_f64.wgsl` defines `fetch`.

fn visit(point: u32) {
    values[point] = fetch(index_of(point, p.shape.y, p.shape.z));
}

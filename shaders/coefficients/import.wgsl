// Copies k or c from a user buffer into an f64 array. Either `user_f32.wgsl` or `user_f64.wgsl` defines `fetch`.

fn visit(point: u32) {
    values[point] = fetch(dot(index_of(point, p.shape.y, p.shape.z), p.strides.xyz));
}

// Reads and writes a user buffer of f64 values. The fourth of p.strides is the offset of the first point.

fn fetch(index: vec3<u32>) -> float64 { return user_buffer[dot(vec4(index, 1u), p.strides)]; }
fn store(index: vec3<u32>, value: float64) { user_buffer[dot(vec4(index, 1u), p.strides)] = value; }

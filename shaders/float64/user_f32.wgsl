// Reads and writes a user buffer of f32 values, for `user_buffer.wgsl`.

fn fetch(at: u32) -> float64 { return f64_of(real(user_buffer[at])); }
fn store(at: u32, value: float64) { user_buffer[at] = f32(narrow(value)); }

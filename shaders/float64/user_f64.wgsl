// Reads and writes a user buffer of f64 values, for `user_buffer.wgsl`.

fn fetch(at: u32) -> float64 { return user_buffer[at]; }
fn store(at: u32, value: float64) { user_buffer[at] = value; }

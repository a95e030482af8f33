// Makes the new direction of conjugate gradients from the cycle's correction z, and replaces z with the step along it.

fn visit(thread: u32) {
    var value = z[thread];
    if results[SCALARS].x != 0.0 {
        value += results[SCALARS].x * direction[thread];
    }
    direction[thread] = value;
    z[thread] = results[SCALARS].y * value;
}

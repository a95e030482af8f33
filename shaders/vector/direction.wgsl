// Makes the new direction of conjugate gradients from the cycle's correction z, and replaces z with the step along it.

fn visit(thread: u32) {
    var value = z[thread];
    if scalars[0].x != 0.0 {
        value += scalars[0].x * direction[thread];
    }
    direction[thread] = value;
    z[thread] = scalars[0].y * value;
}

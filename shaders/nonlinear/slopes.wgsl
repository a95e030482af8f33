// What g adds to the row sums of the Jacobian, V·g′(u), scaled like the operator.

// This leaves room for the sums over a coarse cell.
const STEEPEST = 1e20;

fn constant(a: float64) -> Value { return Dual(f32(narrow(a)), 0.0); }
fn variable(a: float64) -> Value { return Dual(f32(narrow(a)), 1.0); }

fn visit(point: u32) {
    let at = place_of(point);
    // A slope that is not finite counts as zero, as it does on the host.
    let found = reaction(at).slope;
    let slope = select(found, 0.0, (bitcast<u32>(found) & 0x7f800000u) == 0x7f800000u);
    let scaled = narrow(f64_multiply(f64_multiply(volume_of(at), p.inverse_scale), f64_of(real(slope))));
    slopes[point_slot(p.steps, index_of(point, p.shape.y, p.shape.z))] = clamp(scaled, -STEEPEST, STEEPEST);
}

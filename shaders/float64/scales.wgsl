// Measures the scales for the stopping rule (see `Scales` in src/discrete/scales.rs). The two sums are the total flow
// and the last step's change to it. The two maxima are of |u − u[p.origin]| and of |u|. The first is at least half the
// range of u, and unlike a difference of two extremes in f32 it stays accurate when u has a large offset.
// With BALANCE the two sums are instead the net flow, with its sign, and the rounding error in that.

const FLOW_ROUNDING: real = 8.881784e-16;

fn scaled_size(value: float64, scale: float64) -> real {
    return min(abs(narrow(f64_multiply(value, scale))), 1e30);
}

fn at_point(index: vec3<u32>) -> quad {
    let row = row_of(index);
    if !row.is_unknown {
        return quad(0.0);
    }
    let own = u[offset_of(index)];
    let source = f[offset_of(index)];
    let net = clamp(narrow(f64_multiply(f64_subtract(source, f64_multiply(row.row_sum, own)), p.flow_scale)), -1e30, 1e30);
    let rounding = scaled_size(f64_multiply(source, f64_of(FLOW_ROUNDING)), p.flow_scale);
    if BALANCE {
        return quad(net, rounding, 0.0, 0.0);
    }
    return quad(
        max(abs(net) - rounding, 0.0),
        scaled_size(f64_multiply(row.row_sum, f64_of(step[point_slot(p.steps, index)])), p.step_scale),
        scaled_size(f64_subtract(own, u[p.origin]), p.value_scale),
        scaled_size(own, p.value_scale),
    );
}

// The residual of the defect correction. It is computed in f64, multiplied by p.scale, stored in the working precision
// and squared for its norm. With TERMS nothing is stored, and the norm is that of the magnitudes of the residual's
// terms, which determine its rounding error.
//
// Recorded cycles cannot choose the scale by the norm, so a second sum takes the squares of magnified values. In that, a
// residual that is too small for f32 still counts as something.

const F64_EPSILON: f32 = 2.220446e-16;

fn at_point(index: vec3<u32>) -> quad {
    across_seams = float64();
    let row = row_of(index);
    var source = f[offset_of(index)];
    if SEAMS_APART {
        source = f64_subtract(source, across_seams);
    }
    let own_term = f64_multiply(row.row_sum, u[offset_of(index)]);
    var sum = f64_subtract(f64_subtract(source, own_term), row.outflow);
    if TERMS {
        sum = f64_add(f64_add(f64_abs(f[offset_of(index)]), f64_abs(own_term)), row.outflow);
    }
    // As on the host, a residual below the rounding error of the point's own term counts as zero.
    let counts = row.is_unknown && (TERMS || !f64_is_smaller(sum, f64_scale(own_term, F64_EPSILON)));
    let value = select(real(0.0), narrow(f64_multiply(sum, p.scale)), counts);
    if !TERMS {
        output[point_slot(p.steps, index)] = value;
    }
    let density = value / volume_at(index);
    let magnified = select(real(0.0), clamp(abs(density), 1e-37, 1e-11) * p.magnification, counts && !f64_is_zero(sum));
    return quad(density * density, magnified * magnified, 0.0, 0.0);
}

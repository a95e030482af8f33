// Subtracts the mean over a box in which u is determined only up to a constant. With BY_VOLUME the mean is weighted by
// each point's volume, which makes a source compatible. Without it, a solution is given a mean of zero.

fn visit(offset: u32) {
    let volume = volumes[offset];
    if !f64_is_zero(volume) {
        var mean = f64_multiply(totals[0], p.inverse_volume);
        if BY_VOLUME {
            mean = f64_multiply(mean, volume);
        }
        values[p.halo + offset] = f64_subtract(values[p.halo + offset], mean);
    }
}

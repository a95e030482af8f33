// Subtracts the mean over each region in which u is determined only up to a constant. With BY_VOLUME the mean is weighted by
// each point's volume, which makes a source compatible. Without it, a solution is given a mean of zero.

fn visit(offset: u32) {
    var region = 0u;
    if p.whole == 0u {
        region = labels[offset];
    }
    if region < p.regions {
        var mean = f64_multiply(totals[region], inverse_volumes[region]);
        if BY_VOLUME {
            mean = f64_multiply(mean, volumes[entry_or_point(offset)]);
        }
        values[p.halo + offset] = f64_subtract(values[p.halo + offset], mean);
    }
}

// Spreads minus a total evenly over a closed box, as amounts (BY_VOLUME) or as densities.

fn visit(offset: u32) {
    let volume = volumes[offset];
    if volume != 0.0 {
        let mean = f64_multiply(totals[0], p.inverse_volume);
        values[p.halo + offset] = f64_subtract(values[p.halo + offset], f64_scale(mean, select(1.0, volume, BY_VOLUME)));
    }
}

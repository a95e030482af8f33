// Makes a constant-coefficient operator the Jacobian of a reaction, whose slopes add to its row sums.

fn with_slopes(row_sum: quad, site: Site) -> quad {
    return row_sum + slopes[site.slot];
}

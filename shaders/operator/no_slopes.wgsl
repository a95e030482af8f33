// Stands in for `slopes.wgsl` where the operator is no Jacobian.

fn with_slopes(row_sum: quad, site: Site) -> quad {
    return row_sum;
}

// An operator on equal cells that is kept as k at the points, which is zero at the fixed ones, and as its row sums.

fn weight_towards(index: vec3<u32>, axis: u32, end: u32) -> float64 {
    let own = k[point_at(index)];
    let other = k[point_at(neighbour(index, axis, end))];
    if !has_neighbour(index, axis, end) || f64_is_zero(own) || f64_is_zero(other) {
        return float64();
    }
    return face_weight(index, axis, harmonic_mean(own, other));
}

fn row_sum_at(point: u32) -> float64 {
    return row_sums[entry_or_point(point)];
}

// An operator whose weights are stored, laid out like u. Each axis's array holds the weights towards the upper neighbours,
// and from p.backward on the weights back from them.

fn weight_towards(index: vec3<u32>, axis: u32, end: u32) -> float64 {
    let at = select(neighbours_along(axis, index).x + p.backward, offset_of(index), end == 1u);
    switch axis {
        case 0u: { return faces0[at]; }
        case 1u: { return faces1[at]; }
        default: { return faces2[at]; }
    }
}

fn row_sum_at(offset: u32) -> float64 {
    return row_sums[offset];
}

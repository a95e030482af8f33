// Gives the finest level its row sums, and each point's weights towards its upper neighbours, from `material.wgsl`.

fn visit(point: u32) {
    let index = index_of(point, p.shape.y, p.shape.z);
    let slot = point_slot(p.steps, index);
    for (var turn = 0u; turn < p.axis_count; turn++) {
        let weight = narrow(f64_multiply(weight_towards(index, p.axes[turn], 1u), p.inverse_scale));
        switch p.axes[turn] {
            case 0u: { faces0[slot] = weight; }
            case 1u: { faces1[slot] = weight; }
            default: { faces2[slot] = weight; }
        }
    }
    packed[slot] = narrow(f64_multiply(row_sum_at(point), p.inverse_scale));
}

// The finest level as a graph. Each point has six links, of which those beyond a side or along an absent axis have no weight.

fn index_at(id: u32) -> vec3<u32> {
    return index_of(id, p.shape.y, p.shape.z);
}

fn links_of(id: u32) -> vec2<u32> {
    return vec2(0u, 6u);
}

fn link_at(id: u32, side: u32) -> Link {
    let axis = side / 2u;
    if p.shape[axis] == 1u {
        return Link(id, 0.0);
    }
    let index = index_at(id);
    let is_upper = side % 2u == 1u;
    let above = select(index + 1u, vec3(0u), index + 1u == p.shape.xyz);
    let below = select(index, p.shape.xyz, index == vec3(0u)) - 1u;
    let other = select(index, select(below, above, is_upper), vec3(0u, 1u, 2u) == vec3(axis));
    let to = (other.x * p.shape.y + other.y) * p.shape.z + other.z;
    let face = point_slot(p.steps, select(other, index, is_upper));
    switch axis {
        case 0u: { return Link(to, faces0[face]); }
        case 1u: { return Link(to, faces1[face]); }
        default: { return Link(to, faces2[face]); }
    }
}

fn row_sum_of(id: u32) -> real {
    return row_sums[point_slot(p.steps, index_at(id))];
}

fn cell_of(id: u32) -> vec3<u32> {
    return 2u * index_at(id) + 1u;
}

// The variable-coefficient operator. Each axis's array holds the weights towards the upper neighbours. The weights in
// the opposite direction start at p.backward, which is zero without convection because the two are then equal.

// The weights of some points across the damped ends of an axis (see `Varying` in src/multigrid/operator.rs).
fn across_seam(axis: u32, indices: vec4<u32>, down: quad, up: quad) -> quad {
    let first = select(quad(0.0), down, vec4(p.damped_first[axis] != 0u) & (indices == vec4(0u)));
    return first + select(quad(0.0), up, vec4(p.damped_last[axis] != 0u) & (indices + 1u == vec4(p.shape[axis])));
}

fn weights(site: Site) -> Weights {
    var toward: Star;
    let back = site.slot + p.backward;
    if PLANES {
        toward.below = faces0[back - p.steps.x];
        toward.above = faces0[site.slot];
    }
    if IS_3D {
        toward.before = faces1[back - p.steps.y];
        toward.after = faces1[site.slot];
    }
    if site.parity == 0u {
        toward.left = quad(faces2[back + p.steps.z - 1u].w, faces2[back + p.steps.z].xyz);
    } else {
        toward.left = faces2[back - p.steps.z];
    }
    toward.right = faces2[site.slot];
    var w = weights_from(toward, row_sums[site.slot], is_inside(site));
    if IS_DAMPED {
        let of_row = across_seam(0u, vec4(site.plane), toward.below, toward.above) + across_seam(1u, vec4(site.row), toward.before, toward.after);
        w.diagonal += at_unknowns(w, p.damping * (of_row + across_seam(2u, columns_of(site), toward.left, toward.right)));
    }
    return w;
}

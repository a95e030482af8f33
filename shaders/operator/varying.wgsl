// The variable-coefficient operator. Each axis's array holds the weights towards the upper neighbours. The weights in
// the opposite direction start at p.backward, which is zero without convection because the two are then equal.

// See `SEAM_DAMPING` in src/multigrid/operator.rs.
fn is_on_seam(axis: u32, indices: vec4<u32>) -> vec4<bool> {
    return (vec4(p.damped_first[axis] != 0u) & (indices == vec4(0u))) | (vec4(p.damped_last[axis] != 0u) & (indices + 1u == vec4(p.shape[axis])));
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
        let is_damped = is_on_seam(0u, vec4(site.plane)) | is_on_seam(1u, vec4(site.row)) | is_on_seam(2u, columns_of(site));
        w.diagonal = select(w.diagonal, p.damping * w.diagonal, is_damped);
    }
    return w;
}

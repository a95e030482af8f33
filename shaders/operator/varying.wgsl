// The variable-coefficient operator. Each axis's array holds the weights towards the upper neighbours. The weights in
// the opposite direction start at p.backward, which is zero without convection because the two are then equal.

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
    return weights_from(toward, row_sums[site.slot], is_inside(site));
}

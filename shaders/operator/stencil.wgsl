// The 3-, 5- or 7-point stencil in difference form, `A x = row_sum·x + Σ weight·(x − neighbour)`, for four points at a
// time. Either `uniform.wgsl` or `varying.wgsl` supplies `weights(site)`.

// One value for each neighbour: in the adjacent planes, in the adjacent rows, and in the adjacent columns.
struct Star {
    below: quad,
    above: quad,
    before: quad,
    after: quad,
    left: quad,
    right: quad,
}

// The diagonal is zero where there is no unknown.
struct Weights {
    toward: Star,
    row_sum: quad,
    diagonal: quad,
}

fn weights_from(toward: Star, row_sum: quad, inside: vec4<bool>) -> Weights {
    let sum = row_sum + (toward.below + toward.above) + (toward.before + toward.after) + (toward.left + toward.right);
    return Weights(toward, row_sum, select(quad(0.0), sum, inside));
}

// Returns the neighbours within a row. `other` is the quad of the other parity, which holds all of them but one, and
// `edge` is that one.
fn star_along(parity: u32, other: quad, edge: real) -> Star {
    var star: Star;
    star.left = select(quad(edge, other.xyz), other, parity == 1u);
    star.right = select(other, quad(other.yzw, edge), parity == 1u);
    return star;
}

fn neighbours(site: Site) -> Star {
    let other = site.slot + p.steps.z - 2u * site.parity * p.steps.z;
    var star = star_along(site.parity, x[other], x[other + 2u * site.parity - 1u][3u - 3u * site.parity]);
    if PLANES {
        star.below = x[site.slot - p.steps.x];
        star.above = x[site.slot + p.steps.x];
    }
    if IS_3D {
        star.before = x[site.slot - p.steps.y];
        star.after = x[site.slot + p.steps.y];
    }
    return star;
}

// Returns A·x.
fn product(w: Weights, own: quad, around: Star) -> quad {
    var sum = w.row_sum * own + (w.toward.left * (own - around.left) + w.toward.right * (own - around.right));
    if PLANES {
        sum += w.toward.below * (own - around.below) + w.toward.above * (own - around.above);
    }
    if IS_3D {
        sum += w.toward.before * (own - around.before) + w.toward.after * (own - around.after);
    }
    return sum;
}

// Sets the values to zero at the points that are not unknowns.
fn at_unknowns(w: Weights, values: quad) -> quad {
    return select(quad(0.0), values, w.diagonal != quad(0.0));
}

// Returns `own + p.factor·residual / diagonal`, the update of both Jacobi and Gauss-Seidel relaxation.
fn relaxed(w: Weights, own: quad, residual: quad) -> quad {
    return at_unknowns(w, own + p.factor * residual / select(w.diagonal, quad(1.0), w.diagonal == quad(0.0)));
}

// The kernels that apply the operator of a structured level. One flag selects the output: RESIDUAL gives `rhs − A x`,
// PRODUCT gives `A x`, DIAGONAL gives the diagonal D, and JACOBI gives `x + p.factor·(rhs − A x) / D`.

fn evaluate(site: Site) -> quad {
    let w = weights(site);
    if DIAGONAL {
        return w.diagonal;
    }
    let own = x[site.slot];
    let image = product(w, own, neighbours(site));
    if PRODUCT {
        return at_unknowns(w, image);
    } else if JACOBI {
        return relaxed(w, own, rhs[site.slot] - image);
    }
    return at_unknowns(w, rhs[site.slot] - image);
}

fn visit(thread: u32) {
    let index = own_index(thread);
    let even = site_at(index, 0u);
    let odd = site_at(index, 1u);
    let values = array(evaluate(even), evaluate(odd));
    output[even.slot] = values[0];
    output[odd.slot] = values[1];
}

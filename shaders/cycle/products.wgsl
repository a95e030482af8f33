// The first round of the inner products of conjugate gradients: xᵀrhs, xᵀA x, directionᵀrhs and directionᵀA x.

fn products(site: Site) -> quad {
    let w = weights(site);
    let counts = is_owned(site) & (w.diagonal != quad(0.0));
    let own = x[site.slot];
    let image = select(quad(0.0), product(w, own, neighbours(site)), counts);
    let residual = select(quad(0.0), rhs[site.slot], counts);
    let old = direction[site.slot];
    return quad(dot(own, residual), dot(own, image), dot(old, residual), dot(old, image));
}

fn term(thread: u32) -> quad {
    let index = own_index(thread);
    return products(site_at(index, 0u)) + products(site_at(index, 1u));
}

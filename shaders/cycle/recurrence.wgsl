// Updates the residual by the recurrence `rhs −= p.factor·A x` in the working precision, and squares it for its norm as
// `float64/residual.wgsl` does. The points on the sides of a vertex grid have half a cell along each such axis.

fn is_halved(axis: u32, indices: vec4<u32>) -> vec4<bool> {
    return (vec4(p.halved_first[axis] != 0u) & (indices == vec4(0u))) | (vec4(p.halved_last[axis] != 0u) & (indices + 1u == vec4(p.shape[axis])));
}

fn squares_at(site: Site) -> real {
    let w = weights(site);
    let residual = at_unknowns(w, rhs[site.slot] - p.factor * product(w, x[site.slot], neighbours(site)));
    rhs[site.slot] = residual;
    var density = select(residual, 2.0 * residual, is_halved(0u, vec4(site.plane)));
    density = select(density, 2.0 * density, is_halved(1u, vec4(site.row)));
    density = select(density, 2.0 * density, is_halved(2u, columns_of(site)));
    return dot(density, density);
}

fn term(thread: u32) -> quad {
    let index = own_index(thread);
    return quad(squares_at(site_at(index, 0u)) + squares_at(site_at(index, 1u)), 0.0, 0.0, 0.0);
}

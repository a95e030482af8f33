// The first round of the inner product of `a` and `b`. It counts the points from p.first up to p.end,
// which leaves out ghosts, padding and the points of other ranks.

fn products(site: Site) -> quad {
    let row = vec2(site.plane, site.row);
    let length = select(0u, p.end.z - p.first.z, all(row - p.first.xy < p.end.xy - p.first.xy));
    // An index below the first wraps round to a huge one.
    return select(quad(0.0), a[site.slot] * b[site.slot], columns_of(site) - p.first.z < vec4(length));
}

fn term(thread: u32) -> quad {
    let index = own_index(thread);
    let sum = products(site_at(index, 0u)) + products(site_at(index, 1u));
    return quad((sum.x + sum.y) + (sum.z + sum.w), 0.0, 0.0, 0.0);
}

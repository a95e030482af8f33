// The first round of the inner product of `a` and `b`.

fn products(site: Site) -> quad {
    return select(quad(0.0), a[site.slot] * b[site.slot], is_owned(site));
}

fn term(thread: u32) -> quad {
    let index = own_index(thread);
    let sum = products(site_at(index, 0u)) + products(site_at(index, 1u));
    return quad((sum.x + sum.y) + (sum.z + sum.w), 0.0, 0.0, 0.0);
}

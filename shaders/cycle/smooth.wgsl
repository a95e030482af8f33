// One colour of a red-black Gauss-Seidel sweep, in place: `x += p.factor·(rhs − A x) / diagonal`. Each colour fills
// whole quads, so no thread is spent on the other one. FROM_ZERO starts from x = 0, and clears the other colour.

fn visit(thread: u32) {
    let index = own_index(thread);
    let site = site_at(index, (p.colour + index.x + index.y) & 1u);
    let w = weights(site);
    if FROM_ZERO {
        x[site.slot] = relaxed(w, quad(0.0), rhs[site.slot]);
        x[site_at(index, 1u - site.parity).slot] = quad(0.0);
    } else {
        let own = x[site.slot];
        x[site.slot] = relaxed(w, own, rhs[site.slot] - product(w, own, neighbours(site)));
    }
}

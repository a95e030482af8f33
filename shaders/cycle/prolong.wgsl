// Prolongation: adds the interpolated coarse correction to x. A thread writes eight fine columns.

fn visit(thread: u32) {
    let index = own_index(thread);
    let sum = prolonged(index);
    let even = site_at(index, 0u);
    let odd = site_at(index, 1u);
    x[even.slot] = at_unknowns(weights(even), x[even.slot] + sum.even);
    x[odd.slot] = at_unknowns(weights(odd), x[odd.slot] + sum.odd);
}

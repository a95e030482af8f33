// Gives each unknown its row sum, from c and from the leaks that `axis.wgsl` has left. The reduction counts the points whose c
// is out of range, and carries the number of the operator's form to the host.

fn term(point: u32) -> quad {
    let index = index_of(point, p.shape.y, p.shape.z);
    let entry = entry_of(point);
    let c = fetch(index);
    var row_sum = float64();
    if !f64_is_zero(volumes[entry]) {
        row_sum = f64_add(f64_multiply(c, volumes[entry]), boundary_terms[p.leaks + entry]);
    }
    if p.is_dense != 0u || entry != 0u {
        exact[select(entry, point, p.is_dense != 0u)] = row_sum;
    }
    packed[point_slot(p.steps, index)] = narrow(f64_multiply(row_sum, p.inverse_scale));
    let is_sound = f64_is_zero(c) || lies_within(c, 0.0, GREATEST * GREATEST);
    return quad(select(real(1.0), real(0.0), is_sound), select(real(0.0), p.form, point == 0u), 0.0, 0.0);
}

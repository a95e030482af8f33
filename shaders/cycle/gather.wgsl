// A transfer by the tables of `taps.wgsl`. It serves the cases that `transfer.wgsl` does not, such as periodic axes,
// injection and quadratic prolongation.

fn visit(thread: u32) {
    let index = index_of(thread, p.shape.y, 2u * p.shape.w);
    let parity = u32(index.z >= p.shape.w);
    let site = site_at(vec3(index.xy, index.z - parity * p.shape.w), parity);
    let columns = min(columns_of(site), vec4(p.shape.z - 1u));
    var values = quad(0.0);
    for (var lane = 0u; lane < 4u; lane++) {
        values = quad(values.yzw, gathered(vec3(index.xy, columns[lane])));
    }
    if ADDS {
        values += x[site.slot];
    }
    x[site.slot] = at_unknowns(weights(site), values);
}

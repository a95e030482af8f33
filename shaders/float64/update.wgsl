// u += p.factor·step. u is f64 in its natural order, and a thread takes PACKS packs of LANES values.

fn following(index: vec3<u32>) -> vec3<u32> {
    let next_row = select(vec3(index.x, index.y + 1u, 0u), vec3(index.x + 1u, 0u, 0u), index.y + 1u == p.shape.y);
    return select(index + vec3(0u, 0u, 1u), next_row, index.z + 1u == p.shape.z);
}

fn visit(thread: u32) {
    var index = index_of(LANES * PACKS * thread, p.shape.y, p.shape.z);
    for (var i = 0u; i < PACKS; i++) {
        let at = PACKS * thread + i;
        let is_present = index.x < p.shape.x;
        var pack = u[at];
        for (var lane = 0u; lane < LANES; lane++) {
            pack[lane] = f64_add(pack[lane], f64_multiply(p.factor, f64_of(step[point_slot(p.steps, index)])));
            index = following(index);
        }
        if is_present {
            u[at] = pack;
        }
    }
}

// Runs of RUN columns of the f64 arrays, four values at a time, which on a software adapter costs
// little more than one. A row may start anywhere in a pack, so a run takes PACKS of them: one extra.

alias Packs = array<vec4<wide>, PACKS>;

fn shifted(packs: Packs, by: u32) -> array<wide, RUN> {
    var run: array<wide, RUN>;
    for (var i = 0u; i < RUN; i += 4u) {
        let a = packs[i / 4u];
        let b = packs[i / 4u + 1u];
        let low = select(a, vec4(a.zw, b.xy), by >= 2u);
        let values = select(low, vec4(low.yzw, select(b.x, b.z, by >= 2u)), (by & 1u) == 1u);
        run[i] = values.x;
        run[i + 1u] = values.y;
        run[i + 2u] = values.z;
        run[i + 3u] = values.w;
    }
    return run;
}

fn u_run(start: u32) -> array<wide, RUN> {
    var packs: Packs;
    for (var i = 0u; i < PACKS; i++) {
        packs[i] = u[start / 4u + i];
    }
    return shifted(packs, start % 4u);
}

fn f_run(start: u32) -> array<wide, RUN> {
    var packs: Packs;
    for (var i = 0u; i < PACKS; i++) {
        packs[i] = f[start / 4u + i];
    }
    return shifted(packs, start % 4u);
}

fn store_run(first: vec3<u32>, run: array<real, RUN>) {
    let start = row_slot(p.steps, first.x, first.y) + first.z / 8u;
    for (var i = 0u; i < RUN; i += 8u) {
        output[start + i / 8u] = quad(run[i], run[i + 2u], run[i + 4u], run[i + 6u]);
        output[start + i / 8u + p.steps.z] = quad(run[i + 1u], run[i + 3u], run[i + 5u], run[i + 7u]);
    }
}

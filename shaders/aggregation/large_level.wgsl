// One step of a visit to a level that is large enough for a dispatch of its own.

fn visit(thread: u32) {
    let step = program[p.program.x];
    if step.kind != RESTRICT {
        sweep(step, thread);
        return;
    }
    let levels = array(level_at(step.level), level_at(step.level + 1u));
    for (var id = levels[1].first + thread; id < levels[1].end; id += p.threads) {
        var sum = real(0.0);
        let members = members_of(id);
        for (var place = members.x; place < members.y; place++) {
            sum += row_at(step, levels, graph[place], false).residual;
        }
        receive(levels[1], id, sum);
    }
}

// The transfers between the finest level, whose vector is `fine`, and the first coarse one.

fn slot_of(id: u32) -> u32 {
    return point_slot(p.steps, index_of(id, p.shape.y, p.shape.z));
}

fn at_point(level: Level, id: u32) {
    if DOWN {
        var sum = real(0.0);
        let members = members_of(id);
        for (var place = members.x; place < members.y; place++) {
            sum += fine[slot_of(graph[place])];
        }
        receive(level, id, sum);
    } else {
        fine[slot_of(id)] += inherited(program[p.program.x].coarse, id, level_at(1u).end);
    }
}

// Calls `at_point` for each point of the level p.level. Only the device knows how many there are, so a thread may take several.

fn visit(thread: u32) {
    let level = level_at(p.level);
    for (var id = level.first + thread; id < level.end; id += p.threads) {
        at_point(level, id);
    }
}

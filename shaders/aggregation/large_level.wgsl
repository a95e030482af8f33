// One step of a visit to a level that is large enough for a dispatch of its own.

fn visit(thread: u32) {
    run_step(p.step, p.level, p.is_first_visit != 0u, thread);
}

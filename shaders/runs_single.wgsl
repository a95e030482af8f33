// Runs of RUN columns of the f64 arrays, one value at a time.

fn u_run(start: u32) -> array<wide, RUN> {
    var run: array<wide, RUN>;
    for (var i = 0u; i < RUN; i++) {
        run[i] = u[start + i][0];
    }
    return run;
}

fn f_run(start: u32) -> array<wide, RUN> {
    var run: array<wide, RUN>;
    for (var i = 0u; i < RUN; i++) {
        run[i] = f[start + i][0];
    }
    return run;
}

fn store_run(first: vec3<u32>, run: array<real, RUN>) {
    for (var i = 0u; i < RUN; i++) {
        output[point_slot(p.steps, first + vec3(0u, 0u, i))] = run[i];
    }
}

// Refreshes the halo of each periodic axis, by copying the first and last points of every grid line to the ghosts at
// its opposite ends. A thread serves one line along each such axis.

fn mirror(first: u32, last: u32, before: u32, after: u32) {
    x[before] = x[last];
    x[after] = x[first];
}

fn visit(thread: u32) {
    let n = p.shape.xyz;
    if p.periodic.x != 0u && thread < n.y * n.z {
        let first = point_slot(p.steps, vec3(0u, thread / n.z, thread % n.z));
        let step = 4u * p.steps.x;
        mirror(first, first + (n.x - 1u) * step, first - step, first + n.x * step);
    }
    if p.periodic.y != 0u && thread < n.x * n.z {
        let first = point_slot(p.steps, vec3(thread / n.z, 0u, thread % n.z));
        let step = 4u * p.steps.y;
        mirror(first, first + (n.y - 1u) * step, first - step, first + n.y * step);
    }
    if p.periodic.z != 0u && thread < n.x * n.y {
        let line = vec2(thread / n.y, thread % n.y);
        let first = point_slot(p.steps, vec3(line, 0u));
        let last = point_slot(p.steps, vec3(line, n.z - 1u));
        mirror(first, last, first + 4u * p.steps.z - 1u, point_slot(p.steps, vec3(line, n.z)));
    }
}

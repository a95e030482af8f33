// u += p.factor·step. u is f64 in its natural order, and a thread takes RUN columns of it.

fn visit(thread: u32) {
    let index = index_of(thread, p.shape.y, p.runs);
    let start = (index.x * p.shape.y + index.y) * p.shape.z;
    for (var i = 0u; i < RUN; i++) {
        let column = RUN * index.z + i;
        if column < p.shape.z {
            let change = wide_of(step[point_slot(p.steps, vec3(index.xy, column))]);
            u[start + column] = wide_add(u[start + column], wide_multiply(p.factor, change));
        }
    }
}

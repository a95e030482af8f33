// A coarse level as a graph. `values` holds the row sums of all coarse points, and then the weights of their links.

fn links_of(id: u32) -> vec2<u32> {
    return vec2(graph[word_of(id, ROW_START)], graph[word_of(id, ROW_END)]);
}

fn link_at(id: u32, entry: u32) -> Link {
    return Link(graph[p.columns + entry], values[p.capacity + entry]);
}

fn row_sum_of(id: u32) -> real {
    return values[id - p.finest];
}

fn cell_of(id: u32) -> vec3<u32> {
    return vec3(graph[word_of(id, CELL)], graph[word_of(id, CELL + 1u)], graph[word_of(id, CELL + 2u)]);
}

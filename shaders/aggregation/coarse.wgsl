// A coarse level as a graph. `entries` starts with one for each coarse point, which holds where its links start and its row sum.

fn links_of(id: u32) -> vec2<u32> {
    return vec2(entries[id - p.finest].to, graph[p.row_ends + id - p.finest]);
}

fn link_at(id: u32, entry: u32) -> Link {
    return entries[entry];
}

fn row_sum_of(id: u32) -> real {
    return entries[id - p.finest].weight;
}

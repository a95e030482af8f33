// The cell of a coarse point (see src/multigrid/aggregation/cell.rs).

fn cell_of(id: u32) -> vec3<u32> {
    let at = id - p.finest;
    return vec3(cells[at], cells[at + p.capacity], cells[at + 2u * p.capacity]);
}

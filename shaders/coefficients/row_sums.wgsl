// Gives each point its row sum from the host. That is p.usual, except at the p.count points in the ascending list `offsets`.

fn visit(point: u32) {
    var range = vec2(0u, p.count);
    while range.x < range.y {
        let middle = (range.x + range.y) / 2u;
        range = select(vec2(range.x, middle), vec2(middle + 1u, range.y), offsets[middle] < point);
    }
    var row_sum = p.usual;
    if range.x < p.count && offsets[range.x] == point {
        row_sum = exceptions[range.x];
    }
    keep(index_of(point, p.shape.y, p.shape.z), row_sum);
}

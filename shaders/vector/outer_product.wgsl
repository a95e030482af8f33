// Fills a level's array, which starts at p.first in `output`, with the product of one factor for each axis. The factors
// of the three axes lie end to end.

fn visit(point: u32) {
    let index = index_of(point, p.shape.y, p.shape.z);
    let at = index + vec3(0u, p.shape.x, p.shape.x + p.shape.y);
    output[p.first + point_slot(p.steps, index)] = factors[at.x] * factors[at.y] * factors[at.z];
}

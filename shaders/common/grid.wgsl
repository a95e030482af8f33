// The storage layout of a structured level (see `StorageLayout` in src/mesh/layout.rs). Its unit is the quad, which is
// four points of one row whose columns have the same parity.
//
// p.shape holds the numbers of planes, rows, columns and quads per half row. p.steps holds the distances in quads to
// the next plane, to the next row, to the odd columns and to the first point.

// One quad. `column_quad` is its index within its half row, and `slot` its index in the array.
struct Site {
    plane: u32,
    row: u32,
    parity: u32,
    column_quad: u32,
    slot: u32,
}

// Eight consecutive columns, split by parity.
struct Halves {
    even: quad,
    odd: quad,
}

fn row_slot(steps: vec4<u32>, plane: u32, row: u32) -> u32 {
    return plane * steps.x + row * steps.y + steps.w;
}

fn site_at(index: vec3<u32>, parity: u32) -> Site {
    return Site(index.x, index.y, parity, index.z, row_slot(p.steps, index.x, index.y) + parity * p.steps.z + index.z);
}

// Returns the plane, the row and the index within the row of a thread, where each row has `per_row` threads.
fn index_of(thread: u32, rows: u32, per_row: u32) -> vec3<u32> {
    let line = thread / per_row;
    var plane = line;
    if IS_3D {
        plane = line / rows;
    }
    return vec3(plane, line - plane * rows, thread - line * per_row);
}

fn own_index(thread: u32) -> vec3<u32> {
    return index_of(thread, p.shape.y, p.shape.w);
}

fn columns_of(site: Site) -> vec4<u32> {
    return vec4(8u * site.column_quad + site.parity) + vec4(0u, 2u, 4u, 6u);
}

// Whether each lane of a quad is a grid point rather than padding or a ghost.
fn is_inside(site: Site) -> vec4<bool> {
    return columns_of(site) < vec4(select(0u, p.shape.z, site.plane < p.shape.x));
}

// Returns the index of one point in an array that is bound as scalars rather than quads.
fn point_slot(steps: vec4<u32>, index: vec3<u32>) -> u32 {
    return 4u * (row_slot(steps, index.x, index.y) + (index.z & 1u) * steps.z) + index.z / 2u;
}

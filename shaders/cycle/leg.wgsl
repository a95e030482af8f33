// One leg of the cycle on a 2D level, fused into one pass through memory. Going DOWN it runs red-black sweeps and hands the
// residual on. Going up it adds the coarse correction and runs the sweeps. Either `leg_transfer.wgsl` or `leg_alone.wgsl`
// defines `prolong`, `store` and `restrict_residual`.
//
// A workgroup takes a tile. Each thread keeps a block of DEPTH planes by eight columns in registers, and exchanges only
// its halo with its neighbours. Each colour pass invalidates one more layer at the edge of the tile, so tiles overlap
// by one thread across the columns and by p.halo planes. The result goes to another array, because other tiles still
// read x.

// A tile has this many threads each way.
const SIDE = 16u;

// The first plane of the thread's block, which is even, and its quad within a half row. Before the start of the level
// these wrap round to large numbers, which `is_present` rejects.
var<private> origin: vec2<u32>;

fn is_present(plane: u32, column_quad: u32) -> bool {
    return origin.x + plane < p.shape.x && origin.y + column_quad < p.shape.w;
}

fn site_of(plane: u32, column_quad: u32, colour: u32) -> Site {
    var site = site_at(vec3(origin.x + plane, 0u, origin.y + column_quad), (plane + colour) & 1u);
    site.slot = select(p.steps.x + p.steps.z, site.slot, is_present(plane, column_quad));
    return site;
}

// One colour's values just outside a thread's block.
struct Halo {
    below: quad,
    above: quad,
    edges: array<real, DEPTH>,
}

var<workgroup> first_planes: array<quad, GROUP>;
var<workgroup> last_planes: array<quad, GROUP>;
var<workgroup> edges: array<array<quad, GROUP>, DEPTH / 4u>;

// The block's x is indexed by plane and then by colour.
var<private> values: array<array<quad, 2>, DEPTH>;
var<private> halos: array<Halo, 2>;
// The thread's index in its workgroup.
var<private> thread: u32;

fn beside(offset: i32) -> u32 {
    return u32(i32(thread) + offset) % GROUP;
}

// Exchanges the halo of one colour with the four neighbouring threads, through workgroup memory.
fn exchange_halo(colour: u32) {
    first_planes[thread] = values[0][colour];
    last_planes[thread] = values[DEPTH - 1u][colour];
    // Even planes of colour 0 hold even columns, whose first is wanted by the thread to the left.
    for (var plane = 0u; plane < DEPTH; plane += 4u) {
        let near = 3u * colour;
        let far = 3u - near;
        edges[plane / 4u][thread] = quad(
            values[plane][colour][near], values[plane + 1u][colour][far],
            values[plane + 2u][colour][near], values[plane + 3u][colour][far],
        );
    }
    workgroupBarrier();
    halos[colour].below = last_planes[beside(-i32(SIDE))];
    halos[colour].above = first_planes[beside(i32(SIDE))];
    for (var plane = 0u; plane < DEPTH; plane += 4u) {
        let for_even = edges[plane / 4u][beside(1 - 2 * i32(colour))];
        let for_odd = edges[plane / 4u][beside(2 * i32(colour) - 1)];
        halos[colour].edges[plane] = for_even.x;
        halos[colour].edges[plane + 1u] = for_odd.y;
        halos[colour].edges[plane + 2u] = for_even.z;
        halos[colour].edges[plane + 3u] = for_odd.w;
    }
    workgroupBarrier();
}

// Adding p.zero hides from the compiler that the weights and the right-hand side are the same in every sweep. It would
// otherwise keep them all in registers, and too few waves would fit on a core. They come from the cache instead.
fn fresh_weights(plane: u32, colour: u32) -> Weights {
    origin.y += p.zero;
    return weights(site_of(plane, 0u, colour));
}

fn residual_of(w: Weights, plane: u32, colour: u32) -> quad {
    let other = 1u - colour;
    var around = star_along((plane + colour) & 1u, values[plane][other], halos[other].edges[plane]);
    around.below = select(values[max(plane, 1u) - 1u][other], halos[other].below, plane == 0u);
    around.above = select(values[min(plane + 1u, DEPTH - 1u)][other], halos[other].above, plane + 1u == DEPTH);
    return rhs[site_of(plane, 0u, colour).slot] - product(w, values[plane][colour], around);
}

fn relax(colour: u32) {
    for (var plane = 0u; plane < DEPTH; plane++) {
        let w = fresh_weights(plane, colour);
        values[plane][colour] = relaxed(w, values[plane][colour], residual_of(w, plane, colour));
    }
    exchange_halo(colour);
}

fn load(colour: u32) {
    for (var plane = 0u; plane < DEPTH; plane++) {
        values[plane][colour] = select(quad(0.0), x[site_of(plane, 0u, colour).slot], is_present(plane, 0u));
    }
}

fn masked_residual(plane: u32, colour: u32) -> quad {
    let w = fresh_weights(plane, colour);
    return at_unknowns(w, residual_of(w, plane, colour));
}

// Whether a plane of the block belongs to this tile rather than to its overlap.
fn is_owned(plane: u32) -> bool {
    return thread % SIDE - 1u < SIDE - 2u && thread / SIDE * DEPTH + plane - p.halo < SIDE * DEPTH - 2u * p.halo;
}

@compute @workgroup_size(GROUP)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) local: u32) {
    let tile = id.y * p.groups_across + id.x;
    let across = max(p.tiles_across, 1u);
    thread = local;
    origin = vec2(
        tile / across * (SIDE * DEPTH - 2u * p.halo) + local / SIDE * DEPTH - p.halo,
        tile % across * (SIDE - 2u) + local % SIDE - 1u,
    );
    let first = u32(REVERSED);
    if !FROM_ZERO {
        load(0u);
        load(1u);
    }
    if !DOWN {
        prolong();
    }
    if !FROM_ZERO {
        exchange_halo(1u - first);
    }
    for (var sweep = 0u; sweep < p.sweeps; sweep++) {
        origin.x += p.zero;
        relax(first);
        relax(1u - first);
    }
    origin.x += p.zero;
    for (var plane = 0u; plane < DEPTH; plane++) {
        if is_owned(plane) && is_present(plane, 0u) {
            store(site_of(plane, 0u, 0u).slot, values[plane][0]);
            store(site_of(plane, 0u, 1u).slot, values[plane][1]);
        }
    }
    if DOWN {
        restrict_residual();
    }
}

// The red-black sweeps of a 3D level in one pass through memory, after adding `prolonged` to x. The result goes to
// `output`, because other tiles still read x. With FROM_ZERO no tile reads x, so the result goes to x and its residual
// to `output`.
//
// A workgroup takes a tile of rows and columns, and marches through a run of planes. Each thread keeps eight columns of
// the last WINDOW planes in registers, and each of the STAGES colour passes follows one plane behind the pass before.
// Every pass invalidates one more layer at the edge of a tile, so tiles overlap by one thread across the columns and by
// p.halo rows and planes. Along a periodic axis they wrap round.

// A tile has this many threads along a row.
const ACROSS = 8u;
const ROWS = GROUP / ACROSS;

// The thread's index in its workgroup, and its row and its quad within a half row, which may lie outside the level.
var<private> thread: u32;
var<private> place: vec2<i32>;
// The planes whose results the thread stores, which are none in the overlap of a tile.
var<private> owned: vec2<i32>;
// Plane `front − i` is at index i, with the colour that is relaxed first before the other.
var<private> values: array<array<quad, 2>, WINDOW>;
// Successive exchanges take turns with these two, so that one barrier serves for each.
var<workgroup> published: array<array<quad, GROUP>, 2>;

// Outside the level the result is too large, unless the axis is periodic.
fn wrapped(i: i32, len: u32, is_periodic: u32) -> u32 {
    return select(u32(i), u32(i + 16 * i32(len)) % max(len, 1u), is_periodic != 0u);
}

fn index_in(plane: i32) -> vec3<u32> {
    return vec3(
        wrapped(plane, p.shape.x, p.periodic.x),
        wrapped(place.x, p.shape.y, p.periodic.y),
        wrapped(place.y, p.shape.w, p.periodic.z),
    );
}

fn is_present(plane: i32) -> bool {
    return all(index_in(plane) < p.shape.xyw);
}

// A site outside the level is given the slot of one inside it, so that it can be read.
fn site_of(plane: i32, colour: u32) -> Site {
    let parity = (u32(plane + place.x) + colour + p.first_colour) & 1u;
    return site_at(select(vec3(0u), index_in(plane), is_present(plane)), parity);
}

// The same, hidden from the compiler, which would otherwise keep the weights of all the stages in registers.
fn fresh_site(plane: i32, colour: u32) -> Site {
    place += vec2(i32(p.zero));
    thread += p.zero;
    return site_of(plane, colour);
}

fn beside(turn: u32, offset: i32) -> quad {
    return published[turn][u32(i32(thread) + offset) % GROUP];
}

// Returns the residual of one colour of the plane at index i of the window. All threads must call it together.
fn residual_at(site: Site, w: Weights, i: u32, colour: u32) -> quad {
    let other = 1u - colour;
    published[colour][thread] = values[i][other];
    workgroupBarrier();
    let edge = select(beside(colour, -1).w, beside(colour, 1).x, site.parity == 1u);
    var around = star_along(site.parity, values[i][other], edge);
    around.before = beside(colour, -i32(ACROSS));
    around.after = beside(colour, i32(ACROSS));
    around.below = values[i + 1u][other];
    around.above = values[i - 1u][other];
    return rhs[site.slot] - product(w, values[i][colour], around);
}

// Moves the window on by one plane.
fn advance(front: i32) {
    for (var i = 0u; i < WINDOW; i++) {
        values[WINDOW - 1u - i] = values[max(WINDOW - 1u - i, 1u) - 1u];
    }
    let first = site_of(front, 0u);
    var halves: Halves;
    if !FROM_ZERO && is_present(front) {
        let even = first.slot - first.parity * p.steps.z;
        let change = prolonged(index_in(front));
        halves = Halves(x[even] + change.even, x[even + p.steps.z] + change.odd);
    }
    values[0][0] = select(halves.even, halves.odd, first.parity == 1u);
    values[0][1] = select(halves.odd, halves.even, first.parity == 1u);
}

fn is_owned(plane: i32) -> bool {
    return owned.x <= plane && plane < owned.y;
}

// Runs each colour pass on its plane, and stores the plane that this finishes.
fn relax(front: i32) {
    for (var stage = 0u; stage < STAGES; stage++) {
        let plane = front - i32(stage + 1u);
        let site = fresh_site(plane, stage & 1u);
        let w = weights(site);
        let residual = residual_at(site, w, stage + 1u, stage & 1u);
        values[stage + 1u][stage & 1u] = select(quad(0.0), relaxed(w, values[stage + 1u][stage & 1u], residual), is_present(plane));
        // The last pass leaves this share of its residual, since its neighbours no longer change.
        if FROM_ZERO && stage + 1u == STAGES && is_owned(plane) {
            output[site.slot] = at_unknowns(w, (1.0 - p.factor) * residual);
        }
    }
    let plane = front - i32(STAGES);
    let slots = vec2(site_of(plane, 0u).slot, site_of(plane, 1u).slot);
    if is_owned(plane) && FROM_ZERO {
        x[slots.x] = values[STAGES][0];
        x[slots.y] = values[STAGES][1];
    } else if is_owned(plane) {
        output[slots.x] = values[STAGES][0];
        output[slots.y] = values[STAGES][1];
    }
}

// Stores the residual of the first colour, on the last plane whose neighbours are finished.
fn store_residual(front: i32) {
    let plane = front - i32(STAGES + 1u);
    let site = fresh_site(plane, 0u);
    let w = weights(site);
    let residual = residual_at(site, w, STAGES + 1u, 0u);
    if is_owned(plane) {
        output[site.slot] = at_unknowns(w, residual);
    }
    workgroupBarrier();
}

@compute @workgroup_size(GROUP)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) local: u32) {
    let group = id.y * p.groups_across + id.x;
    let tiles = max(p.tiles, vec2(1u));
    let tile = vec3(group / tiles.y / tiles.x, group / tiles.y % tiles.x, group % tiles.y);
    thread = local;
    place = vec2(i32(tile.y * (ROWS - 2u * p.halo) + local / ACROSS - p.halo), i32(tile.z * (ACROSS - 2u) + local % ACROSS - 1u));
    let is_inner = local / ACROSS - p.halo < ROWS - 2u * p.halo && local % ACROSS - 1u < ACROSS - 2u;
    let first = i32(tile.x * p.planes);
    let end = min(first + i32(p.planes), i32(p.shape.x));
    owned = vec2(first, select(first, end, is_inner && all(vec2<u32>(place) < p.shape.yw)));
    for (var front = first - i32(p.halo); front < end + i32(STAGES) + i32(FROM_ZERO); front++) {
        advance(front);
        relax(front);
        if FROM_ZERO {
            store_residual(front);
        }
    }
}

// The steps of a cycle on the coarse levels (see src/gpu/aggregation/cycle.rs). The kernel supplies `load` and `store`.
//
// A sweep reads one vector and writes the other, because two neighbours may have the same colour. They see each other's old
// values, and their weight counts p.same_colour_weight times in their diagonals.

const RED = 0u;
const BLACK = 1u;
const RESTRICT = 3u;
const PROLONG = 4u;

struct Step {
    kind: u32,
    level: u32,
    old: u32,
    from_zero: u32,
    factor: u32,
    is_second: u32,
    end: u32,
}

fn relax(step: Step, level: Level, id: u32) {
    let own = select(load(step.old, id), real(0.0), step.from_zero != 0u);
    var diagonal = row_sum_of(id);
    var image = diagonal * own;
    let links = links_of(id);
    for (var entry = links.x; entry < links.y; entry++) {
        let link = link_at(id, entry);
        let has_same_colour = (link.to < level.first_black) == (id < level.first_black);
        let is_fresh = step.is_second != 0u && !has_same_colour;
        var other = real(0.0);
        if is_fresh || step.from_zero == 0u {
            other = load(step.old ^ u32(is_fresh), link.to);
        }
        image += link.weight * (own - other);
        diagonal += link.weight * select(real(1.0), p.same_colour_weight, has_same_colour);
    }
    let change = p.factors[step.factor] * (load(RHS, id) - image) / max(diagonal, 1e-36);
    store(1u - step.old, id, select(real(0.0), own + change, diagonal > 0.0));
}

fn residual_at(id: u32) -> real {
    let own = load(HALFWAY, id);
    var image = row_sum_of(id) * own;
    let links = links_of(id);
    for (var entry = links.x; entry < links.y; entry++) {
        let link = link_at(id, entry);
        image += link.weight * (own - load(HALFWAY, link.to));
    }
    return load(RHS, id) - image;
}

fn restrict_to(id: u32) {
    var sum = real(0.0);
    let members = members_of(id);
    for (var place = members.x; place < members.y; place++) {
        sum += residual_at(family[place]);
    }
    store(RHS, id, sum);
}

// Runs one thread's share of a step.
fn run(step: Step, thread: u32) {
    let level = level_at(step.level + u32(step.kind == RESTRICT));
    let first = select(level.first, level.first_black, step.kind == BLACK);
    let end = select(level.end, level.first_black, step.kind == RED);
    for (var id = first + thread; id < end; id += p.threads) {
        if step.kind == RESTRICT {
            restrict_to(id);
        } else if step.kind != PROLONG {
            relax(step, level, id);
        } else if family[id] < level_at(step.level + 1u).end {
            // A point has no parent if that is absent, or on a level that was left empty for want of room.
            store(HALFWAY, id, load(HALFWAY, id) + load(CORRECTION, family[id]));
        }
    }
}

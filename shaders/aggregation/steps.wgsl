// The steps of a cycle on the coarse levels (see src/gpu/aggregation/cycle.rs). The kernel supplies `load`, `store` and `rhs_at`.
//
// A sweep reads one vector and writes the other, because two neighbours may have the same colour. They see each other's old
// values, and their weight counts p.same_colour_weight times in their diagonals.

const RED = 0u;
const BLACK = 1u;
const RESIDUAL = 3u;
const RESTRICT = 4u;
const COPY = 5u;
const NO_VECTOR = 2u;

struct Step {
    kind: u32,
    level: u32,
    old: u32,
    from_zero: u32,
    factor: u32,
    is_second: u32,
    coarse: u32,
    end: u32,
}

// A point's value before the sweep, its residual and its diagonal.
struct Row {
    own: real,
    residual: real,
    diagonal: real,
}

// The range of ids that a step relaxes.
fn points_of(step: Step, level: Level) -> vec2<u32> {
    return vec2(select(level.first, level.first_black, step.kind == BLACK), select(level.end, level.first_black, step.kind == RED));
}

fn have_same_colour(level: Level, a: u32, b: u32) -> bool {
    return (a < level.first_black) == (b < level.first_black);
}

// The parent's correction. A point has none if its parent is absent, or on a level that was left empty for want of room.
fn inherited(vector: u32, id: u32, coarse_end: u32) -> real {
    let parent = parent_of(id);
    return select(real(0.0), load(vector, min(parent, coarse_end - 1u)), parent < coarse_end);
}

// Adds the next BATCH links to a row. Nothing here branches but on `prolongs`, which is a literal, so all of them are loaded
// at once.
fn with_batch(row: Row, step: Step, levels: array<Level, 2>, id: u32, links: vec2<u32>, prolongs: bool) -> Row {
    var sum = row;
    for (var i = 0u; i < BATCH; i++) {
        let link = link_at(id, min(links.x + i, links.y - 1u));
        let weight = select(real(0.0), link.weight, links.x + i < links.y);
        let has_same_colour = have_same_colour(levels[0], id, link.to);
        let is_fresh = (step.is_second != 0u) & !has_same_colour;
        var other = select(real(0.0), load(step.old ^ u32(is_fresh), link.to), is_fresh | (step.from_zero == 0u));
        if prolongs {
            other += select(inherited(step.coarse, link.to, levels[1].end), real(0.0), is_fresh);
        }
        sum.residual -= weight * (row.own - other);
        sum.diagonal += weight * select(real(1.0), p.same_colour_weight, has_same_colour);
    }
    return sum;
}

// `levels` are the point's own and the next. With `prolongs`, each old value first gains its parent's correction.
fn row_at(step: Step, levels: array<Level, 2>, id: u32, prolongs: bool) -> Row {
    var own = select(load(step.old, id), real(0.0), step.from_zero != 0u);
    if prolongs {
        own += inherited(step.coarse, id, levels[1].end);
    }
    var row = Row(own, rhs_at(id) - row_sum_of(id) * own, row_sum_of(id));
    for (var links = links_of(id); links.x < links.y; links.x += BATCH) {
        row = with_batch(row, step, levels, id, links, prolongs);
    }
    return row;
}

fn relaxed(step: Step, row: Row) -> real {
    return select(real(0.0), row.own + p.factors[step.factor] * row.residual / max(row.diagonal, 1e-36), row.diagonal > 0.0);
}

// Runs one thread's share of a step that relaxes, or that stores the residual.
fn sweep(step: Step, thread: u32) {
    let levels = array(level_at(step.level), level_at(step.level + 1u));
    let points = points_of(step, levels[0]);
    for (var id = points.x + thread; id < points.y; id += p.threads) {
        var row: Row;
        if step.coarse == NO_VECTOR {
            row = row_at(step, levels, id, false);
        } else {
            row = row_at(step, levels, id, true);
        }
        store(1u - step.old, id, select(relaxed(step, row), row.residual, step.kind == RESIDUAL));
    }
}

// The six steps of a visit to a coarse level, in their order: a red and a black relaxation, restriction, prolongation, and
// a red and a black relaxation again. The next level is visited after the third.
//
// Where aggregates are irregular, two neighbours may have the same colour. They see each other's old values, and half
// their weight is added to their diagonals, which keeps the sweep convergent (Baker, Falgout, Kolev and Yang, 2011).

const RESTRICT = 2u;
const PROLONG = 3u;
const STEPS = 6u;
const SAME_COLOUR_WEIGHT = 1.5;

fn relax(level: Level, id: u32, is_down: bool, from_zero: bool) {
    let old = select(HALFWAY, CORRECTION, is_down);
    let fresh = select(CORRECTION, HALFWAY, is_down);
    let is_red = id < level.first_black;
    let own = select(vectors[place_in(old, id)], real(0.0), from_zero);
    var diagonal = row_sum_of(id);
    var image = diagonal * own;
    let links = links_of(id);
    for (var entry = links.x; entry < links.y; entry++) {
        let link = link_at(id, entry);
        let has_same_colour = (link.to < level.first_black) == is_red;
        let is_fresh = !is_red && !has_same_colour;
        var other = real(0.0);
        if is_fresh || !from_zero {
            other = vectors[place_in(select(old, fresh, is_fresh), link.to)];
        }
        image += link.weight * (own - other);
        diagonal += link.weight * select(real(1.0), real(SAME_COLOUR_WEIGHT), has_same_colour);
    }
    let change = p.factor * (vectors[place_in(RHS, id)] - image) / max(diagonal, 1e-36);
    vectors[place_in(fresh, id)] = select(real(0.0), own + change, diagonal > 0.0);
}

fn residual_at(id: u32) -> real {
    let own = vectors[place_in(HALFWAY, id)];
    var image = row_sum_of(id) * own;
    let links = links_of(id);
    for (var entry = links.x; entry < links.y; entry++) {
        let link = link_at(id, entry);
        image += link.weight * (own - vectors[place_in(HALFWAY, link.to)]);
    }
    return vectors[place_in(RHS, id)] - image;
}

fn restrict_to(id: u32) {
    var sum = real(0.0);
    let members = members_of(id);
    for (var place = members.x; place < members.y; place++) {
        sum += residual_at(family[place]);
    }
    vectors[place_in(RHS, id)] = sum;
}

// Runs one thread's share of a step. The first visit to a level starts from zero.
fn run_step(step: u32, depth: u32, is_first_visit: bool, thread: u32) {
    let level = level_at(depth + u32(step == RESTRICT));
    var ids = vec2(level.first, level.end);
    if step != RESTRICT && step != PROLONG {
        ids = select(vec2(level.first, level.first_black), vec2(level.first_black, level.end), step % 2u == 1u);
    }
    for (var id = ids.x + thread; id < ids.y; id += p.threads) {
        if step == RESTRICT {
            restrict_to(id);
        } else if step == PROLONG {
            vectors[place_in(HALFWAY, id)] += parents_correction(id);
        } else {
            relax(level, id, step < RESTRICT, step < RESTRICT && is_first_visit);
        }
    }
}

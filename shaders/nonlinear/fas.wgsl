// The pointwise parts of the full approximation scheme (FAS). A level solves `A x + V·(g(base + x) − g(base)) = rhs`
// for x between two bounds. The CPU's version is src/cpu/fas.rs.
//
// One flag selects the step. RELAX relaxes x, REBASE stores g and its slope at the base, and SUBTRACT_REACTION turns a
// linear residual into the nonlinear one. PROJECT moves x within its bounds, and RELEASE_CONTACT zeroes the residual on
// the active set.
//
// `points` holds the volumes, each coordinate, each named field and then the constants in g, p.len apart.

const HUGE: real = 1e30;
const HUGE_BITS = 0x7149f2cau;
const SMALL: real = 1e-3;
const NEWTON_STEPS = 40u;

// Where g is evaluated.
struct Place {
    slot: u32,
    u: f32,
}

// Returns a constant of g. The constants are read at run time because WGSL rejects a constant expression that
// overflows.
fn literal(i: u32) -> Dual {
    return Dual(f32(points[(1u + p.coordinates + p.named_fields) * p.len + i]), 0.0);
}

fn coordinate(at: Place, axis: u32) -> Dual {
    return Dual(select(0.0, f32(points[(1u + min(axis, p.coordinates - 1u)) * p.len + at.slot]), axis < p.coordinates), 0.0);
}

fn named_field(at: Place, i: u32) -> Dual {
    return Dual(f32(points[(1u + p.coordinates + i) * p.len + at.slot]), 0.0);
}

fn unknown(at: Place) -> Dual {
    return Dual(at.u, 1.0);
}

// Evaluates g and its slope, and keeps the slope finite.
fn react(slot: u32, u: real) -> vec2<real> {
    let g = reaction(Place(slot, f32(u)));
    return vec2(real(g.value), clamp(real(g.slope), -HUGE, HUGE));
}

fn bounds_at(slot: u32) -> vec2<real> {
    if BOUNDED {
        return vec2(lower[slot], upper[slot]);
    }
    return vec2(-HUGE, HUGE);
}

// Returns V·(g(base + x) − g(base)) and its slope. Where the difference would cancel, g is linearised or its slope is
// integrated by the trapezoidal rule.
fn change(slot: u32, own: real) -> vec2<real> {
    let before = at_base[slot];
    if abs(own) <= SMALL * abs(base[slot]) {
        return points[slot] * vec2(before.y * own, before.y);
    }
    let after = react(slot, base[slot] + own);
    let trapezoid = 0.5 * (after.y + before.y) * own;
    let cancels = max(abs(after.x - before.x), abs(trapezoid)) < SMALL * abs(before.x);
    // Terms may cancel inside g too, as in exp(u) − 1.
    let is_straight = abs(own) < SMALL && abs(after.y - before.y) < SMALL * abs(after.y);
    return points[slot] * vec2(select(after.x - before.x, trapezoid, cancels || is_straight), after.y);
}

// Whether a value is beyond HUGE, infinite or NaN. It reads the bits, because WGSL may assume that a comparison
// never meets the last two.
fn is_too_large(value: real) -> bool {
    return (bitcast<u32>(f32(value)) & 0x7fffffffu) >= HUGE_BITS;
}

fn within(value: real, ends: vec2<real>) -> real {
    return min(max(value, ends.x), ends.y);
}

// Returns x after one step of projected nonlinear relaxation. Newton's method, safeguarded by bisection, reduces the
// point's residual to a quarter. `near` is the best value so far, and `far` one that went too far.
fn relax(slot: u32, own: real, linear_residual: real) -> real {
    let diagonal = diagonals[slot];
    let ends = bounds_at(slot);
    if !REACTS {
        return select(within(own + p.factor * linear_residual / diagonal, ends), own, diagonal == 0.0);
    }
    let start = change(slot, own);
    let first = linear_residual - start.x;
    if is_too_large(first) {
        return 0.0;
    }
    var near = own;
    var far = own;
    var has_far = false;
    var residual = first;
    var slope = start.y;
    var factor = p.factor;
    for (var step = 0u; step < NEWTON_STEPS; step++) {
        var trial = within(near + residual / (diagonal + max(slope, -0.5 * diagonal)), ends);
        if has_far && abs(trial - near) > 0.5 * abs(far - near) {
            trial = 0.5 * (near + far);
        }
        if trial == near || is_too_large(trial) {
            break;
        }
        let tried = change(slot, trial);
        let left = linear_residual - diagonal * (trial - own) - tried.x;
        let is_usable = !is_too_large(left);
        if is_usable && abs(left) <= 0.25 * abs(first) {
            near = trial;
            factor = select(factor, min(factor, 1.0), step > 0u);
            break;
        } else if is_usable && (left > 0.0) == (first > 0.0) && abs(left) <= abs(residual) {
            near = trial;
            residual = left;
            slope = tried.y;
        } else {
            far = trial;
            has_far = true;
        }
    }
    return select(within(own + factor * (near - own), ends), near, near <= ends.x || near >= ends.y);
}

// The threads cover consecutive slots from p.first on, or with CHEQUERED the colour p.first of a structured level. Then
// p.lines holds the numbers of rows and of slots per half row, and p.steps is as in `common/grid.wgsl`.
fn slot_of(thread: u32) -> u32 {
    if !CHEQUERED {
        return p.first + thread;
    }
    let line = thread / p.lines.y;
    let plane = line / p.lines.x;
    let row = line % p.lines.x;
    let parity = (p.first + plane + row) & 1u;
    return 4u * (plane * p.steps.x + row * p.steps.y + parity * p.steps.z + p.steps.w) + thread % p.lines.y;
}

fn visit(thread: u32) {
    let slot = slot_of(thread);
    let own = x[slot];
    if points[slot] == 0.0 {
        if RELAX || PROJECT {
            x[slot] = 0.0;
        } else if SUBTRACT_REACTION {
            residuals[slot] = 0.0;
        }
    } else if RELAX {
        x[slot] = relax(slot, own, residuals[slot]);
    } else if REBASE {
        at_base[slot] = react(slot, base[slot]);
    } else if SUBTRACT_REACTION {
        residuals[slot] -= change(slot, own).x;
    } else if PROJECT {
        x[slot] = within(own, bounds_at(slot));
    } else if is_in_contact(own, residuals[slot], bounds_at(slot)) {
        residuals[slot] = 0.0;
    }
}

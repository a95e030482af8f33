// The f64 residual, times p.scale: stored in the working precision, and squared for its norm. With
// TERMS it is the size of what cancels in the residual, with SIZE it is u, and nothing is stored.
// An operator fragment gives `is_unknown` and `image`, and a `runs` fragment the loads and stores.

fn difference(own: float64, other: float64) -> float64 {
    if TERMS {
        return f64_add(f64_abs(own), f64_abs(other));
    }
    return f64_subtract(own, other);
}

fn leaked(row_sum: float64, own: float64) -> float64 {
    let amount = f64_multiply(row_sum, own);
    if TERMS {
        return f64_abs(amount);
    }
    return amount;
}

// The offsets of a point's two neighbours along an axis. They wrap round; only a ring weights that.
fn along(offset: u32, i: u32, len: u32, stride: u32) -> vec2<u32> {
    let span = (len - 1u) * stride;
    return vec2(select(offset - stride, offset + span, i == 0u), select(offset + stride, offset - span, i + 1u == len));
}

// A point of u and its neighbours.
struct Cross {
    own: float64,
    below: float64,
    above: float64,
    before: float64,
    after: float64,
    left: float64,
    right: float64,
}

fn u_at(offset: u32) -> float64 {
    return u[offset / LANES][offset % LANES];
}

fn term(thread: u32) -> real {
    let first = index_of(thread, p.shape.y, p.runs) * vec3(1u, 1u, RUN);
    let row_start = (first.x * p.shape.y + first.y) * p.shape.z;
    let start = row_start + first.z;
    let planes = along(start, first.x, p.shape.x, p.shape.y * p.shape.z);
    let rows = along(start, first.y, p.shape.y, p.shape.z);
    let own = u_run(start);
    let below = u_run(planes.x);
    let above = u_run(planes.y);
    let before = u_run(rows.x);
    let after = u_run(rows.y);
    let sources = f_run(start);
    let last = min(first.z + RUN, p.shape.z) - 1u;
    let past_last = u_at(along(row_start + last, last, p.shape.z, 1u).y);
    var left = u_at(along(start, first.z, p.shape.z, 1u).x);
    var results: array<real, RUN>;
    var squares = real(0.0);
    for (var i = 0u; i < RUN; i++) {
        let index = first + vec3(0u, 0u, i);
        let right = select(own[min(i + 1u, RUN - 1u)], past_last, i + 1u == RUN || index.z == last);
        let is_outermost = (index == vec3(0u)) | (index + 1u == p.shape.xyz);
        let widths = select(vec3(1.0), vec3(0.5), is_outermost & (p.halved_ends.xyz != vec3(0u)));
        var value = own[i];
        if !SIZE {
            let around = Cross(own[i], below[i], above[i], before[i], after[i], left, right);
            value = difference(sources[i], image(index, start + i, widths, around));
        }
        let counts = index.z <= last && (SIZE || is_unknown(index));
        results[i] = select(real(0.0), narrow(f64_multiply(value, p.scale)), counts);
        let density = results[i] / real(widths.x * widths.y * widths.z);
        squares += density * density;
        left = own[i];
    }
    if !TERMS && !SIZE {
        store_run(first, results);
    }
    return squares;
}

fn u_run(start: u32) -> array<float64, RUN> {
    var run: array<float64, RUN>;
    for (var i = 0u; i < RUN; i++) {
        run[i] = u[start + i][0];
    }
    return run;
}

fn f_run(start: u32) -> array<float64, RUN> {
    var run: array<float64, RUN>;
    for (var i = 0u; i < RUN; i++) {
        run[i] = f[start + i][0];
    }
    return run;
}

fn store_run(first: vec3<u32>, run: array<real, RUN>) {
    for (var i = 0u; i < RUN; i++) {
        output[point_slot(p.steps, first + vec3(0u, 0u, i))] = run[i];
    }
}

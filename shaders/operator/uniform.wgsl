// The constant-coefficient operator. It reads no weights, as the parameters hold one `AxisOperator` per axis (see
// src/discrete/uniform.rs). Either `slopes.wgsl` or `no_slopes.wgsl` defines `with_slopes`.

// The 1D operator of one axis at four points: their widths, their couplings to each neighbour, and their row sums.
struct Links {
    width: quad,
    lower: quad,
    upper: quad,
    row_sum: quad,
}

// `middle` holds the coupling, both end couplings and the width, and `ends` both extra widths and both row sums. The
// couplings and row sums are already multiplied by the axis's strength.
fn links(i: vec4<u32>, unknowns: vec2<u32>, middle: quad, ends: quad) -> Links {
    let first = i == vec4(unknowns.x);
    let last = i + 1u == vec4(unknowns.y);
    return Links(
        middle.w + select(quad(0.0), ends.xxxx, first) + select(quad(0.0), ends.yyyy, last),
        select(middle.xxxx, middle.yyyy, first),
        select(middle.xxxx, middle.zzzz, last),
        select(quad(0.0), ends.zzzz, first) + select(quad(0.0), ends.wwww, last),
    );
}

// An index below the range wraps round to a large number, so one comparison tests both ends.
fn is_within(i: u32, range: vec2<u32>) -> bool {
    return i - range.x < range.y - range.x;
}

fn weights(site: Site) -> Weights {
    let columns = columns_of(site);
    let a = links(vec4(site.plane), p.unknowns0, p.middle0, p.ends0);
    let b = links(vec4(site.row), p.unknowns1, p.middle1, p.ends1);
    let c = links(columns, p.unknowns2, p.middle2, p.ends2);
    let area_a = b.width * c.width;
    let area_b = a.width * c.width;
    let area_c = a.width * b.width;
    let toward = Star(a.lower * area_a, a.upper * area_a, b.lower * area_b, b.upper * area_b, c.lower * area_c, c.upper * area_c);
    let row_sum = (p.reaction * a.width + a.row_sum) * area_a + b.row_sum * area_b + c.row_sum * area_c;
    let is_live = is_within(site.plane, p.unknowns0) && is_within(site.row, p.unknowns1);
    return weights_from(toward, with_slopes(row_sum, site), columns - p.unknowns2.x < vec4(select(0u, p.unknowns2.y - p.unknowns2.x, is_live)));
}

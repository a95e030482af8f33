// Applies any tensor-product transfer to `input` from tables.
//
// A tap is three words: an input point, and its weight as the sum of two f32 values. From p.tables[axis] on, `taps`
// holds the index at which the taps of each output point along that axis start.

fn taps_of(axis: u32, i: u32) -> vec2<u32> {
    return vec2(taps[p.tables[axis] + i], taps[p.tables[axis] + i + 1u]);
}

fn tap_weight(tap: u32) -> real {
    return real(bitcast<f32>(taps[tap + 1u])) + real(bitcast<f32>(taps[tap + 2u]));
}

fn gathered(index: vec3<u32>) -> real {
    let planes = taps_of(0u, index.x);
    let rows = taps_of(1u, index.y);
    let columns = taps_of(2u, index.z);
    var sum = real(0.0);
    for (var a = planes.x; a < planes.y; a += 3u) {
        for (var b = rows.x; b < rows.y; b += 3u) {
            var line = real(0.0);
            for (var c = columns.x; c < columns.y; c += 3u) {
                line += tap_weight(c) * input[point_slot(p.input_steps, vec3(taps[a], taps[b], taps[c]))];
            }
            sum += tap_weight(a) * tap_weight(b) * line;
        }
    }
    return sum;
}

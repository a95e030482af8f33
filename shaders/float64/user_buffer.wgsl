// Moves a field between the caller's array and ours. One of SOURCE, GUESS and ANSWER is set.
// `volumes` is zero where there is no unknown. `offsets` holds the value there, and elsewhere what the
// sides add to the source. A fragment gives `fetch` and `store` for the caller's element type.

fn visit(offset: u32) {
    let line = offset / p.shape.z;
    let at = line / p.shape.y * p.strides.x + line % p.shape.y * p.strides.y + offset % p.shape.z * p.strides.z;
    let volume = volumes[offset];
    if ANSWER && volume == 0.0 {
        store(at, offsets[offset]);
    } else if ANSWER {
        store(at, ours[offset]);
    } else if volume == 0.0 {
        ours[offset] = float64();
    } else if SOURCE {
        ours[offset] = f64_add(f64_scale(fetch(at), volume), offsets[offset]);
    } else {
        ours[offset] = fetch(at);
    }
}

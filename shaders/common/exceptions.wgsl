// Arrays that have one usual value, in entry 0, and an entry for each point that differs (see src/gpu/exceptions.rs).
// `places` says where in itself the ascending list of those points reaches each chunk of CHUNK points, and then holds that list.

fn entry_of(point: u32) -> u32 {
    let end = places[point / CHUNK + 1u];
    var range = vec2(places[point / CHUNK], end);
    if range.y - range.x == CHUNK {
        range = vec2(range.x + point % CHUNK);
    }
    while range.x < range.y {
        let middle = (range.x + range.y) / 2u;
        range = select(vec2(range.x, middle), vec2(middle + 1u, range.y), places[middle] < point);
    }
    return select(0u, 1u + range.x - places[0], range.x < end && places[range.x] == point);
}

// The same for an array that, with p.is_dense, has a value for every point instead.
fn entry_or_point(point: u32) -> u32 {
    if p.is_dense != 0u {
        return point;
    }
    return entry_of(point);
}

// An inner product counts the points from p.first up to p.end, which leaves out ghosts, padding and the points of other ranks.

fn is_owned(site: Site) -> vec4<bool> {
    let length = select(0u, p.end.z - p.first.z, all(vec2(site.plane, site.row) - p.first.xy < p.end.xy - p.first.xy));
    // An index below the first wraps round to a huge one.
    return columns_of(site) - p.first.z < vec4(length);
}

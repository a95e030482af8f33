// Step 4 of coarsening, in two passes. It numbers the aggregates in the order of their leaders, by a prefix sum over
// four counts: red aggregates, black ones, and the members of each. A thread takes a run of points. The FIRST_PASS leaves each
// workgroup's counts in `graph`, from p.partials on. The second gives each leader the id of its aggregate as its label,
// and the place of its first member as its tally.

var<workgroup> own_counts: array<vec4<u32>, GROUP>;
var<workgroup> earlier_groups: array<vec4<u32>, GROUP>;
var<workgroup> all_groups: array<vec4<u32>, GROUP>;

// The leader's cell, doubled along the axes on which the members are spread.
fn joined_cell(leader: u32, tally: u32) -> vec3<u32> {
    let cell = cell_of(leader);
    let sizes = min(countTrailingZeros(cell) + ((vec3(tally >> FIRST_AXIS_BIT) >> vec3(0u, 1u, 2u)) & vec3(1u)), vec3(30u));
    return ((cell >> sizes) | vec3(1u)) << sizes;
}

// An aggregate has the colour of its cell on a chessboard of cells like it. One at the corner of its block has the colour of
// the block, as the host gives it to the points of its grid.
fn counts_of(level: Level, id: u32) -> vec4<u32> {
    let tally = atomicLoad(&tallies[id - level.first]);
    if tally == 0u {
        return vec4(0u);
    }
    let cell = joined_cell(id, tally);
    let block_size = vec3(min(p.level + 1u, 30u));
    let is_at_corner = all(countTrailingZeros(cell & (cell - 1u)) > block_size);
    let places = cell >> (select(countTrailingZeros(cell), block_size, is_at_corner) + 1u);
    let colour = (places.x ^ places.y ^ places.z) & 1u;
    let aggregates = vec2(1u - colour, colour);
    return vec4(aggregates, aggregates * (tally % (1u << FIRST_AXIS_BIT)));
}

fn found(level: Level, leader: u32, id: u32, first_member: u32) {
    let cell = joined_cell(leader, atomicExchange(&tallies[leader - level.first], first_member));
    graph[p.first_members + id - p.finest] = first_member;
    for (var axis = 0u; axis < 3u; axis++) {
        cells[axis * p.capacity + id - p.finest] = cell[axis];
    }
}

fn number(level: Level, run: vec2<u32>, earlier: vec4<u32>, total: vec4<u32>) {
    let fits = level.end + total.x + total.y <= p.finest + p.capacity;
    var next = vec4(level.end, level.end + total.x, level.members_end, level.members_end + total.z) + earlier;
    for (var leader = run.x; leader < run.y; leader++) {
        let own = counts_of(level, leader);
        let places = select(next.xz, next.yw, own.y == 1u);
        let id = select(ABSENT, places.x, fits && own.x + own.y > 0u);
        atomicStore(&labels[leader - level.first], id);
        if id != ABSENT {
            found(level, leader, id, places.y);
        }
        next += own;
    }
}

fn describe_next_level(level: Level, total: vec4<u32>) {
    let next = Level(level.end, level.end + total.x, level.end + total.x + total.y, level.members_end + total.z + total.w);
    let header = 4u * (p.level + 1u);
    graph[header] = next.first;
    graph[header + 1u] = next.first_black;
    graph[header + 2u] = next.end;
    graph[header + 3u] = next.members_end;
    if next.end > p.finest + p.capacity {
        give_up(p.level + 1u, next.first);
    } else if next.end > next.first {
        graph[p.first_members + next.end - p.finest] = next.members_end;
    }
}

@compute @workgroup_size(GROUP)
fn main(@builtin(workgroup_id) group: vec3<u32>, @builtin(local_invocation_index) local: u32) {
    let level = level_at(p.level);
    let thread = group.x * GROUP + local;
    let run = min(level.first + vec2(thread, thread + 1u) * (size_of(level) / p.threads + 1u), vec2(level.end));
    var own = vec4(0u);
    for (var id = run.x; id < run.y; id++) {
        own += counts_of(level, id);
    }
    var earlier = vec4(0u);
    var total = vec4(0u);
    for (var other = local; !FIRST_PASS && other < p.groups_across; other += GROUP) {
        let at = p.partials + 4u * other;
        let partial = vec4(graph[at], graph[at + 1u], graph[at + 2u], graph[at + 3u]);
        earlier += select(vec4(0u), partial, other < group.x);
        total += partial;
    }
    own_counts[local] = own;
    earlier_groups[local] = earlier;
    all_groups[local] = total;
    workgroupBarrier();

    earlier = vec4(0u);
    total = vec4(0u);
    for (var other = 0u; other < GROUP; other++) {
        earlier += earlier_groups[other] + select(vec4(0u), own_counts[other], other < local);
        total += all_groups[other];
    }
    if !FIRST_PASS {
        number(level, run, earlier, total);
        if thread == 0u {
            describe_next_level(level, total);
        }
    } else if local == GROUP - 1u {
        for (var count = 0u; count < 4u; count++) {
            graph[p.partials + 4u * group.x + count] = (earlier + own)[count];
        }
    }
}

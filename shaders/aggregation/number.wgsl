// Step 4 of coarsening, in two passes. It numbers the aggregates in the order of their leaders, by a prefix sum over
// three counts: red aggregates, black ones, and members. Each thread takes a run of points. The FIRST_PASS leaves each
// workgroup's counts in `graph`, from p.partials on. The second gives each leader the id of its aggregate as its label,
// and the place of its first member as its tally.

var<workgroup> own_counts: array<vec3<u32>, GROUP>;
var<workgroup> earlier_groups: array<vec3<u32>, GROUP>;
var<workgroup> all_groups: array<vec3<u32>, GROUP>;

// The leader's cell, doubled along the axes on which the members are spread.
fn joined_cell(leader: u32, tally: u32) -> vec3<u32> {
    let cell = cell_of(leader);
    let sizes = min(countTrailingZeros(cell) + ((vec3(tally >> FIRST_AXIS_BIT) >> vec3(0u, 1u, 2u)) & vec3(1u)), vec3(30u));
    return ((cell >> sizes) | vec3(1u)) << sizes;
}

// An aggregate has the colour of its cell on a chessboard of cells like it. One at the corner of its block has the colour of
// the block, as the host gives it to the points of its grid.
fn counts_of(level: Level, id: u32) -> vec3<u32> {
    let tally = atomicLoad(&counts[tally_at(level, id)]);
    if tally == 0u {
        return vec3(0u);
    }
    let cell = joined_cell(id, tally);
    let block_size = vec3(min(p.level + 1u, 30u));
    let is_at_corner = all(countTrailingZeros(cell & (cell - 1u)) > block_size);
    let places = cell >> (select(countTrailingZeros(cell), block_size, is_at_corner) + 1u);
    let colour = (places.x ^ places.y ^ places.z) & 1u;
    return vec3(1u - colour, colour, tally % (1u << FIRST_AXIS_BIT));
}

fn found(level: Level, leader: u32, id: u32, members: vec2<u32>) {
    let cell = joined_cell(leader, atomicLoad(&counts[tally_at(level, leader)]));
    graph[word_of(id, FIRST_MEMBER)] = members.x;
    graph[word_of(id, MEMBERS_END)] = members.y;
    for (var axis = 0u; axis < 3u; axis++) {
        graph[word_of(id, CELL + axis)] = cell[axis];
    }
    atomicStore(&counts[tally_at(level, leader)], members.x);
}

fn number(level: Level, run: vec2<u32>, earlier: vec3<u32>, total: vec3<u32>) {
    let fits = level.end + total.x + total.y <= p.finest + p.capacity;
    var next = vec3(level.end, level.end + total.x, level.first) + earlier;
    for (var leader = run.x; leader < run.y; leader++) {
        let own = counts_of(level, leader);
        let id = select(ABSENT, select(next.x, next.y, own.y == 1u), fits && own.z > 0u);
        atomicStore(&counts[label_at(level, leader)], id);
        if id != ABSENT {
            found(level, leader, id, vec2(next.z, next.z + own.z));
        }
        next += own;
    }
}

fn describe_next_level(first: u32, total: vec3<u32>) {
    let header = 3u * (p.level + 1u);
    graph[header] = first;
    graph[header + 1u] = first + total.x;
    graph[header + 2u] = first + total.x + total.y;
    if first + total.x + total.y > p.finest + p.capacity {
        give_up(p.level + 1u, first);
    }
}

@compute @workgroup_size(GROUP)
fn main(@builtin(workgroup_id) group: vec3<u32>, @builtin(local_invocation_index) local: u32) {
    let level = level_at(p.level);
    let thread = group.x * GROUP + local;
    let run = min(level.first + vec2(thread, thread + 1u) * (size_of(level) / p.threads + 1u), vec2(level.end));
    var own = vec3(0u);
    for (var id = run.x; id < run.y; id++) {
        own += counts_of(level, id);
    }
    var earlier = vec3(0u);
    var total = vec3(0u);
    for (var other = local; !FIRST_PASS && other < p.groups_across; other += GROUP) {
        let at = p.partials + 3u * other;
        let partial = vec3(graph[at], graph[at + 1u], graph[at + 2u]);
        earlier += select(vec3(0u), partial, other < group.x);
        total += partial;
    }
    own_counts[local] = own;
    earlier_groups[local] = earlier;
    all_groups[local] = total;
    workgroupBarrier();

    earlier = vec3(0u);
    total = vec3(0u);
    for (var other = 0u; other < GROUP; other++) {
        earlier += earlier_groups[other] + select(vec3(0u), own_counts[other], other < local);
        total += all_groups[other];
    }
    if !FIRST_PASS {
        number(level, run, earlier, total);
        if thread == 0u {
            describe_next_level(level.end, total);
        }
    } else if local == GROUP - 1u {
        for (var count = 0u; count < 3u; count++) {
            graph[p.partials + 3u * group.x + count] = (earlier + own)[count];
        }
    }
}

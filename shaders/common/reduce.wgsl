// The entry point of reductions, which are kernels that define `term(thread)`. Each workgroup stores
// one quad: the sums of the x and of the y of its terms, and the maxima of their z and of their w. With p.only_sums all four
// are sums.

var<workgroup> terms: array<quad, GROUP>;

fn merged(a: quad, b: quad) -> quad {
    return quad(a.xy + b.xy, select(max(a.zw, b.zw), a.zw + b.zw, p.only_sums != 0u));
}

@compute @workgroup_size(GROUP)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) local: u32) {
    let group = id.y * p.groups_across + id.x;
    var own = quad(0.0);
    if group * GROUP + local < p.threads {
        own = term(group * GROUP + local);
    }
    terms[local] = own;
    workgroupBarrier();
    if local == 0u && group * GROUP < p.threads {
        var result = quad(0.0);
        for (var i = 0u; i < GROUP; i++) {
            result = merged(result, terms[i]);
        }
        results[p.first_result + group] = result;
    }
}

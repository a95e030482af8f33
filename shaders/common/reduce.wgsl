// The entry point of kernels that define `term(thread)`: each workgroup stores the sum of its terms.

var<workgroup> terms: array<real, GROUP>;

@compute @workgroup_size(GROUP)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) local: u32) {
    let group = id.y * p.groups_across + id.x;
    var own = real(0.0);
    if group * GROUP + local < p.threads {
        own = term(group * GROUP + local);
    }
    terms[local] = own;
    workgroupBarrier();
    if local == 0u && group * GROUP < p.threads {
        var sum = real(0.0);
        for (var i = 0u; i < GROUP; i++) {
            sum += terms[i];
        }
        sums[p.first_sum + group] = sum;
    }
}

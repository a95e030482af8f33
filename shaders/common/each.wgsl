// The entry point of kernels that define `visit(thread)`.

@compute @workgroup_size(GROUP)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) local: u32) {
    let thread = (id.y * p.groups_across + id.x) * GROUP + local;
    if thread < p.threads {
        visit(thread);
    }
}

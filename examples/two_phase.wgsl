// The kernels of two_phase.rs, which defines N, H and STEP. Lengths are in cells. Cell (i, j) has the index i·N + j, and
// its velocity is that on its left and its lower face.

const GRAVITY = 1.0;
const WATER_DENSITY = 1000.0;

// Two copies of the velocity and of the share of water, as (u, v, share, unused). A step carries the first to the second.
@group(0) @binding(0) var<storage, read_write> state: array<vec4<f32>>;
@group(0) @binding(1) var<storage, read_write> k: array<f32>;
@group(0) @binding(2) var<storage, read_write> f: array<f32>;
@group(0) @binding(3) var<storage, read_write> pressure: array<f32>;

fn index(cell: vec2<i32>) -> i32 {
    let inside = clamp(cell, vec2(0), vec2(N - 1));
    return inside.x * N + inside.y;
}

// Interpolates one component, whose value for cell (0, 0) lies at `origin`.
fn sample(component: u32, origin: vec2<f32>, place: vec2<f32>) -> f32 {
    let cell = vec2<i32>(floor(place - origin));
    let t = fract(place - origin);
    let lower = mix(state[index(cell)][component], state[index(cell + vec2(1, 0))][component], t.x);
    return mix(lower, mix(state[index(cell + vec2(0, 1))][component], state[index(cell + 1)][component], t.x), t.y);
}

// Semi-Lagrangian advection: takes the value from where the flow was one step ago.
fn carried(component: u32, origin: vec2<f32>, cell: vec2<i32>) -> f32 {
    let place = vec2<f32>(cell) + origin;
    let velocity = vec2(sample(0u, vec2(0.0, 0.5), place), sample(1u, vec2(0.5, 0.0), place));
    return sample(component, origin, place - velocity * STEP / H);
}

@compute @workgroup_size(8, 8)
fn advect(@builtin(global_invocation_id) id: vec3<u32>) {
    let cell = vec2<i32>(id.xy);
    let velocity = vec2(carried(0u, vec2(0.0, 0.5), cell), carried(1u, vec2(0.5, 0.0), cell) - GRAVITY * STEP);
    let share = carried(2u, vec2(0.5), cell);
    // Nothing passes through the walls.
    state[N * N + index(cell)] = vec4(select(velocity, vec2(0.0), cell == vec2(0)), share, 0.0);
    k[index(cell)] = 1.0 / mix(1.0, WATER_DENSITY, share);
}

@compute @workgroup_size(8, 8)
fn diverge(@builtin(global_invocation_id) id: vec3<u32>) {
    let cell = vec2<i32>(id.xy);
    let beyond = vec2(state[N * N + index(cell + vec2(1, 0))].x, state[N * N + index(cell + vec2(0, 1))].y);
    let outflow = select(beyond, vec2(0.0), cell == vec2(N - 1)) - state[N * N + index(cell)].xy;
    f[index(cell)] = -(outflow.x + outflow.y) / (H * STEP);
}

// A face has the harmonic mean of k, as in the solver.
fn flux(own: i32, below: i32) -> f32 {
    return 2.0 * k[own] * k[below] / (k[own] + k[below]) * (pressure[below] - pressure[own]) / H;
}

@compute @workgroup_size(8, 8)
fn project(@builtin(global_invocation_id) id: vec3<u32>) {
    let cell = vec2<i32>(id.xy);
    let own = index(cell);
    let fluxes = vec2(flux(own, index(cell - vec2(1, 0))), flux(own, index(cell - vec2(0, 1))));
    state[own] = state[N * N + own] + vec4(STEP * fluxes, 0.0, 0.0);
}

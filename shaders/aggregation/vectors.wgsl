// The three vectors that each coarse level has in `vectors`. A visit leaves its result in the correction, and keeps it in
// the halfway vector between the sweeps on the way down and those on the way up.

const CORRECTION = 0u;
const HALFWAY = 1u;
const RHS = 2u;

fn place_in(vector: u32, id: u32) -> u32 {
    return vector * p.capacity + id - p.finest;
}

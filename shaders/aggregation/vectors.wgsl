// The three vectors that each coarse level has in `vectors`. A visit leaves its result in the correction, and keeps it in
// the halfway vector between the sweep on the way down and the one on the way up.

const RHS = 0u;
const CORRECTION = 1u;
const HALFWAY = 2u;

fn place_in(vector: u32, id: u32) -> u32 {
    return vector * p.capacity + id - p.finest;
}

fn parents_correction(id: u32) -> real {
    if family[id] == ABSENT {
        return 0.0;
    }
    return vectors[place_in(CORRECTION, family[id])];
}

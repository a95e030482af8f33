// The three vectors that each coarse level has in `vectors`. Its correction is in one of the first two, and each sweep
// takes it to the other.

const RHS = 2u;

fn place_in(vector: u32, id: u32) -> u32 {
    return vector * p.capacity + id - p.finest;
}

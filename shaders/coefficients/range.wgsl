// The range of k. A value is judged by its bits, because a GPU need not compare NaN as IEEE 754 says.

const LEAST = 1e-18f;
const GREATEST = 1e18f;

fn lies_within(value: float64, least: f32, greatest: f32) -> bool {
    let bits = bitcast<u32>(f32(narrow(value)));
    return bits >= bitcast<u32>(least) && bits <= bitcast<u32>(greatest);
}

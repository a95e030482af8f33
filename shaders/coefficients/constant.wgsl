// Stands in for a user buffer whose values are all the same.

fn fetch(index: vec3<u32>) -> float64 { return p.value; }

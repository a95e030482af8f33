// Stands in for `interpolate.wgsl` where nothing is to be added to x.

fn prolonged(index: vec3<u32>) -> Halves {
    return Halves();
}

fn fetch(at: u32) -> wide { return wide_of(real(theirs[at])); }
fn store(at: u32, value: wide) { theirs[at] = f32(narrow(value)); }

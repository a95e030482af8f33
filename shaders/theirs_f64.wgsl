fn fetch(at: u32) -> wide { return theirs[at]; }
fn store(at: u32, value: wide) { theirs[at] = value; }

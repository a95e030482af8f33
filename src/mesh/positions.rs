//! Positions anywhere in the box, as opposed to those of the points.

use super::Mesh;

impl Mesh {
    /// The length of the box along one of the user's axes.
    pub fn length(&self, user: usize) -> f64 {
        self.corners[1][user] - self.corners[0][user]
    }

    /// The shortest step from one position to another, which may cross a periodic side.
    pub fn step(&self, from: [f64; 3], to: [f64; 3]) -> [f64; 3] {
        let (whole, mut step) = (self.whole(), [0, 1, 2].map(|user| to[user] - from[user]));
        for (_, user) in whole.axes().filter(|&(axis, _)| whole.periodic[axis]) {
            step[user] -= whole.length(user) * (step[user] / whole.length(user)).round();
        }
        step
    }
}

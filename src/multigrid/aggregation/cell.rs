//! Where an aggregate lies: in a box of the finest grid that is a power of two long on each axis.
//!
//! A box doubles only along the axes on which its points were joined. Under anisotropy a block is therefore still two
//! points wide along the weak axes, however many levels it takes them to become strong.

use crate::mesh::Index;

/// Each number is twice the coordinate of the box's middle, so its trailing zeros are the logarithm of the length.
#[derive(Clone, Copy, Debug, Default, PartialEq, bytemuck::Zeroable, bytemuck::Pod)]
#[repr(transparent)]
pub(super) struct Cell([u32; 3]);

impl Cell {
    #[inline(always)]
    pub fn of_point(index: Index) -> Self {
        Self(index.map(|i| 2 * i as u32 + 1))
    }

    /// The logarithm of the longer of two boxes along an axis, and the bits in which their places then differ.
    #[inline(always)]
    fn compare(self, other: Self, axis: usize) -> (u32, u64) {
        let size = self.0[axis].trailing_zeros().max(other.0[axis].trailing_zeros());
        (size, u64::from(self.0[axis] ^ other.0[axis]) >> (size + 1))
    }

    /// Whether two boxes lie in one block, which is twice as long as the longer of them along each axis.
    #[inline(always)]
    pub fn shares_block(self, other: Self) -> bool {
        (0..3).all(|axis| self.compare(other, axis).1 <= 1)
    }

    /// The box of an aggregate, given that of its leader and those of all its members.
    #[inline(always)]
    pub fn joined(self, members: impl Iterator<Item = Self>) -> Self {
        let sizes = members.fold([0; 3], |sizes, member| {
            [0, 1, 2].map(|axis| {
                let (size, difference) = self.compare(member, axis);
                sizes[axis].max(size + u32::from(difference != 0)).min(31)
            })
        });
        self.resized(sizes)
    }

    /// The box of the finest grid's block that holds this point, if that is split along these axes.
    #[inline(always)]
    pub fn doubled(self, axes: [bool; 3]) -> Self {
        self.resized(axes.map(u32::from))
    }

    #[inline(always)]
    fn resized(self, sizes: [u32; 3]) -> Self {
        Self([0, 1, 2].map(|axis| (self.0[axis] >> sizes[axis] | 1) << sizes[axis]))
    }

    /// The box's colour on a chessboard of boxes like it.
    pub fn colour(self) -> u32 {
        self.0.iter().fold(0, |colour, middle| colour ^ (middle >> middle.trailing_zeros() >> 1 & 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_grows_only_along_the_axis_on_which_points_were_joined() {
        let pair = |plane, column| {
            Cell::of_point([plane, 0, column])
                .joined([0, 1].into_iter().map(|i| Cell::of_point([plane, 0, column + i])))
        };
        assert!(pair(0, 0).shares_block(pair(1, 2)));
        assert!(!pair(0, 0).shares_block(pair(2, 0)) && !pair(0, 2).shares_block(pair(0, 4)));
        assert_eq!([pair(0, 0), pair(0, 2), pair(1, 2)].map(Cell::colour), [0, 1, 0]);
    }
}

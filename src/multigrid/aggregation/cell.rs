//! Where an aggregate lies: in a box of the finest grid that is a power of two long on each axis.
//!
//! A box doubles only along the axes on which its points were joined. Under anisotropy a block is therefore still two
//! points wide along the weak axes, however many levels it takes them to become strong. On level l no box is longer than
//! 2ˡ, so each lies within one cell of that level's grid.

use crate::mesh::Index;

/// Each number is twice the coordinate of the box's middle, so its trailing zeros are the logarithm of the length. The
/// default is no box.
#[derive(Clone, Copy, Debug, Default, PartialEq, bytemuck::Zeroable, bytemuck::Pod)]
#[repr(transparent)]
pub(super) struct Cell([u32; 3]);

/// From this level on a box is as long as any grid.
pub(super) const DEEPEST: u32 = 30;

impl Cell {
    /// The whole of one cell of a level's grid.
    #[inline(always)]
    pub fn of_grid([plane, row, column]: Index, level: u32) -> Self {
        Self([(2 * plane as u32 + 1) << level, (2 * row as u32 + 1) << level, (2 * column as u32 + 1) << level])
    }

    /// The cell of a level's grid that holds the box.
    #[inline(always)]
    pub fn index(self, level: u32) -> Index {
        self.0.map(|middle| (middle >> level >> 1) as usize)
    }

    #[inline(always)]
    pub fn fills_its_cell(self, level: u32) -> bool {
        (self.0[0] | self.0[1] | self.0[2]).trailing_zeros() == level
    }

    /// The logarithm of the longer of two boxes along an axis, and the bits in which their places then differ.
    #[inline(always)]
    fn compare(self, other: Self, axis: usize) -> (u32, u32) {
        let size = self.0[axis].trailing_zeros().max(other.0[axis].trailing_zeros());
        (size, (self.0[axis] ^ other.0[axis]) >> size >> 1)
    }

    /// Whether two boxes lie in one block, which is twice as long as the longer of them along each axis.
    #[inline(always)]
    pub fn shares_block(self, other: Self) -> bool {
        self.compare(other, 0).1 | self.compare(other, 1).1 | self.compare(other, 2).1 <= 1
    }

    /// The box of an aggregate of `level` once it has gained a member.
    #[inline(always)]
    pub fn joined(self, member: Self, level: u32) -> Self {
        let size = |axis: usize| {
            let (size, difference) = self.compare(member, axis);
            (size + u32::from(difference != 0)).min(level)
        };
        self.resized([size(0), size(1), size(2)])
    }

    /// A box of the same size at another point of the finest grid.
    pub fn moved_to(self, point: Index) -> Self {
        Self::of_grid(point, 0).resized(self.0.map(u32::trailing_zeros))
    }

    #[inline(always)]
    fn resized(self, sizes: [u32; 3]) -> Self {
        let middle = |axis: usize| (self.0[axis] >> sizes[axis] | 1) << sizes[axis];
        Self([middle(0), middle(1), middle(2)])
    }

    /// The box's colour on a chessboard of boxes like it.
    #[inline]
    pub fn colour(self) -> u8 {
        self.0.iter().fold(0, |colour, middle| colour ^ (middle >> middle.trailing_zeros() >> 1 & 1) as u8)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_grows_only_along_the_axis_on_which_points_were_joined() {
        let pair =
            |plane, column| Cell::of_grid([plane, 0, column], 0).joined(Cell::of_grid([plane, 0, column + 1], 0), 1);
        assert!(pair(0, 0).shares_block(pair(1, 2)));
        assert!(!pair(0, 0).shares_block(pair(2, 0)) && !pair(0, 2).shares_block(pair(0, 4)));
        assert_eq!([pair(0, 0), pair(0, 2), pair(1, 2)].map(Cell::colour), [0, 1, 0]);
        assert_eq!(pair(3, 4).index(1), [1, 0, 2]);
    }
}

//! The volumes and positions of a level's points, which the full approximation scheme (FAS) needs in order to evaluate
//! g on every level.

use super::matrix::ABSENT;
use crate::discrete::System;
use crate::mesh::StorageLayout;
use crate::problem::Result;
use crate::runtime::memory::Aligned;
use crate::runtime::simd::Real;

/// The points of one block. The arrays are indexed by storage slot.
#[derive(Debug)]
pub(crate) struct LevelPoints<T> {
    /// The weight of g in each row, which is the control volume over the system's scale. It is zero where there is no
    /// unknown.
    pub volumes: Aligned<T>,
    /// The coordinates, if g uses them.
    pub positions: Vec<Aligned<T>>,
    /// For each slot of the coarse block below, the slot of this block at the same position, or [`ABSENT`].
    pub coinciding: Vec<u32>,
}

impl<T: Real> LevelPoints<T> {
    pub fn finest(system: &System, layout: &StorageLayout) -> Result<Self> {
        let points = &system.mesh.points;
        let coordinates =
            if system.g.as_ref().is_some_and(|g| g.uses_position()) { system.mesh.axes().count() } else { 0 };
        let mut level = Self::zeroed(layout.len(), coordinates)?;
        for index in points.indices() {
            let slot = layout.slot(index);
            level.volumes[slot] =
                T::of(if system.is_unknown(index) { system.volume(index) / system.scale } else { 0.0 });
            level.positions.iter_mut().zip(points.position(index)).for_each(|(all, x)| all[slot] = T::of(x));
        }
        Ok(level)
    }

    fn zeroed(len: usize, coordinates: usize) -> Result<Self> {
        let positions = (0..coordinates).map(|_| Aligned::zeroed(len)).collect::<Result<_>>()?;
        Ok(Self { volumes: Aligned::zeroed(len)?, positions, coinciding: Vec::new() })
    }

    /// Builds the points of the next coarser level, which has `len` slots, and records `self.coinciding`. `pairs` gives
    /// the coarse and the fine slot of each coarse point, and `restrict` sums the volumes onto the coarse level.
    pub fn coarsened(
        &mut self,
        len: usize,
        pairs: impl Iterator<Item = (usize, usize)>,
        restrict: impl FnOnce(&[T], &mut [T]),
    ) -> Result<Self> {
        let mut coarse = Self::zeroed(len, self.positions.len())?;
        restrict(&self.volumes, &mut coarse.volumes);
        self.coinciding = vec![ABSENT; len];
        for (slot, fine_slot) in pairs {
            self.coinciding[slot] = fine_slot as u32;
            coarse.positions.iter_mut().zip(&self.positions).for_each(|(coarse, fine)| coarse[slot] = fine[fine_slot]);
        }
        Ok(coarse)
    }

    #[inline]
    pub fn position(&self, slot: usize) -> [f64; 3] {
        [0, 1, 2].map(|axis| self.positions.get(axis).map_or(0.0, |all| all[slot].into()))
    }
}

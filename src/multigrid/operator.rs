//! The three forms that a level's operator takes.

use std::ops::Range;

use super::matrix::{ABSENT, Matrix, Rows};
use super::packing::Packing;
use crate::discrete::{Index, Uniform};
use crate::memory::Aligned;
use crate::simd::Real;
use crate::team::Team;

#[derive(Debug)]
pub(crate) enum Operator<T> {
    Uniform(Packing, Uniform),
    Varying(Packing, Varying<T>),
    Sparse(Sparse<T>),
}

/// Packed weights, laid out like [`Faces`](crate::discrete::Faces). Absent axes have empty arrays.
#[derive(Debug)]
pub(crate) struct Varying<T> {
    pub forward: [Aligned<T>; 3],
    pub backward: Option<[Aligned<T>; 3]>,
    pub leak: Aligned<T>,
}

impl<T> Varying<T> {
    #[inline(always)]
    pub fn backward(&self) -> &[Aligned<T>; 3] {
        self.backward.as_ref().unwrap_or(&self.forward)
    }
}

/// An algebraic level, stored colour by colour.
#[derive(Debug)]
pub(crate) struct Sparse<T> {
    pub weights: Rows<T>,
    pub leak: Vec<T>,
    /// No two points of a colour are coupled.
    pub colours: Vec<Range<usize>>,
}

impl<T: Real> Operator<T> {
    pub fn packing(&self) -> Option<&Packing> {
        match self {
            Self::Uniform(packing, _) | Self::Varying(packing, _) => Some(packing),
            Self::Sparse(_) => None,
        }
    }

    /// The length of a vector on this level.
    pub fn len(&self) -> usize {
        match self {
            Self::Uniform(packing, _) | Self::Varying(packing, _) => packing.len(),
            Self::Sparse(sparse) => sparse.leak.len(),
        }
    }

    pub fn points(&self) -> usize {
        match self {
            Self::Uniform(packing, _) | Self::Varying(packing, _) => packing.points(),
            Self::Sparse(sparse) => sparse.colours.last().map_or(0, |last| last.end),
        }
    }

    pub fn colours(&self) -> usize {
        match self {
            Self::Sparse(sparse) => sparse.colours.len(),
            _ => 2,
        }
    }

    /// The operator over its unknowns alone.
    pub fn matrix(&self, team: &Team) -> Matrix {
        match self {
            Self::Uniform(packing, uniform) => structured_matrix(team, packing, |index| {
                let (weights, leak) =
                    if uniform.is_unknown(index) { uniform.weights(index) } else { Default::default() };
                ([0, 1, 2, 3, 4, 5].map(|side| weights[side / 2][side % 2]), leak)
            }),
            Self::Varying(packing, varying) => structured_matrix(team, packing, |index| {
                let (own, around) = (packing.slot(index), packing.neighbour_slots(index));
                let weight = |side: usize| match side % 2 {
                    _ if packing.shape[side / 2] == 1 => 0.0,
                    0 => varying.backward()[side / 2][around[side]].into(),
                    _ => varying.forward[side / 2][own].into(),
                };
                ([0, 1, 2, 3, 4, 5].map(weight), varying.leak[own].into())
            }),
            Self::Sparse(sparse) => {
                let len = self.points();
                Matrix {
                    weights: Rows::build(team, len, len, |i, sum| {
                        sparse.weights.row(i).for_each(|(j, weight)| sum.add(j, weight.into()))
                    }),
                    leak: sparse.leak[..len].iter().map(|&leak| leak.into()).collect(),
                    slots: (0..len as u32).collect(),
                }
            }
        }
    }
}

fn structured_matrix(team: &Team, packing: &Packing, row_at: impl Fn(Index) -> ([f64; 6], f64) + Sync) -> Matrix {
    let mut matrix = Matrix::default();
    let mut row_of = vec![ABSENT; packing.len()];
    let mut unknowns = Vec::new();
    for index in ndarray::indices(packing.shape).into_iter().map(Index::from) {
        let (weights, leak) = row_at(index);
        if leak != 0.0 || weights != [0.0; 6] {
            row_of[packing.slot(index)] = matrix.len() as u32;
            matrix.slots.push(packing.slot(index) as u32);
            matrix.leak.push(leak);
            unknowns.push(index.map(|i| i as u32));
        }
    }
    packing.wrap(team, &mut row_of);
    matrix.weights = Rows::build(team, unknowns.len(), unknowns.len(), |i, sum| {
        let index = unknowns[i].map(|i| i as usize);
        for (slot, weight) in packing.neighbour_slots(index).into_iter().zip(row_at(index).0) {
            if weight != 0.0 && row_of[slot] != ABSENT {
                sum.add(row_of[slot] as usize, weight);
            }
        }
    });
    matrix
}

//! The kernels of the full approximation scheme. The GPU's versions are in `shaders/nonlinear`.

use super::fas::{PointEquation, react};
use super::store::Store;
use crate::multigrid::backend::Vector::{Base, Correction, Lower, Work};
use crate::multigrid::backend::{HUGE, Injection, PointStep};
use crate::multigrid::hierarchy::Block;
use crate::multigrid::matrix::ABSENT;
use crate::multigrid::operator::Operator;
use crate::problem::Reaction;
use crate::runtime::ThreadPool;
use crate::runtime::simd::Real;

/// Sets `data[slot] = value(slot, data[slot])` at the points of one colour, or at all points.
fn each_point<T: Real, V: Copy + Send>(
    pool: &ThreadPool,
    operator: &Operator<T>,
    colour: Option<usize>,
    data: &mut [V],
    value: impl Fn(usize, V) -> V + Sync,
) {
    let update = |values: &mut [V], start: usize| {
        values.iter_mut().zip(start..).for_each(|(old, slot)| *old = value(slot, *old))
    };
    match operator {
        Operator::Sparse(matrix) => {
            let range = matrix.slots_of(colour);
            pool.rows(&mut data[range.clone()], 1, |part, values| update(values, range.start + part.start));
        }
        Operator::Aggregated(_) => unreachable!("nonlinear levels are not aggregated"),
        Operator::Uniform(layout, _) | Operator::Varying(layout, _) => layout.each_plane(pool, data, |plane, slots| {
            for (row, parity) in (0..layout.shape[1]).flat_map(|row| [(row, 0), (row, 1)]) {
                if colour.is_none_or(|colour| (plane + row + parity) % 2 == colour) {
                    let (start, count) = (layout.slot([plane, row, parity]), (layout.shape[2] + 1 - parity) / 2);
                    update(&mut slots[start - layout.plane_start(plane)..][..count], start);
                }
            }
        }),
    }
}

pub(super) fn pointwise<T: Real>(
    pool: &ThreadPool,
    g: Option<&Reaction>,
    block: &Block<T>,
    store: &mut Store<T>,
    step: PointStep,
) {
    let Some(points) = &block.points else { return };
    let (written, colour) = match step {
        PointStep::Relax(relaxation) => (Correction, relaxation.colour),
        PointStep::Project => (Correction, None),
        PointStep::SubtractReaction | PointStep::ReleaseContact => (Work, None),
        PointStep::Rebase => {
            let (Some(g), mut at_base) = (g, std::mem::take(&mut store.reaction_at_base)) else { return };
            each_point(pool, &block.operator, None, &mut at_base, |slot, _| match points.volumes[slot] == T::ZERO {
                true => [T::ZERO; 2],
                false => react(g, points, slot, store[Base][slot].into()).map(T::of),
            });
            return store.reaction_at_base = at_base;
        }
    };
    store.writing(written, |store, out| {
        let (equation, x, work) = (PointEquation { g, points, store }, &store[Correction][..], &store[Work][..]);
        each_point(pool, &block.operator, colour, out, |slot, old| {
            let old: f64 = old.into();
            T::of(match step {
                _ if points.volumes[slot] == T::ZERO => 0.0,
                PointStep::Relax(relaxation) => equation.relax(slot, old, work[slot].into(), relaxation.factor),
                PointStep::Project => old.max(equation.bounds(slot)[0]).min(equation.bounds(slot)[1]),
                PointStep::SubtractReaction => old - equation.change(slot, x[slot].into())[0],
                PointStep::ReleaseContact if equation.is_in_contact(slot, x[slot].into(), old) => 0.0,
                PointStep::ReleaseContact | PointStep::Rebase => old,
            })
        });
    });
}

/// Injection: each coarse point takes a value from the fine point at the same position.
pub(super) fn inject<T: Real>(
    pool: &ThreadPool,
    blocks: [&Block<T>; 2],
    [store, below]: [&mut Store<T>; 2],
    injection: Injection,
) {
    let (Some(points), Some(coarse_points)) = (&blocks[0].points, &blocks[1].points) else { return };
    let (equation, x, residual) = (PointEquation { g: None, points, store }, &store[Correction], &store[Work]);
    let written = match injection {
        Injection::Base => Base,
        Injection::Bound(bound) => bound,
        Injection::ContactForce => Work,
    };
    pool.update(&mut below[written], |slot, old| {
        if points.coinciding[slot] == ABSENT {
            return old;
        }
        let fine = points.coinciding[slot] as usize;
        let is_unknown = points.volumes[fine] != T::ZERO;
        match injection {
            Injection::Base => store[Base][fine] + x[fine],
            Injection::Bound(bound) if is_unknown => store[bound][fine] - x[fine],
            Injection::Bound(bound) => T::of(if bound == Lower { -HUGE } else { HUGE }),
            Injection::ContactForce
                if is_unknown && equation.is_in_contact(fine, x[fine].into(), residual[fine].into()) =>
            {
                residual[fine] * (coarse_points.volumes[slot] / points.volumes[fine])
            }
            Injection::ContactForce => T::ZERO,
        }
    });
}

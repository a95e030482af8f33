//! The level operations of FAS: the linear kernels, followed by a pointwise pass.

use super::fas::{HUGE, Terms, react};
use super::residual::Output;
use super::{Cpu, restrict_field, sparse};
use crate::multigrid::hierarchy::{Smoothing, Transfer};
use crate::multigrid::matrix::ABSENT;
use crate::multigrid::operator::Operator;
use crate::problem::Smoother;
use crate::runtime::ThreadPool;
use crate::runtime::simd::Real;

/// Sets `data[slot] = value(slot, data[slot])` at the points of one colour, or at all.
fn each_point<T: Real, V: Copy + Send>(
    pool: &ThreadPool,
    operator: &Operator<T>,
    colour: Option<usize>,
    data: &mut [V],
    value: impl Fn(usize, V) -> V + Sync,
) {
    match operator {
        Operator::Sparse(level) => {
            let range = colour.map_or(0..operator.points(), |colour| level.colours[colour].clone());
            pool.update(&mut data[range.clone()], |i, old| value(range.start + i, old));
        }
        Operator::Uniform(layout, _) | Operator::Varying(layout, _) => layout.each_plane(pool, data, |plane, slots| {
            let first = layout.plane_start(plane);
            for row in 0..layout.shape[1] {
                for parity in (0..2).filter(|parity| colour.is_none_or(|colour| (plane + row + parity) % 2 == colour)) {
                    let (start, count) = (layout.slot([plane, row, parity]), (layout.shape[2] + 1 - parity) / 2);
                    slots[start - first..][..count]
                        .iter_mut()
                        .zip(start..)
                        .for_each(|(old, slot)| *old = value(slot, *old));
                }
            }
        }),
    }
}

impl<T: Real> Cpu<T> {
    /// Evaluates g at a level's new base.
    pub(crate) fn rebase(&mut self, rank: usize) {
        let (level, state) = (&self.hierarchy.levels[rank], &mut self.states[rank]);
        if let (Some(g), Some(sites)) = (&self.g, &level.sites) {
            each_point(&self.pool, &level.operator, None, &mut state.at_base, |slot, _| {
                if sites.volumes[slot] == T::ZERO {
                    [T::ZERO; 2]
                } else {
                    react(g, sites, slot, state.base[slot].into()).map(T::of)
                }
            });
        }
    }

    pub(super) fn smooth_nonlinear(&mut self, rank: usize, smoothing: Smoothing) {
        let (pool, level, store) = (&self.pool, &self.hierarchy.levels[rank], &mut self.stores[rank]);
        let Some(sites) = &level.sites else { return };
        let terms = Terms { g: self.g.as_ref(), sites, state: &self.states[rank] };
        let colours: Vec<_> = match smoothing.smoother {
            Smoother::Jacobi => vec![None; smoothing.sweeps],
            _ => smoothing.colour_order(level.operator.colours()).map(Some).collect(),
        };
        for colour in colours {
            match (&level.operator, colour) {
                (Operator::Sparse(matrix), Some(colour)) => {
                    sparse::evaluate(
                        pool,
                        matrix,
                        matrix.colours[colour].clone(),
                        Output::Residual,
                        [&store.rhs, &store.x],
                        &mut store.spare,
                    );
                }
                _ => store.evaluate(pool, &level.operator, Output::Residual),
            }
            let residual = &store.spare[..];
            each_point(pool, &level.operator, colour, &mut store.x, |slot, x| {
                T::of(terms.relax(slot, x.into(), residual[slot].into(), smoothing.factor))
            });
        }
    }

    pub(super) fn restrict_nonlinear(&mut self, rank: usize) {
        let (pool, [level, next]) = (&self.pool, [rank, rank + 1].map(|rank| &self.hierarchy.levels[rank]));
        let (Some(sites), Some(next_sites), Some(transfer)) = (&level.sites, &next.sites, &level.transfer) else {
            return;
        };
        let ([store, next_store], [state, next_state]) =
            (super::pair(&mut self.stores, rank), super::pair(&mut self.states, rank));
        let terms = Terms { g: self.g.as_ref(), sites, state };
        store.evaluate(pool, &level.operator, Output::Residual);
        let x = &store.x[..];
        if terms.g.is_some() {
            each_point(pool, &level.operator, None, &mut store.spare, |slot, linear| {
                if sites.volumes[slot] == T::ZERO {
                    T::ZERO
                } else {
                    linear - T::of(terms.change(slot, x[slot].into())[0])
                }
            });
        }
        let twin = |slot: usize| Some(next_sites.twins[slot]).filter(|&twin| twin != ABSENT).map(|twin| twin as usize);
        let has_bounds = !state.room[0].is_empty();
        if has_bounds {
            // What a bound absorbs is kept from the neighbours, but still presses its own twin against the bound.
            let residual = &store.spare[..];
            let is_held = |slot: usize, residual: T| terms.is_held(slot, x[slot].into(), residual.into());
            pool.update(&mut next_store.spare, |slot, _| {
                match twin(slot).filter(|&twin| is_held(twin, residual[twin])) {
                    Some(twin) if sites.volumes[twin] != T::ZERO => {
                        residual[twin] * (next_sites.volumes[slot] / sites.volumes[twin])
                    }
                    _ => T::ZERO,
                }
            });
            each_point(pool, &level.operator, None, &mut store.spare, |slot, residual| {
                if is_held(slot, residual) { T::ZERO } else { residual }
            });
        }
        match (transfer, level.operator.layout().zip(next.operator.layout())) {
            (Transfer::Tensor { restriction, .. }, Some(layouts)) => {
                restrict_field(pool, layouts.into(), restriction, &store.spare, &mut next_store.rhs)
            }
            (Transfer::Sparse { restriction, .. }, _) => {
                sparse::multiply(pool, restriction, &store.spare, &mut next_store.rhs, false)
            }
            _ => unreachable!("tensor transfers join structured levels"),
        }
        pool.update(&mut next_state.base, |slot, _| twin(slot).map_or(T::ZERO, |twin| state.base[twin] + x[twin]));
        if has_bounds {
            let pressure = &next_store.spare[..];
            pool.update(&mut next_store.rhs, |slot, rhs| rhs + pressure[slot]);
            next_store.spare.fill(T::ZERO);
            for end in 0..2 {
                let open = T::of([-HUGE, HUGE][end]);
                let room =
                    |twin: usize| if sites.volumes[twin] == T::ZERO { open } else { state.room[end][twin] - x[twin] };
                pool.update(&mut next_state.room[end], |slot, _| twin(slot).map_or(open, room));
            }
        }
        self.rebase(rank + 1);
    }

    /// Brings a prolonged change back within its room.
    pub(super) fn confine(&mut self, rank: usize) {
        let (level, [lower, upper]) = (&self.hierarchy.levels[rank], &self.states[rank].room);
        let Some(sites) = level.sites.as_ref().filter(|_| !lower.is_empty()) else { return };
        each_point(&self.pool, &level.operator, None, &mut self.stores[rank].x, |slot, x| match x {
            _ if sites.volumes[slot] == T::ZERO => T::ZERO,
            _ if x < lower[slot] => lower[slot],
            _ if x > upper[slot] => upper[slot],
            _ => x,
        });
    }
}

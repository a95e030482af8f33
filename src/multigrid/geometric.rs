//! Builds geometric coarse levels, by standard coarsening or semicoarsening: a level takes every other point along each
//! strongly coupled axis.
//!
//! The coarse operator is the Galerkin product `Pᵀ A P` with linear interpolation P, lumped back to 3, 5 or 7 points.
//! Lumping only adds energy, so a correction cannot overshoot however k jumps. For constant coefficients the result is
//! the usual rediscretisation.

use super::hierarchy::{Block, RestrictField, Transfer};
use super::level_points::LevelPoints;
use super::operator::{Operator, Varying};
use super::plan::{COARSEST_POINTS, LevelKind, Plan, Smoothing};
use super::sharing::{Handover, Sharing};
use super::transfer::{AxisTransfer, TensorTransfer};
use super::upwind;
use crate::discrete::{AxisOperator, Faces, System, Uniform};
use crate::mesh::{Index, Partition, StorageLayout};
use crate::problem::{Prolongation, Restriction, Result, Smoother};
use crate::runtime::memory::{Aligned, with_scratch};
use crate::runtime::simd::{Real, is_zero, kernel};

/// An axis is not coarsened while its coupling is below this share of the strongest, because a point smoother does not
/// smooth the error along it.
const STRONG_SHARE: f64 = 0.33;

/// The best relaxation factors in measured V(2,2) cycles, indexed by the number of axes that are coarsened.
const RED_BLACK_FACTORS: [f64; 4] = [1.0, 1.0, 1.18, 1.3];
/// The damping factors 2d/(2d + 1), which give Jacobi its best smoothing factor when d axes are coarsened.
const JACOBI_FACTORS: [f64; 4] = [1.0, 2.0 / 3.0, 0.8, 6.0 / 7.0];

/// The number of red-black sweeps on coarse levels where k jumps, and their over-relaxation factor.
const JUMP_SWEEPS: usize = 3;
const JUMP_FACTOR: f64 = 1.55;

/// With a negative c, coarsening stops before a level is too coarse to resolve the waves, provided that this leaves at
/// most so many unknowns for the direct solver.
const MAX_WAVE_POINTS: usize = 20_000;

/// Stores the forward weights over the system's scale. All axes are done row by row together, so that k is read only once.
fn pack_forward<T: Real>(system: &System, faces: &Faces, layout: &StorageLayout, forward: &mut [Aligned<T>; 3]) {
    let (pool, [planes, rows, columns]) = (&system.pool, layout.shape);
    let mut rest = forward.each_mut().map(|all| all.get_mut(layout.plane_start(0)..).unwrap_or_default());
    let jobs = pool.cut(planes, rows * columns).into_iter().map(|planes| {
        (rest.each_mut().map(|rest| rest.split_off_mut(..planes.len() * layout.plane_len).unwrap_or_default()), planes)
    });
    pool.map(jobs.collect(), |(mut arrays, planes)| {
        with_scratch(columns, |scratch| {
            kernel!({
                for line in planes.start * rows..planes.end * rows {
                    let start = layout.row_start(line / rows, line % rows) - layout.plane_start(planes.start);
                    for (axis, out) in arrays.iter_mut().enumerate().filter(|(_, out)| !out.is_empty()) {
                        let weights = faces.forward_along(&system.mesh, axis, line, scratch);
                        layout.pack_row(weights, 1.0 / system.scale, &mut out[start..]);
                    }
                }
            })
        })
    });
    forward.iter_mut().filter(|all| !all.is_empty()).for_each(|all| layout.wrap(pool, all));
}

/// Stores the row sums over the system's scale, and returns for each plane whether it has none. Zeros are not written again,
/// since pages that are never written take no memory.
fn pack_row_sums<T: Real>(system: &System, row_sums: &[f64], layout: &StorageLayout, out: &mut [T]) -> Vec<bool> {
    let (pool, [planes, rows, columns]) = (&system.pool, layout.shape);
    let of_plane = |plane: usize| &row_sums[plane * rows * columns..][..rows * columns];
    let are_hollow = |planes: std::ops::Range<usize>| planes.map(|plane| kernel!(is_zero(of_plane(plane)))).collect();
    let is_hollow = pool.map::<_, Vec<bool>>(pool.cut(planes, rows * columns), are_hollow).concat();
    layout.each_plane(pool, out, |plane, slots| {
        kernel!(if !(is_hollow[plane] && is_zero(slots)) {
            for (row, values) in of_plane(plane).chunks_exact(columns).enumerate() {
                layout.pack_row(values, 1.0 / system.scale, &mut slots[layout.steps[1] + row * layout.row_len..]);
            }
        })
    });
    is_hollow
}

/// Builds the levels of a hierarchy from the finest downwards.
pub(super) struct Builder<'s, T> {
    system: &'s System,
    plan: &'s Plan,
    restrict_field: RestrictField<T>,
    /// The geometry of this rank's part of the level built last, and its operator if the system is uniform.
    geometry: Uniform,
    /// The axes of that whole level, by which every rank makes the same choices.
    whole_axes: [AxisOperator; 3],
    /// How that level is divided, while several ranks hold it.
    partition: Option<Partition>,
    /// The arrays of the previous hierarchy, which are reused where their layout fits.
    spare: Vec<(StorageLayout, Aligned<T>)>,
}

impl<'s, T: Real> Builder<'s, T> {
    pub fn new(
        system: &'s System,
        plan: &'s Plan,
        restrict_field: RestrictField<T>,
        old: impl Iterator<Item = Block<T>>,
    ) -> Self {
        let mut spare = Vec::new();
        for level in old {
            if let Operator::Varying(layout, Varying { forward, backward, row_sum, .. }) = level.operator {
                let arrays = forward.into_iter().chain(backward.into_iter().flatten()).chain([row_sum]);
                spare.extend(arrays.filter(|array| !array.is_empty()).map(|array| (layout, array)));
            }
        }
        let geometry = Uniform {
            axes: system.uniform.axes.clone(),
            strengths: system.survey.strengths.map(|strength| strength / system.scale),
            reaction: system.uniform.reaction / system.scale,
        };
        let (whole_axes, partition) =
            (system.whole_axes.clone(), system.mesh.window().map(|window| window.partition.clone()));
        Self { system, plan, restrict_field, geometry, whole_axes, partition, spare }
    }

    fn layout(&self) -> StorageLayout {
        let axes = self.geometry.axes.each_ref();
        StorageLayout::new(axes.map(|operator| operator.len), axes.map(|operator| operator.periodic))
    }

    fn whole_shape(&self) -> Index {
        self.whole_axes.each_ref().map(|operator| operator.len)
    }

    /// Returns an array for a layout. A reused one still holds its old values.
    fn array(&mut self, layout: &StorageLayout) -> Result<Aligned<T>> {
        match self.spare.iter().position(|(shape, _)| shape == layout) {
            Some(found) => Ok(self.spare.remove(found).1),
            None => Aligned::zeroed(layout.len()),
        }
    }

    /// Makes and fills one array for each axis that has faces.
    fn per_axis(&mut self, layout: &StorageLayout, fill: impl Fn(usize, &mut [T])) -> Result<[Aligned<T>; 3]> {
        let mut arrays: [Aligned<T>; 3] = Default::default();
        for axis in (0..3).filter(|&axis| axis == 2 || layout.shape[axis] > 1) {
            arrays[axis] = self.array(layout)?;
            fill(axis, &mut arrays[axis]);
        }
        Ok(arrays)
    }

    /// Builds the finest level, which is the system divided by its scale and converted to the working precision.
    pub fn finest(&mut self) -> Result<Block<T>> {
        let (system, layout) = (self.system, self.layout());
        let operator = match system.varying_operator() {
            None => Operator::Uniform(layout, self.geometry.clone()),
            Some(faces) => {
                let pack = |values: &[f64], out: &mut [T]| layout.pack(&system.pool, values, 1.0 / system.scale, out);
                let mut forward = self.per_axis(&layout, |_, _| ())?;
                pack_forward(system, faces, &layout, &mut forward);
                let backward = faces
                    .backward
                    .as_ref()
                    .map(|all| self.per_axis(&layout, |axis, out| pack(&all[axis], out)))
                    .transpose()?;
                let mut row_sum = self.array(&layout)?;
                let is_hollow = pack_row_sums(system, &faces.row_sum, &layout, &mut row_sum);
                let is_odd_ring = |axis: usize| layout.periodic[axis] && layout.shape[axis] % 2 == 1;
                let damped = [0, 1, 2].map(|axis| [is_odd_ring(axis) && self.plan.levels == LevelKind::Aggregation; 2]);
                Operator::Varying(layout, Varying { forward, backward, row_sum, damped, is_hollow })
            }
        };
        let points = (!system.is_linear()).then(|| LevelPoints::finest(system, &layout)).transpose()?;
        Ok(Block { sharing: self.sharing(), ..self.level(0, operator, points) })
    }

    fn sharing(&self) -> Sharing {
        let rank = self.system.mesh.team().rank();
        self.partition.as_ref().map_or(Sharing::None, |partition| Sharing::of_window(partition, rank, &self.layout()))
    }

    fn level(&self, level: usize, operator: Operator<T>, points: Option<LevelPoints<T>>) -> Block<T> {
        let axes = self.axes_to_coarsen().iter().filter(|&&coarsen| coarsen).count();
        // Half injection relies on a sweep leaving no residual on its last colour, which over-relaxation would.
        let red_black =
            if self.plan.options.restriction == Restriction::Injection { 1.0 } else { RED_BLACK_FACTORS[axes] };
        let smoothing = match self.system.is_symmetric() {
            true => self.plan.smoothing(red_black, JACOBI_FACTORS[axes]),
            false => upwind::smoothing(self.plan, self.system.mesh.whole().points.shape, JACOBI_FACTORS[axes]),
        };
        Block::new(level, operator, smoothing, points)
    }

    /// Returns each axis's coupling per unit volume, or `None` if the axis has too few points to be coarsened.
    fn strengths(&self) -> [Option<f64>; 3] {
        [0, 1, 2].map(|axis| {
            let operator = &self.whole_axes[axis];
            operator.can_coarsen().then(|| self.geometry.strengths[axis] * operator.coupling / operator.width)
        })
    }

    fn strongest(&self) -> f64 {
        self.strengths().into_iter().flatten().fold(0.0, f64::max)
    }

    fn axes_to_coarsen(&self) -> [bool; 3] {
        self.strengths().map(|strength| strength.is_some_and(|strength| strength >= STRONG_SHARE * self.strongest()))
    }

    fn is_coarse_enough(&self) -> bool {
        let unknowns: usize = self.whole_axes.iter().map(|operator| operator.unknowns.len()).product();
        let would_lose_waves = -self.geometry.reaction > self.strongest() / 16.0;
        unknowns <= self.plan.coarsest_points.unwrap_or(COARSEST_POINTS)
            || (would_lose_waves && unknowns <= MAX_WAVE_POINTS)
    }

    /// Whether a hierarchy of this many levels needs another.
    fn goes_on(&self, count: usize) -> bool {
        count < self.plan.max_levels()
            && self.axes_to_coarsen().contains(&true)
            && (count == 1 || !self.is_coarse_enough())
    }

    /// Moves a coarse level from its landing to the ranks that are to hold it, and returns this rank's block there.
    fn hand_over(&mut self, fine: &Partition, coarsens: [bool; 3], landing: &mut Block<T>) -> Result<Option<Block<T>>> {
        let (team, level) = (self.system.mesh.team(), landing.id.level);
        let handover = Handover::new(team, fine, coarsens, self.whole_shape(), !self.goes_on(level + 1));
        let window = handover.coarse.window(team.rank());
        if let Some(spans) = window {
            self.geometry.axes = [0, 1, 2].map(|axis| self.whole_axes[axis].window(spans[axis]));
        }
        let layout = window.map(|_| self.layout());
        let (varying, points) = handover.land(&self.system.pool, landing, layout.as_ref())?;
        self.partition = Some(handover.coarse).filter(|coarse| coarse.active().len() > 1);
        Ok(layout.map(|layout| {
            let uniform = || Operator::Uniform(layout, self.geometry.clone());
            let operator = varying.map_or_else(uniform, |varying| Operator::Varying(layout, varying));
            let block = Block::new(level, operator, landing.smoothing, points);
            Block { is_revisited: landing.is_revisited, sharing: self.sharing(), ..block }
        }))
    }

    /// Adds the coarse levels and their landings, and returns the volume at each slot of the coarsest.
    pub fn extend(mut self, levels: &mut Vec<Block<T>>, landings: &mut Vec<Block<T>>) -> Result<Vec<f64>> {
        while self.goes_on(levels.len()) {
            let (fine, coarsens) = (levels.len() - 1, self.axes_to_coarsen());
            let mut coarse = self.coarsen(&mut levels[fine])?;
            if let Some(partition) = self.partition.take() {
                let own = self.hand_over(&partition, coarsens, &mut coarse)?;
                landings.push(coarse);
                let Some(own) = own else { return Ok(Vec::new()) };
                coarse = own;
            }
            levels.push(coarse);
        }
        let layout = self.layout();
        let mut volumes = vec![0.0; layout.len()];
        for index in ndarray::indices(layout.shape).into_iter().map(Index::from) {
            volumes[layout.slot(index)] = (0..3).map(|axis| self.geometry.axes[axis].width_at(index[axis])).product();
        }
        Ok(volumes)
    }

    /// Builds the level below `fine`, and stores the transfers between the two in `fine`.
    fn coarsen(&mut self, fine: &mut Block<T>) -> Result<Block<T>> {
        let (coarsens, axes, fine_layout) = (self.axes_to_coarsen(), self.geometry.axes.clone(), self.layout());
        let fine_points: usize = self.whole_shape().iter().product();
        let tensor =
            |transfer: &dyn Fn(usize, &AxisOperator) -> AxisTransfer| TensorTransfer::along(&axes, coarsens, transfer);
        let linear = tensor(&|_, operator| AxisTransfer::linear(operator));
        let restriction = match self.plan.options.restriction {
            Restriction::FullWeighting => linear.clone(),
            Restriction::Injection => {
                // This is half injection. A red-black sweep leaves the whole residual on the colour of the coarse
                // points, so plain injection would double it.
                let down = fine.smoothing[0];
                let one_colour = (0..3).all(|axis| coarsens[axis] || self.whole_axes[axis].unknowns.len() == 1);
                let halve = down.smoother == Smoother::RedBlack && down.sweeps > 0 && one_colour;
                let first = coarsens.iter().position(|&coarsen| coarsen);
                tensor(&|axis, operator| {
                    AxisTransfer::injection(operator, if halve && Some(axis) == first { 0.5 } else { 1.0 })
                })
            }
        };
        let prolongation = match self.plan.options.prolongation {
            Prolongation::Linear => linear.clone(),
            Prolongation::Quadratic => tensor(&|_, operator| AxisTransfer::quadratic(operator)),
        };
        fine.transfer = Some(Transfer::Tensor { restriction: restriction.into(), prolongation: prolongation.into() });

        for axis in (0..3).filter(|&axis| coarsens[axis]) {
            (self.geometry.axes[axis], self.whole_axes[axis]) =
                (axes[axis].coarsened(), self.whole_axes[axis].coarsened());
        }
        let (layout, pool, restrict_field) = (self.layout(), &self.system.pool, self.restrict_field);
        let restrict = |tensor: &TensorTransfer, values: &[T], out: &mut [T]| {
            restrict_field(pool, [&fine_layout, &layout], tensor, values, out)
        };
        let operator = match &fine.operator {
            Operator::Varying(_, varying) => {
                let across = |normal: usize| TensorTransfer::of_coefficients(&axes, coarsens, Some(normal));
                let mut faces = |all: &[Aligned<T>; 3]| {
                    self.per_axis(&layout, |axis, out| restrict(&across(axis), &all[axis], out))
                };
                let (forward, backward) = (faces(&varying.forward)?, varying.backward.as_ref().map(faces).transpose()?);
                let mut row_sum = self.array(&layout)?;
                restrict(&linear, &varying.row_sum, &mut row_sum);
                let mut coarse = Varying { forward, backward, row_sum, ..Varying::default() };
                upwind::rescale_convection(pool, &layout, coarsens, &mut coarse);
                Operator::Varying(layout, coarse)
            }
            _ => Operator::Uniform(layout, self.geometry.clone()),
        };
        let points = fine.points.as_mut().map(|points| {
            let pairs = ndarray::indices(layout.shape).into_iter().map(Index::from).map(|index| {
                (layout.slot(index), fine_layout.slot([0, 1, 2].map(|axis| index[axis] << usize::from(coarsens[axis]))))
            });
            points.coarsened(layout.len(), pairs, |volumes, out| restrict(&linear, volumes, out))
        });
        let mut level = self.level(fine.id.level + 1, operator, points.transpose()?);
        level.smoothing = level.smoothing.map(|leg| self.strengthened_for_jumps(leg));
        // A coarse level gets only half of an error that varies across a flow, so it is visited twice where that is cheap.
        level.is_revisited =
            !self.system.is_symmetric() && 3 * self.whole_shape().iter().product::<usize>() < fine_points;
        Ok(level)
    }

    /// Strengthens the default smoothing of a coarse level if k jumps. Every coarse level blurs a jump again, which
    /// leaves an error along it that only relaxation can reduce.
    fn strengthened_for_jumps(&self, leg: Smoothing) -> Smoothing {
        let (options, survey) = (&self.plan.options, &self.system.survey);
        let is_default = options.sweeps.is_none() && options.relaxation.is_none() && leg.smoother == Smoother::RedBlack;
        if survey.has_jumps && self.system.is_linear() && is_default && leg.factor > 1.0 {
            Smoothing { sweeps: JUMP_SWEEPS, factor: JUMP_FACTOR, ..leg }
        } else {
            leg
        }
    }
}

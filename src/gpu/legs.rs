//! The level operations of a cycle, as dispatches.

use super::Device;
use super::launch::Launch;
use super::store::{OPERATOR, ROOM, lines, places};
use crate::cpu::Output;
use crate::multigrid::cycle::{Leg, Levels, plain_ascent, visit};
use crate::multigrid::engine::Vector;
use crate::multigrid::hierarchy::Smoothing;
use crate::multigrid::operator::Operator;
use crate::problem::Smoother;
use crate::runtime::simd::Real;

impl Launch {
    pub(super) fn computing(self, output: Output) -> Self {
        let chosen = match output {
            Output::Residual => "RESIDUAL",
            Output::Product => "PRODUCT",
            Output::Diagonal => "DIAGONAL",
            Output::Jacobi(_) => "JACOBI",
        };
        self.choice(&["RESIDUAL", "PRODUCT", "DIAGONAL", "JACOBI"], chosen)
    }
}

impl<T: Real> Device<T> {
    /// Computes `output` from `x`. On an algebraic level, `colour` picks the points.
    pub(super) fn evaluation(
        &self,
        rank: usize,
        output: Output,
        [x, out]: [&wgpu::Buffer; 2],
        colour: Option<usize>,
    ) -> Launch {
        let factor = if let Output::Jacobi(factor) = output { factor } else { 1.0 };
        let rhs = if output == Output::Product { x } else { self.buffer(rank, "rhs") };
        match &self.level(rank).operator {
            operator @ Operator::Sparse(sparse) => {
                let range = colour.map_or(0..operator.points(), |colour| sparse.colours[colour].clone());
                self.with_rows(Launch::new::<T>(&["sparse", "each"], range.len()), rank, OPERATOR)
                    .computing(output)
                    .flag("IN_PLACE", colour.is_some() && matches!(output, Output::Jacobi(_)))
                    .index("first", [range.start])
                    .real("factor", [factor])
                    .reads("row_sums", "real", self.buffer(rank, "row_sums"))
                    .reads("rhs", "real", rhs)
                    .writes("x", "real", x)
                    .writes("output", "real", out)
            }
            Operator::Uniform(layout, _) | Operator::Varying(layout, _) => self
                .with_stencil(Launch::new::<T>(&["residual", "each"], lines(layout) * places(layout)), rank, factor)
                .computing(output)
                .reads("rhs", "quad", rhs)
                .reads("x", "quad", x)
                .writes("output", "quad", out),
        }
    }

    /// Computes `output` from `x` at every point.
    pub(super) fn evaluate_into(&mut self, rank: usize, output: Output, [x, out]: [wgpu::Buffer; 2]) {
        self.recorder.dispatch(self.evaluation(rank, output, [&x, &out], None));
    }

    /// Computes `output` into the level's spare vector.
    pub(super) fn evaluate(&mut self, rank: usize, output: Output, colour: Option<usize>) {
        let [x, spare] = ["x", "spare"].map(|name| self.buffer(rank, name).clone());
        match colour {
            None => self.evaluate_into(rank, output, [x, spare]),
            Some(_) => self.recorder.dispatch(self.evaluation(rank, output, [&x, &spare], colour)),
        }
    }

    pub(super) fn swap_with_spare(&mut self, rank: usize) {
        if let [Some(x), Some(spare)] = self.buffers.get_disjoint_mut([&(rank, "x"), &(rank, "spare")]) {
            std::mem::swap(x, spare);
        }
    }

    pub(super) fn wrap_buffer(&mut self, rank: usize, buffer: wgpu::Buffer) {
        let Some(layout) = self.level(rank).operator.layout() else { return };
        let rings = (0..3).filter(|&axis| layout.periodic[axis]);
        let Some(threads) = rings.map(|axis| layout.points() / layout.shape[axis]).max() else { return };
        let launch = Launch::new::<T>(&["wrap", "each"], threads)
            .on_grid(layout)
            .per_axis("periodic", |axis| layout.periodic[axis].into());
        self.recorder.dispatch(launch.writes("x", "real", &buffer));
    }

    pub(super) fn wrap(&mut self, rank: usize) {
        self.wrap_buffer(rank, self.buffer(rank, "x").clone());
    }

    fn sweep(&mut self, rank: usize, smoothing: Smoothing, from_zero: bool) {
        let jacobi = Output::Jacobi(smoothing.factor);
        if smoothing.smoother == Smoother::Jacobi {
            for _ in 0..smoothing.sweeps {
                self.evaluate(rank, jacobi, None);
                self.swap_with_spare(rank);
                self.wrap(rank);
            }
            return;
        }
        for (pass, colour) in smoothing.colour_order(self.level(rank).operator.colours()).enumerate() {
            let Some(layout) = self.level(rank).operator.layout() else {
                self.evaluate(rank, jacobi, Some(colour));
                continue;
            };
            let (starts, x) = (from_zero && pass == 0, self.buffer(rank, "x"));
            let launch = {
                let launch = Launch::new::<T>(&["smooth", "each"], lines(layout) * places(layout));
                self.with_stencil(launch, rank, smoothing.factor)
                    .flag("FROM_ZERO", starts)
                    .index("colour", [colour])
                    .reads("rhs", "quad", self.buffer(rank, "rhs"))
                    .writes("x", "quad", x)
            };
            self.recorder.dispatch(launch);
            self.wrap(rank);
        }
    }

    fn is_nonlinear(&self) -> bool {
        self.level(0).sites.is_some()
    }
}

impl<T: Real> Levels for Device<T> {
    fn coarsest(&self) -> usize {
        self.last
    }

    fn clear(&mut self, rank: usize) {
        self.erase((rank, "x"));
    }

    fn smooth(&mut self, rank: usize, leg: Leg) {
        let smoothing = self.level(rank).smoothing[leg as usize];
        if self.is_nonlinear() { self.smooth_nonlinear(rank, smoothing) } else { self.sweep(rank, smoothing, false) }
    }

    fn restrict(&mut self, rank: usize) {
        self.evaluate(rank, Output::Residual, None);
        if self.is_nonlinear() { self.restrict_nonlinear(rank) } else { self.restrict_spare(rank) }
    }

    fn prolong(&mut self, rank: usize) {
        self.add_coarse(rank);
        if self.has_bounds {
            self.pointwise(rank, "CONFINE", None, 1.0);
        }
        self.wrap(rank);
    }

    fn solve_coarsest(&mut self) {
        let rank = self.last;
        let Some(shape) = self.handed_over else {
            let launch = Launch::new::<T>(&["direct", "each"], self.host.hierarchy.direct.matrix.len())
                .reads("inverse", "real", self.buffer(0, "inverse"))
                .reads("slots", "u32", self.buffer(0, "slots"))
                .reads("rhs", "real", self.buffer(rank, "rhs"))
                .writes("x", "real", self.buffer(rank, "x"));
            self.recorder.dispatch(launch);
            return self.wrap(rank);
        };
        let mut needed = vec![("rhs", Vector::Residual)];
        needed.extend(self.reaction.as_ref().map(|_| ("base", Vector::Base)));
        needed.extend((0..2).filter(|_| self.has_bounds).map(|end| (ROOM[end], Vector::Room(end))));
        let mut vectors: Vec<_> =
            needed.iter().map(|&(_, vector)| std::mem::take(self.host.vector_mut(rank, vector))).collect();
        let targets =
            needed.iter().zip(&mut vectors).map(|((name, _), values)| (&self.buffers[&(rank, *name)], &mut values[..]));
        let arrived = self.recorder.download(targets.collect()).is_ok();
        needed.iter().zip(vectors).for_each(|(&(_, vector), values)| *self.host.vector_mut(rank, vector) = values);
        if arrived {
            if self.reaction.is_some() {
                self.host.rebase(rank);
            }
            visit(&mut self.host, rank, shape);
            self.recorder.upload(&self.buffers[&(rank, "x")], 0, self.host.vector_mut(rank, Vector::Correction));
        }
    }

    fn descend(&mut self, rank: usize, from_zero: bool) {
        if self.fused_leg(rank, Leg::Down, from_zero) {
            return;
        }
        let smoothing = self.level(rank).smoothing[0];
        let is_chequered = smoothing.smoother == Smoother::RedBlack && self.level(rank).operator.layout().is_some();
        if from_zero && is_chequered && smoothing.sweeps > 0 && !self.is_nonlinear() {
            self.sweep(rank, smoothing, true);
        } else {
            if from_zero {
                self.clear(rank);
            }
            self.smooth(rank, Leg::Down);
        }
        self.restrict(rank);
    }

    fn ascend(&mut self, rank: usize) {
        if !self.fused_leg(rank, Leg::Up, false) {
            plain_ascent(self, rank);
        }
    }
}

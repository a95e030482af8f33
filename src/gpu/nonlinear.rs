//! The kernels of the full approximation scheme, as dispatches.

use super::Device;
use super::stencil::steps;
use super::store::Array;
use crate::multigrid::backend::Vector::{self, Base, Correction, Diagonal, Lower, Upper, Work};
use crate::multigrid::backend::{HUGE, Injection, PointStep};
use crate::multigrid::hierarchy::Block;
use crate::multigrid::operator::Operator;
use crate::runtime::simd::Real;
use crate::webgpu::launch::Launch;
use crate::webgpu::shader::Shader;

const NO_REACTION: &str = "fn reaction(at: Place) -> Value { return Value(); }";

impl Device {
    /// One step of `fas.wgsl`, on the points of one colour or on all slots.
    pub(super) fn point_step<T: Real>(&self, block: &Block<T>, step: PointStep) -> Launch {
        let (chosen, colour, factor) = match step {
            PointStep::Relax(relaxation) => ("RELAX", relaxation.colour, relaxation.factor),
            PointStep::Rebase => ("REBASE", None, 1.0),
            PointStep::SubtractReaction => ("SUBTRACT_REACTION", None, 1.0),
            PointStep::ReleaseContact => ("RELEASE_CONTACT", None, 1.0),
            PointStep::Project => ("PROJECT", None, 1.0),
        };
        let coloured = block.operator.layout().filter(|_| colour.is_some());
        let plane = coloured.map_or([1, 1], |layout| [layout.shape[1], layout.shape[2].div_ceil(2)]);
        let (first, threads) = match (&block.operator, coloured) {
            (Operator::Sparse(sparse), _) => (sparse.slots_of(colour).start, sparse.slots_of(colour).len()),
            (_, Some(layout)) => (colour.unwrap_or(0), layout.shape[0] * plane[0] * plane[1]),
            (operator, None) => (0, operator.len()),
        };
        let buffer = |array: Array| self.buffers.get(block.id, array);
        self.for_each(Shader::Fas, threads)
            .with(Shader::Contact)
            .with(Shader::Dual)
            .generated(self.reaction.clone().unwrap_or_else(|| NO_REACTION.into()))
            .choice(&["RELAX", "REBASE", "SUBTRACT_REACTION", "RELEASE_CONTACT", "PROJECT"], chosen)
            .flag("REACTS", self.reaction.is_some())
            .flag("BOUNDED", self.has_bounds)
            .flag("CHEQUERED", coloured.is_some())
            .index("first", [first])
            .index("len", [block.operator.len()])
            .index("coordinates", [block.points.as_ref().map_or(0, |points| points.positions.len())])
            .index("named_fields", [self.named_fields])
            .index("lines", plane)
            .index("steps", coloured.map_or([0; 4], steps))
            .real("factor", [factor])
            .writes("x", "real", buffer(Correction.into()))
            .writes("residuals", "real", buffer(Work.into()))
            .writes("at_base", "vec2<real>", buffer(Array::ReactionAtBase))
            .reads("points", "real", buffer(Array::Points))
            .reads("diagonals", "real", buffer(Diagonal.into()))
            .reads("base", "real", buffer(Base.into()))
            .reads("lower", "real", buffer(Lower.into()))
            .reads("upper", "real", buffer(Upper.into()))
    }

    pub(super) fn injection<T: Real>(&self, [fine, coarse]: [&Block<T>; 2], injection: Injection) -> Launch {
        let from_fine = |array: Array| self.buffers.get(fine.id, array);
        let over_coarse = |shader, written| {
            self.for_each(shader, coarse.operator.len())
                .reads("points", "real", from_fine(Array::Points))
                .reads("x", "real", from_fine(Correction.into()))
                .reads("coinciding", "u32", from_fine(Array::Coinciding))
                .writes("output", "real", self.buffers.get(coarse.id, written))
        };
        let inject = |vector: Vector, unbounded: f64| {
            over_coarse(Shader::Inject, vector).flag("IS_BOUND", vector != Base).real("unbounded", [unbounded]).reads(
                "input",
                "real",
                from_fine(vector.into()),
            )
        };
        match injection {
            Injection::Base => inject(Base, 0.0),
            Injection::Bound(bound) => inject(bound, if bound == Lower { -HUGE } else { HUGE }),
            Injection::ContactForce => over_coarse(Shader::ContactForce, Work)
                .with(Shader::Contact)
                .reads("lower", "real", from_fine(Lower.into()))
                .reads("upper", "real", from_fine(Upper.into()))
                .reads("residuals", "real", from_fine(Work.into()))
                .reads("coarse_points", "real", self.buffers.get(coarse.id, Array::Points)),
        }
    }
}

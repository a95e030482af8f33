//! The level operations of FAS: the linear kernels, followed by pointwise ones.

use super::Device;
use super::launch::Launch;
use super::store::{ROOM, lines, steps};
use crate::cpu::{HUGE, Output};
use crate::multigrid::hierarchy::Smoothing;
use crate::multigrid::operator::Operator;
use crate::problem::Smoother;
use crate::runtime::simd::Real;

const NO_REACTION: &str = "fn reaction(position: vec3<f32>, u: f32) -> Dual { return Dual(); }";

impl<T: Real> Device<T> {
    pub(super) fn compute_diagonals(&mut self) {
        for rank in 0..self.last {
            let buffers = [self.buffer(rank, "x"), self.buffer(rank, "diagonals")];
            self.recorder.dispatch(self.evaluation(rank, Output::Diagonal, buffers, None));
        }
    }

    /// Runs one step of `fas.wgsl` on one colour, or on all slots.
    pub(super) fn pointwise(&mut self, rank: usize, step: &'static str, colour: Option<usize>, factor: f64) {
        let level = self.level(rank);
        let layout = level.operator.layout().filter(|_| colour.is_some());
        let row = layout.map_or([1, 1], |layout| [layout.shape[1], layout.shape[2].div_ceil(2)]);
        let (first, threads) = match (&level.operator, colour) {
            (Operator::Sparse(sparse), Some(colour)) => (sparse.colours[colour].start, sparse.colours[colour].len()),
            (operator, _) => (colour.unwrap_or(0), layout.map_or(operator.len(), |layout| lines(layout) * row[1])),
        };
        let launch = Launch::new::<T>(&["fas", "contact", "dual", "each"], threads)
            .generated(&self.reaction.clone().unwrap_or_else(|| NO_REACTION.into()))
            .choice(&["RELAX", "REBASE", "SUBTRACT", "RELEASE", "CONFINE"], step)
            .flag("REACTS", self.reaction.is_some())
            .flag("BOUNDED", self.has_bounds)
            .flag("CHEQUERED", layout.is_some())
            .index("first", [first])
            .index("len", [level.operator.len()])
            .index("coordinates", [level.sites.as_ref().map_or(0, |sites| sites.positions.len())])
            .index("lines", row)
            .index("steps", layout.map_or([0; 4], steps))
            .real("factor", [factor])
            .writes("x", "real", self.buffer(rank, "x"))
            .writes("residuals", "real", self.buffer(rank, "spare"))
            .writes("at_base", "vec2<real>", self.buffer(rank, "at_base"));
        let launch = self.reading(launch, rank, &["sites", "diagonals", "base", ROOM[0], ROOM[1]]);
        self.recorder.dispatch(launch);
    }

    fn reading(&self, launch: Launch, rank: usize, names: &[&'static str]) -> Launch {
        names.iter().fold(launch, |launch, name| launch.reads(name, "real", self.buffer(rank, name)))
    }

    pub(super) fn smooth_nonlinear(&mut self, rank: usize, smoothing: Smoothing) {
        let colours: Vec<_> = match smoothing.smoother {
            Smoother::Jacobi => vec![None; smoothing.sweeps],
            _ => smoothing.colour_order(self.level(rank).operator.colours()).map(Some).collect(),
        };
        for colour in colours {
            self.evaluate(rank, Output::Residual, colour);
            self.pointwise(rank, "RELAX", colour, smoothing.factor);
            self.wrap(rank);
        }
    }

    /// A kernel over the next level's slots that reads their twins on this one, and writes `output` there.
    fn over_twins(&self, rank: usize, fragment: &'static str, output: &'static str) -> Launch {
        let launch = Launch::new::<T>(&[fragment, "each"], self.level(rank + 1).operator.len());
        self.reading(launch, rank, &["sites", "x"]).reads("twins", "u32", self.buffer(rank + 1, "twins")).writes(
            "output",
            "real",
            self.buffer(rank + 1, output),
        )
    }

    fn inject(&mut self, rank: usize, name: &'static str, sign: f64, otherwise: f64) {
        let launch = self.over_twins(rank, "inject", name).flag("MASKED", otherwise != 0.0);
        let launch = launch.real("sign", [sign]).real("otherwise", [otherwise]);
        self.recorder.dispatch(launch.reads("input", "real", self.buffer(rank, name)));
    }

    /// The spare vector holds the linear part of the residual.
    pub(super) fn restrict_nonlinear(&mut self, rank: usize) {
        if self.reaction.is_some() {
            self.pointwise(rank, "SUBTRACT", None, 1.0);
        }
        if self.has_bounds {
            let launch = self
                .reading(self.over_twins(rank, "pressure", "spare").with("contact"), rank, &ROOM)
                .reads("residuals", "real", self.buffer(rank, "spare"))
                .reads("coarse_sites", "real", self.buffer(rank + 1, "sites"));
            self.recorder.dispatch(launch);
            self.pointwise(rank, "RELEASE", None, 1.0);
        }
        self.restrict_spare(rank);
        if self.has_bounds {
            self.recorder.dispatch(self.combination(
                rank + 1,
                self.buffer(rank + 1, "rhs"),
                1.0,
                (1.0, self.buffer(rank + 1, "spare")),
            ));
            self.inject(rank, ROOM[0], -1.0, -HUGE);
            self.inject(rank, ROOM[1], -1.0, HUGE);
        }
        if self.reaction.is_some() {
            self.inject(rank, "base", 1.0, 0.0);
            self.pointwise(rank + 1, "REBASE", None, 1.0);
        }
    }
}

//! Things that happen during set-up or a solve and that the user should know of. Each one is worded
//! here, and nowhere else, as a note in the report.

use std::fmt;

use super::{Krylov, Side};

/// A change of method during a solve, made because the method in use was too slow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fallback {
    /// Accelerate the cycles with this Krylov method.
    Krylov(Krylov),
    /// Replace the coarse levels with Ruge-Stüben ones, which cost the most to build and fail the least.
    AlgebraicLevels,
    /// Stop coarsening at this many unknowns, so that the direct solver sees more of the problem.
    LargerCoarsestLevel(usize),
    /// Factor the finest level.
    DirectSolve,
    /// Run the cycles in f64.
    DoublePrecision,
    /// Find the contact set by Newton's method rather than by nonlinear cycles.
    ActiveSet,
    /// Accelerate the cycles by Anderson mixing.
    Anderson,
    /// Give the monotone method its corrections from an ordinary solve that runs alongside it.
    CompanionSolve,
}

impl fmt::Display for Fallback {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Krylov(method) => write!(f, "{method} acceleration"),
            Self::AlgebraicLevels => f.write_str("algebraic coarse levels"),
            Self::LargerCoarsestLevel(size) => write!(f, "a coarsest level of up to {size} points"),
            Self::DirectSolve => f.write_str("a direct solve"),
            Self::DoublePrecision => f.write_str("f64 cycles"),
            Self::ActiveSet => f.write_str("an active-set method"),
            Self::Anderson => f.write_str("Anderson acceleration"),
            Self::CompanionSolve => f.write_str("corrections from a companion solve"),
        }
    }
}

/// The cause of a note. Indices are in the user's order of the axes.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Event {
    /// The method was changed after this iteration.
    FellBack { fallback: Fallback, iteration: usize },
    /// The solve ran on the CPU, although a GPU was asked for or would have been chosen.
    RanOnCpu { cause: String },
    /// The cycles ran on a GPU, but the f64 residuals had to be computed on the host.
    ResidualsOnHost { cause: &'static str },
    /// The mask of fixed points is zero everywhere.
    EmptyMask,
    /// No link, and no edge of a control volume, meets the body with this name.
    UnseenBody(String),
    /// Near this point a part of a body slips through the grid, or its array cannot show whether one does.
    UnresolvedBody { name: String, index: Vec<usize>, is_array: bool },
    /// No voxel of a sample has this label, which was given a k.
    AbsentLabel(f64),
    /// A sample of integers came without phases, and does not consist of zero and one other value.
    LabelsTakenForK,
    /// A file could have meant something else, and its reader says how it was taken.
    #[cfg(feature = "files")]
    DoubtfulFile(String),
    /// The source is not zero at this many points that are no unknowns.
    LostSource { count: usize, first: Vec<usize> },
    /// Every point along this side is coupled to nothing.
    DroppedSide(Side),
    /// The nonlinear term had this value, which is not finite, at a point and a trial value of u.
    NonFiniteReaction { name: &'static str, value: f64, index: Vec<usize>, u: f64 },
    /// A linear solve with convection has diverged or stalled.
    UnresolvedFlow,
    /// A solve on several ranks was too slow, and had no Ruge-Stüben levels to change to.
    FewerLevelsOnRanks,
    /// The solve failed, and k varies by this factor. Where an answer was found and refused, an island may be off by so much.
    ExtremeContrast { contrast: f64, island_error: Option<f64> },
    /// The solve failed although its residual was small enough, because its error was not.
    ErrorTooLarge { bound: f64, allowed: f64 },
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The Python package raises a warning for each note that starts with "ignored", and for labels taken for k.
        match self {
            Self::FellBack { fallback, iteration } => {
                write!(f, "changed to {fallback} after iteration {iteration}, as progress was slow")
            }
            Self::RanOnCpu { cause } => write!(f, "ran on the CPU because {cause}"),
            Self::ResidualsOnHost { cause } => write!(f, "f64 residuals were computed on the host, as {cause}"),
            Self::EmptyMask => f.write_str(
                "ignored the fixed value, because the mask of fixed points covers no point of the grid; \
                 widen the mask or refine the grid",
            ),
            Self::UnseenBody(name) => write!(
                f,
                "ignored the body \"{name}\", because it is too small for the grid to see or lies outside the box; \
                 refine the grid, and check that its shape is negative inside"
            ),
            Self::UnresolvedBody { name, index, is_array: true } => write!(
                f,
                "ignored what the body \"{name}\" has between the points near index {index:?}, because an array cannot show \
                 a wall or a gap that is thinner than a cell; give the shape as an expression, or refine the grid"
            ),
            Self::UnresolvedBody { name, index, is_array: false } => write!(
                f,
                "ignored a part of the body \"{name}\" near index {index:?}, because it is too small for the grid to see; \
                 refine the grid"
            ),
            Self::AbsentLabel(label) => write!(f, "ignored the phase {label}, because no voxel has that label"),
            Self::LabelsTakenForK => {
                f.write_str("took the image's integers for k itself; if they are labels, give each phase its k")
            }
            #[cfg(feature = "files")]
            Self::DoubtfulFile(note) => f.write_str(note),
            Self::LostSource { count, first } => write!(
                f,
                "ignored the source at points that are no unknowns, because u is fixed or k and c are zero there \
                 ({count} in all, among them index {first:?})"
            ),
            Self::DroppedSide(side) => write!(
                f,
                "ignored every point on the side {side}, because k is zero there; those points are no unknowns \
                 and get u = 0 (if k vanishes only on the side itself, as on an axis, use layout = \"cell\" or \
                 coordinates = \"axisymmetric\")"
            ),
            Self::NonFiniteReaction { name, value, index, u } => {
                let fault = if value.is_nan() { "is NaN" } else { "overflows" };
                write!(f, "{name} {fault} at index {index:?}, where the solve tried u = {u:.6e}")
            }
            Self::UnresolvedFlow => f.write_str(
                "the coarse levels could not follow the convection; this happens where the flow starts far from every \
                 given value, so that u grows like exp(|b|·L/k); max_levels = 1 solves directly",
            ),
            Self::FewerLevelsOnRanks => f.write_str(
                "several ranks cannot change to the most robust coarse levels; raise max_iterations, or try one rank",
            ),
            Self::ExtremeContrast { contrast, island_error } => {
                island_error.map_or(Ok(()), |error| {
                    write!(f, "the level of a good conductor that a poor one encloses may be off by {error:.1e}, as ")
                })?;
                write!(
                    f,
                    "k has a contrast of {contrast:.0e}, at which rounding hides the flow through the poor conductors; \
                     for an insulator use k = 0, and otherwise a smaller contrast"
                )
            }
            Self::ErrorTooLarge { bound, allowed } => write!(
                f,
                "the residual is small, but the error in u may be as large as {bound:.1e} where the tolerance allows \
                 {allowed:.1e}, or the flow through a side has not settled"
            ),
        }
    }
}

//! What users describe and what they get back. This module depends on no other part of the crate.

mod body;
mod boundary;
mod equation;
mod error;
mod event;
pub(crate) mod expression;
mod field;
mod grid;
mod named;
mod names;
mod options;
mod report;

pub use body::Body;
pub use boundary::{Boundary, Side};
pub(crate) use boundary::{Condition, Sides};
pub use equation::Problem;
pub(crate) use equation::{Conductivity, HalfLinks, tensor_entries};
pub use error::{Error, Result};
pub(crate) use event::{Event, Fallback};
pub use field::{Field, Reaction};
pub(crate) use field::{PositionFunction, ReactionSource, Source};
pub(crate) use grid::{ANGLE_TOLERANCE, AXIS_NAMES};
pub use grid::{Coordinates, Grid, Layout};
pub use named::Fields;
#[cfg(feature = "files")]
pub(crate) use names::fold;
pub use options::{
    Approach, Backend, Coarsening, Cycle, Krylov, Method, Options, Precision, Prolongation, Restriction, Smoother,
};
pub use report::{Counters, Progress, Report, Solution, Stop};

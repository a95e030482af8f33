//! The words for each choice, shared by problem files, reports and the Python package.

use crate::problem::{
    Approach, Backend, Coarsening, Coordinates, Cycle, Error, Krylov, Layout, Method, Precision, Prolongation,
    Restriction, Side, Smoother,
};

/// Lower case with `-` for `_` and spaces, so that spellings of one word compare equal.
pub(crate) fn fold(word: &str) -> String {
    word.trim().to_lowercase().replace(['_', ' '], "-")
}

macro_rules! names {
    ($($kind:ident $key:literal { $($variant:ident $word:literal),+ })+) => {$(
        impl std::fmt::Display for $kind {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(match self { $(Self::$variant => $word),+ })
            }
        }

        impl std::str::FromStr for $kind {
            type Err = Error;

            fn from_str(word: &str) -> Result<Self, Error> {
                $(if fold(word) == fold($word) { return Ok(Self::$variant); })+
                Err(Error::invalid($key, format!("\"{word}\" is not one of {}", [$($word),+].join(", "))))
            }
        }
    )+};
}

names! {
    Approach "approach" { Auto "auto", Below "below", Above "above" }
    Backend "backend" { Auto "auto", Cpu "cpu", Gpu "gpu" }
    Coarsening "coarsening" { Auto "auto", Geometric "geometric", Algebraic "algebraic" }
    Coordinates "coordinates" {
        Cartesian "cartesian", Axisymmetric "axisymmetric", Cylindrical "cylindrical", Spherical "spherical"
    }
    Cycle "cycle" { V "v", W "w", F "f", Fmg "fmg" }
    Krylov "krylov" { Auto "auto", None "none", Cg "cg", Gcr "gcr" }
    Layout "layout" { Vertex "vertex", Cell "cell" }
    Method "method" { Auto "auto", Monotone "monotone", Enclosure "enclosure", Relaxation "relaxation" }
    Precision "precision" { Mixed "mixed", Double "double", Single "single" }
    Prolongation "prolongation" { Linear "linear", Quadratic "quadratic" }
    Restriction "restriction" { FullWeighting "full-weighting", Injection "injection" }
    Smoother "smoother" { RedBlack "red-black", Jacobi "jacobi" }
    Side "side" {
        All "all", X "x", Y "y", Z "z", XLower "x_lower", XUpper "x_upper",
        YLower "y_lower", YUpper "y_upper", ZLower "z_lower", ZUpper "z_upper"
    }
}

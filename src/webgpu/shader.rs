//! The WGSL fragments that kernels are put together from.

macro_rules! shaders {
    ($($name:ident $path:literal)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub(crate) enum Shader { $($name),+ }

        impl Shader {
            #[cfg(test)]
            const ALL: &[Self] = &[$(Self::$name),+];

            pub fn source(self) -> &'static str {
                match self { $(Self::$name => include_str!(concat!("../../shaders/", $path, ".wgsl"))),+ }
            }
        }
    };
}

shaders! {
    Each "common/each"
    Exceptions "common/exceptions"
    Grid "common/grid"
    Owned "common/owned"
    Reduce "common/reduce"
    Tick "common/tick"

    NoSlopes "operator/no_slopes"
    Stencil "operator/stencil"
    Uniform "operator/uniform"
    Varying "operator/varying"
    WithSlopes "operator/slopes"

    Direct "cycle/direct"
    Gather "cycle/gather"
    Interpolate "cycle/interpolate"
    Leg "cycle/leg"
    LegAlone "cycle/leg_alone"
    LegTransfer "cycle/leg_transfer"
    Multiply "cycle/multiply"
    NoProlongation "cycle/no_prolongation"
    Products "cycle/products"
    Prolong "cycle/prolong"
    Recurrence "cycle/recurrence"
    Residual "cycle/residual"
    Restrict "cycle/restrict"
    Smooth "cycle/smooth"
    Sparse "cycle/sparse"
    Taps "cycle/taps"
    Transfer "cycle/transfer"
    Wavefront "cycle/wavefront"
    Wrap "cycle/wrap"

    Adopt "aggregation/adopt"
    Cells "aggregation/cells"
    CoarseGraph "aggregation/coarse"
    EachPoint "aggregation/each_point"
    Enlist "aggregation/enlist"
    Factor "aggregation/factor"
    FinestGraph "aggregation/finest"
    FinestTransfer "aggregation/transfer"
    Galerkin "aggregation/galerkin"
    InStorage "aggregation/in_storage"
    LargeAggregates "aggregation/large_level"
    Levels "aggregation/levels"
    Number "aggregation/number"
    Pieces "aggregation/pieces"
    Resistance "aggregation/resistance"
    SmallAggregates "aggregation/small_levels"
    Steps "aggregation/steps"
    Vectors "aggregation/vectors"
    Workspace "aggregation/workspace"

    Axis "coefficients/axis"
    Conductance "coefficients/conductance"
    Constant "coefficients/constant"
    Faces "coefficients/faces"
    Import "coefficients/import"
    Material "coefficients/material"
    Range "coefficients/range"
    Rows "coefficients/rows"
    Solids "coefficients/solids"

    Contact "nonlinear/contact"
    ContactForce "nonlinear/contact_force"
    Dual "nonlinear/dual"
    Fas "nonlinear/fas"
    Inject "nonlinear/inject"
    Slopes "nonlinear/slopes"

    Clear "vector/clear"
    ClearThree "vector/clear_three"
    Combine "vector/combine"
    Copy "vector/copy"
    Direction "vector/direction"
    Dot "vector/dot"
    OuterProduct "vector/outer_product"
    Total "vector/total"

    F64Balance "float64/balance"
    F64Functions "float64/functions"
    F64Integer "float64/integer"
    F64Native "float64/native"
    F64Place "float64/place"
    F64Reaction "float64/reaction"
    F64Reciprocal "float64/reciprocal"
    F64Residual "float64/residual"
    F64Row "float64/row"
    F64Scales "float64/scales"
    F64SelfTest "float64/selftest"
    F64Stored "float64/stored"
    F64Sum "float64/sum"
    F64Uniform "float64/uniform"
    F64Update "float64/update"
    F64Varying "float64/varying"
    Status "float64/status"
    UserBuffer "float64/user_buffer"
    UserF32 "float64/user_f32"
    UserF64 "float64/user_f64"
}

#[cfg(test)]
mod tests {
    use super::*;

    /// SPIR-V and GLSL promise that such a barrier orders stores only to coherent buffers, which a device need not have.
    #[test]
    fn no_kernel_passes_data_through_a_storage_barrier() {
        assert!(Shader::ALL.iter().any(|shader| shader.source().contains("workgroupBarrier")));
        Shader::ALL.iter().for_each(|shader| assert!(!shader.source().contains("storageBarrier"), "{shader:?}"));
    }
}

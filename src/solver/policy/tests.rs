use super::fallback::*;
use super::*;

fn poisson() -> Facts {
    Facts {
        unknowns: 1_000_000,
        dimensions: 2,
        longest_side: 1000,
        survey: Survey::of_uniform([1.0, 0.0, 1.0]),
        is_poisson_like: true,
        is_uniform: true,
        is_symmetric: true,
        may_be_indefinite: false,
        has_reaction: false,
        has_bounds: false,
        has_cross_terms: false,
        threads: 1,
        is_shared: false,
        is_on_gpu: false,
        has_f64: true,
        blocks: 1,
        can_aggregate: [false; 2],
        has_plain_reaction: false,
    }
}

fn material(contrast: f64, has_jumps: bool) -> Facts {
    let survey = Survey { contrast, local_contrast: contrast, has_jumps, ..poisson().survey };
    Facts { survey, is_poisson_like: false, is_uniform: false, ..poisson() }
}

fn default_plan(facts: &Facts) -> Plan {
    plan(facts, &Options::new(), false, &[])
}

/// The fallbacks that a solve goes through while it converges at `rate`, with this much still to gain.
fn fallbacks(facts: &Facts, options: &Options, rate: f64, reduction_left: f64) -> Vec<Fallback> {
    let progress = Convergence { verdict: None, rate: &|_| Some(rate), reduction_left, iterations_left: 90 };
    let mut taken = Vec::new();
    while let Some(next) = next_fallback(facts, &plan(facts, options, false, &taken), &taken, &progress) {
        taken.push(next);
    }
    taken
}

#[test]
fn smooth_coefficients_get_plain_geometric_cycles_and_real_materials_do_not() {
    for facts in [poisson(), material(50.0, false)] {
        let plan = default_plan(&facts);
        assert_eq!((plan.levels, plan.krylov, plan.precision), (LevelKind::Geometric, Krylov::None, Precision::Mixed));
    }
    let plan = default_plan(&material(1000.0, true));
    assert!(plan.levels != LevelKind::Geometric && plan.krylov == Krylov::Cg);
}

#[test]
fn convection_and_a_negative_c_get_gcr() {
    for facts in [Facts { is_symmetric: false, ..material(1.0, false) }, Facts { may_be_indefinite: true, ..poisson() }]
    {
        assert_eq!(default_plan(&facts).krylov, Krylov::Gcr);
    }
}

#[test]
fn only_a_short_flow_in_three_dimensions_gets_geometric_levels() {
    let flow =
        |dimensions, longest_side| Facts { is_symmetric: false, dimensions, longest_side, ..material(1.0, false) };
    let levels = [flow(3, 100), flow(3, 1000), flow(2, 100)].map(|facts| default_plan(&facts).levels);
    assert_eq!(levels, [LevelKind::Geometric, LevelKind::RugeStueben, LevelKind::RugeStueben]);
}

#[test]
fn an_extreme_contrast_gets_f64_cycles_where_the_back_end_has_them() {
    let facts = material(1e13, true);
    assert_eq!(default_plan(&facts).precision, Precision::Double);
    assert_eq!(default_plan(&Facts { has_f64: false, ..facts }).precision, Precision::Mixed);
}

#[test]
fn geometric_levels_are_doubted_in_proportion_to_the_contrast() {
    let (facts, geometric) = (material(1e6, true), Options::new().coarsening(Coarsening::Geometric));
    assert_eq!(trust(&facts, &plan(&facts, &geometric, false, &[])), Trust::Within(1e5));
    assert_eq!(trust(&facts, &default_plan(&facts)), Trust::Within(1.0));
    assert_eq!(trust(&poisson(), &default_plan(&poisson())), Trust::Full);
}

#[test]
fn a_slow_solve_takes_the_fallbacks_from_the_cheapest_on_and_a_fast_one_none() {
    let [cg, gcr] = [Krylov::Cg, Krylov::Gcr].map(Fallback::Krylov);
    let all = [cg, Fallback::AlgebraicLevels, Fallback::DoublePrecision, gcr];
    assert_eq!(fallbacks(&material(50.0, false), &Options::new(), 0.9, 1e6), all);
    assert_eq!(fallbacks(&material(50.0, false), &Options::new(), 0.1, 1e6), []);
}

#[test]
fn a_costly_change_is_not_made_just_before_the_end() {
    assert_eq!(fallbacks(&material(50.0, false), &Options::new(), 0.5, 100.0), [Fallback::Krylov(Krylov::Cg)]);
}

#[test]
fn nothing_that_the_user_chose_is_changed() {
    let chosen = Options::new().krylov(Krylov::None).coarsening(Coarsening::Geometric).precision(Precision::Double);
    for options in [chosen, Options::new().fallback(false)] {
        assert_eq!(fallbacks(&material(50.0, false), &options, 0.99, 1e6), []);
    }
}

#[test]
fn a_new_jacobian_keeps_the_fallbacks_that_still_apply() {
    let earlier = [Fallback::LargerCoarsestLevel(1500), Fallback::DoublePrecision];
    let kept = plan(&Facts { may_be_indefinite: true, ..poisson() }, &Options::new(), false, &earlier);
    assert_eq!((kept.coarsest_points, kept.precision), (Some(1500), Precision::Double));
    assert_eq!(plan(&poisson(), &Options::new(), false, &earlier).coarsest_points, None);
}

#[test]
fn auto_takes_a_gpu_once_a_large_linear_problem_has_been_solved_often_enough() {
    let (large, options) = (Facts { unknowns: 1 << 22, threads: 2, ..poisson() }, Options::new());
    let moves_after =
        |facts: Facts, hardware| (0..1000).find(|&solves| wants_gpu(&facts, &options, solves, || hardware));
    assert_eq!(moves_after(large, Some(Hardware::Discrete)), Some(9));
    assert_eq!(moves_after(large, Some(Hardware::Integrated)), Some(95));
    assert_eq!(moves_after(Facts { unknowns: 1 << 24, is_uniform: false, ..large }, Some(Hardware::Discrete)), Some(0));
    assert_eq!(moves_after(large, None), None);
    assert_eq!(moves_after(Facts { has_bounds: true, ..large }, Some(Hardware::Discrete)), None);
    assert!(!wants_gpu(&poisson(), &options, 1000, || unreachable!("a small problem looks for no adapter")));
}

#[test]
fn short_monotone_steps_bring_in_a_companion_unless_that_is_forbidden() {
    let progress = Convergence { verdict: None, rate: &|_| None, reduction_left: 1e6, iterations_left: 90 };
    let options = Options::new().method(Method::Monotone);
    assert!(
        needs_companion(&options, &[1.0, 0.1, 0.2], &progress) && !needs_companion(&options, &[0.1, 0.8], &progress)
    );
    assert!(!needs_companion(&options.fallback(false), &[0.1, 0.2], &progress));
}

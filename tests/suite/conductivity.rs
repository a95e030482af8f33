//! The effective conductivity of images.

use std::f64::consts::PI;

use vcycle::Sample;
use vcycle::ndarray::{Array2, Array3};

use crate::assert_refused;
use crate::devices::{assert_ran_on, cpu, everywhere};

#[test]
fn a_laminate_has_the_harmonic_and_the_arithmetic_mean() {
    for (backend, options) in everywhere(&cpu()).iter().enumerate() {
        for (contrast, is_periodic) in [(10.0, false), (10.0, true), (1e-7, false), (1e-7, true)] {
            let k =
                Array3::from_shape_fn((20, 30, 25), |(_, row, _)| if (10..16).contains(&row) { contrast } else { 1.0 });
            let found = Sample::new(k).periodic(is_periodic).conductivity(options).unwrap();
            let (along, across) = (0.8 + 0.2 * contrast, 1.0 / (0.8 + 0.2 / contrast));
            for (axis, exact) in [along, across, along].into_iter().enumerate() {
                let report = found.reports[axis].as_ref().unwrap();
                // Along the layers the first guess is the answer.
                let limit = [0, if contrast > 1.0 { 7 } else { 14 }, 0][axis];
                assert_ran_on(backend, report);
                assert!(
                    (found.conductivity[axis] / exact - 1.0).abs() < 2e-5 && report.iterations <= limit,
                    "{found:?}"
                );
                assert!((found.tortuosity[axis].unwrap() * exact / along - 1.0).abs() < 2e-5 && found.porosity == 1.0);
            }
        }
    }
}

#[test]
fn a_cubic_array_of_spheres_follows_rayleighs_formula() {
    for (inner, wanted_share) in [(0.0, 0.2), (0.1, 0.3), (5.0, 0.3)] {
        let radius = 128.0 * (wanted_share * 0.75 / PI).cbrt();
        let labels = Array3::from_shape_fn((128, 128, 128), |index| {
            f64::from(
                <[usize; 3]>::from(index).iter().map(|&i| (i as f64 - 63.5).powi(2)).sum::<f64>() < radius * radius,
            )
        });
        let share = labels.mean().unwrap();
        // This is Rayleigh's result (1892), with the coefficient as Runge corrected it.
        let interaction = 1.569 * (inner - 1.0) / (3.0 * inner + 4.0) * share.powf(10.0 / 3.0);
        let exact = 1.0 + 3.0 * share / ((inner + 2.0) / (inner - 1.0) - share - interaction);
        let sample = Sample::from_labels(labels, &[(0.0, 1.0), (1.0, inner)]).unwrap().periodic(true);
        let found = sample.conductivity(&cpu()).unwrap().conductivity;
        println!("spheres of k = {inner}: {:.1e} off", found[0] / exact - 1.0);
        assert!(found.iter().all(|along| (along / exact - 1.0).abs() < 0.01), "{found:?} for {exact}");
    }
}

#[test]
fn a_blocked_axis_gives_zero_and_bad_samples_are_refused() {
    let walled = Array2::from_shape_fn((20, 30), |(row, _)| 255.0 * f64::from(row != 7));
    for is_periodic in [false, true] {
        let found =
            Sample::from_labels(walled.clone(), &[]).unwrap().periodic(is_periodic).conductivity(&cpu()).unwrap();
        assert_eq!((found.conductivity[0], found.tortuosity[0], found.porosity), (0.0, None, 0.95));
        assert!((found.conductivity[1] - 0.95).abs() < 1e-6);
    }
    assert_refused(Sample::new(-&walled).conductivity(&cpu()), "not negative");
    assert_refused(Sample::from_labels(walled, &[(255.0, 1.0), (255.0, 2.0)]), "twice");
}

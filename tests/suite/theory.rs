//! The cycle against what linear algebra predicts for it.

use std::f64::consts::PI;

use vcycle::ndarray::{Array2, ArrayD};
use vcycle::{Grid, Layout, Options, Precision, Preconditioner, Problem, Smoother};

use crate::devices::{cpu, everywhere, gpus, has_f64};
use crate::direct::eliminate;
use crate::reference::{DIRICHLET, NEUMANN, Spec, roughened};
use crate::{largest, noise};

/// The growth per step under repeated application.
fn spectral_radius(mut x: ArrayD<f64>, mut step: impl FnMut(&ArrayD<f64>) -> ArrayD<f64>) -> f64 {
    (0..1500).fold(0.0, |_, _| {
        x = step(&x);
        let size = x.pow2().sum().sqrt();
        x /= size;
        size
    })
}

#[test]
fn the_two_grid_factor_matches_the_four_by_four_prediction() {
    let (n, omega) = (16, 0.8);
    let s = |i: usize| (i as f64 * PI / (2 * n) as f64).sin().powi(2);
    let block = |(i, j): (usize, usize)| {
        let modes = [(i, j), (n - i, j), (i, n - j), (n - i, n - j)];
        let (symbol, weight) =
            (|m: usize| s(modes[m].0) + s(modes[m].1), |m: usize| (1.0 - s(modes[m].0)) * (1.0 - s(modes[m].1)));
        // The coarse grid cannot see a mode with an index of n/2.
        let gain = if i == n / 2 || j == n / 2 { 0.0 } else { 4.0 / (s(2 * i) + s(2 * j)) };
        let smoothed = |m: usize| (1.0 - omega * symbol(m)).powi(2);
        let matrix = Array2::from_shape_fn((4, 4), |(a, b)| {
            smoothed(a) * (f64::from(a == b) - weight(a) * gain * weight(b) * symbol(b)) * smoothed(b)
        });
        spectral_radius(noise(&[4, 1], 1), |x| matrix.dot(&x.to_shape((4, 1)).unwrap()).into_dyn())
    };
    let predicted = (1..=n / 2).flat_map(|i| (1..=n / 2).map(move |j| (i, j))).map(block).fold(0.0, f64::max);

    let options = cpu().smoother(Smoother::Jacobi).relaxation(omega).max_levels(2).precision(Precision::Double);
    let mut system = Preconditioner::new(&Problem::new(Grid::new([n, n])), &options).unwrap();
    let measured = spectral_radius(noise(&[n + 1, n + 1], 2), |error| {
        let (mut image, mut correction) = (error.clone(), error.clone());
        system.apply_operator(error, &mut image).unwrap();
        system.apply(&image, &mut correction).unwrap();
        error - correction
    });
    assert!((measured / predicted - 1.0).abs() < 1e-4, "{measured} against {predicted}");
}

/// B⁻¹ as a matrix over all points.
fn dense_inverse(spec: &Spec, options: &Options) -> Array2<f64> {
    let mut system = Preconditioner::new(&spec.problem(), options).unwrap();
    let mut matrix = Array2::zeros((spec.f.len(), spec.f.len()));
    for (at, mut column) in matrix.columns_mut().into_iter().enumerate() {
        let (mut b, mut x) = (&spec.f * 0.0, spec.f.clone());
        b.as_slice_mut().unwrap()[at] = 1.0;
        system.apply(&b, &mut x).unwrap();
        column.assign(&x.flatten());
    }
    matrix
}

fn inverse(matrix: &Array2<f64>) -> Array2<f64> {
    let column = |j: usize| {
        eliminate(
            matrix
                .rows()
                .into_iter()
                .enumerate()
                .map(|(i, row)| [row.to_vec(), vec![f64::from(i == j)]].concat())
                .collect(),
        )
    };
    let columns: Vec<_> = (0..matrix.ncols()).map(column).collect();
    Array2::from_shape_fn(matrix.dim(), |(i, j)| columns[j][i])
}

#[test]
fn the_preconditioner_meets_its_defining_identity_with_unequal_smoothers() {
    let (n, omega) = (8, 0.9);
    let spec = Spec::new(&[n, n], Layout::Vertex, &[Some([DIRICHLET; 2]); 2]);
    let system = spec.assemble(true);
    let points: Vec<usize> = system.unknowns().collect();
    let (len, index) = (points.len(), |i: usize| [points[i] / (n + 1), points[i] % (n + 1)]);
    let a = Array2::from_shape_fn((len, len), |(i, j)| system.rows[points[i]].entry(points[i], points[j]));
    let coarse = |c: usize| [1 + c / 3, 1 + c % 3];
    let hat = |fine: usize, coarse: usize| (1.0 - fine.abs_diff(2 * coarse) as f64 / 2.0).max(0.0);
    let p = Array2::from_shape_fn((len, 9), |(i, c)| hat(index(i)[0], coarse(c)[0]) * hat(index(i)[1], coarse(c)[1]));
    let distance = |c: usize, d: usize| coarse(c)[0].abs_diff(coarse(d)[0]) + coarse(c)[1].abs_diff(coarse(d)[1]);
    let a_coarse = Array2::from_shape_fn((9, 9), |(c, d)| [4.0, -1.0, 0.0][distance(c, d).min(2)] * (n * n / 4) as f64);
    let error_of = |approximate_inverse: Array2<f64>| Array2::<f64>::eye(len) - approximate_inverse.dot(&a);
    let relaxing = |takes: &dyn Fn(usize) -> bool| {
        error_of(Array2::from_shape_fn((len, len), |(i, j)| if i == j && takes(i) { omega / a[[i, i]] } else { 0.0 }))
    };
    let [red, black] = [0, 1].map(|colour| relaxing(&|i| (index(i)[0] + index(i)[1]) % 2 == colour));
    let (before, after) = (relaxing(&|_| true).dot(&relaxing(&|_| true)), red.dot(&black));
    let expected = after.dot(&error_of(p.dot(&inverse(&a_coarse)).dot(&p.t()) / 4.0)).dot(&before);

    let options = Options::new()
        .max_levels(2)
        .smoother(Smoother::Jacobi)
        .post_smoother(Smoother::RedBlack)
        .sweeps([2, 1])
        .relaxation(omega);
    for (backend, options) in everywhere(&options).into_iter().enumerate() {
        let is_double = backend == 0 || has_f64(&gpus()[backend - 1]);
        let all = dense_inverse(&spec, &if is_double { options.precision(Precision::Double) } else { options });
        let actual = error_of(Array2::from_shape_fn((len, len), |(i, j)| all[[points[i], points[j]]]));
        assert!(largest(&(actual - &expected).into_dyn()) < if is_double { 1e-13 } else { 1e-5 });
    }
}

#[test]
fn the_preconditioner_is_symmetric_with_adjoint_smoothers() {
    let plain = Spec::new(&[24, 19], Layout::Vertex, &[Some([NEUMANN, DIRICHLET]), None]);
    for (spec, smoother) in
        [(plain.clone(), Smoother::RedBlack), (plain.clone(), Smoother::Jacobi), (roughened(plain), Smoother::RedBlack)]
    {
        let matrix = dense_inverse(&spec, &cpu().smoother(smoother).precision(Precision::Double));
        assert!(largest(&(&matrix - &matrix.t()).into_dyn()) < 1e-14, "{smoother}");
    }
}

//! Hard materials, with the most iterations that each may take. The benchmarks share this list.

use vcycle::ndarray::ArrayD;
use vcycle::{Boundary, Field, Grid, Layout, Problem, Side};

pub struct Material {
    pub name: &'static str,
    pub problem: Problem<'static>,
    pub limit: usize,
}

/// Random values on blocks of `size` cells each way.
fn blocks(shape: &[usize], size: usize, value: impl Fn(f64) -> f64) -> ArrayD<f64> {
    ArrayD::from_shape_fn(shape, |index| {
        let seed = (0..shape.len()).fold(17, |seed, axis| seed * 100_003 + (index[axis] / size) as u64);
        value(fastrand::Rng::with_seed(seed).f64())
    })
}

pub fn materials(n: usize, dimensions: usize) -> Vec<Material> {
    let (cells, h) = (vec![n; dimensions], 1.0 / n as f64);
    let open = Problem::new(Grid::new(&cells).layout(Layout::Cell));
    let closed = open.clone().boundary(Side::All, Boundary::neumann(0.0));
    let channel = closed.clone().boundary(Side::X, Boundary::dirichlet(0.0));
    let ball = |inside: f64| {
        let is_inside = move |position: [f64; 3]| {
            (0..dimensions).map(|axis| (position[axis] - [0.47, 0.54, 0.5][axis]).powi(2)).sum::<f64>() < 0.06
        };
        Field::function(move |position| if is_inside(position) { inside } else { 1.0 })
    };
    let along = |axis: usize, k: f64| (0..dimensions).map(move |other| if other == axis { k } else { 1.0 });
    let wall = Field::function(move |[x, y, _]| f64::from(!((0.4..0.4 + h).contains(&x) && y < 0.9)));
    let point =
        Field::function(move |position| f64::from(position[..dimensions].iter().all(|x| (0.3..0.3 + h).contains(x))));
    let flow = |velocity: [f64; 3]| velocity.into_iter().take(dimensions).map(move |speed| speed / h);
    let swirl = [
        Field::function(move |[_, y, _]| 14.0 * (y - 0.5) / h),
        Field::function(move |[x, ..]| 14.0 * (0.5 - x) / h),
        0.0.into(),
    ];
    [
        (
            "smooth k",
            open.clone().k(Field::function(|[x, y, z]| (2.0 * (6.0 * x).sin() * (5.0 * y + 3.0 * z).cos()).exp())),
            15,
        ),
        ("ball, 1e3", open.clone().k(ball(1e3)), 20),
        ("ball, 1e-3", closed.clone().k(ball(1e-3)), 20),
        ("ball, 1e6", open.clone().k(ball(1e6)), 20),
        ("ball, 1e-6", open.clone().k(ball(1e-6)), 20),
        ("obstacle", closed.clone().k(ball(0.0)), 20),
        ("one-cell wall", channel.clone().k(wall), 20),
        ("anisotropy 1000, first axis", open.clone().k_per_axis(along(0, 1e3)), 20),
        ("anisotropy 1000, last axis", open.clone().k_per_axis(along(dimensions - 1, 1e3)), 20),
        ("k = 0 along y", open.clone().k_per_axis(along(1, 0.0)), 20),
        ("one fixed point", closed.clone().fixed(point, 1.0), 25),
        ("grains, 1e4", channel.clone().k(blocks(&cells, 4, |draw| if draw < 0.5 { 1.0 } else { 1e4 })), 40),
        (
            "pores",
            channel.clone().k(blocks(&cells, 2, |draw| f64::from(draw < if dimensions == 2 { 0.65 } else { 0.4 }))),
            60,
        ),
        ("flow, Péclet 1", open.clone().b(flow([0.8, -0.6, 0.3])), 30),
        ("flow along x, Péclet 10", open.clone().b(flow([10.0, 0.0, 0.0])), 30),
        ("diagonal flow, Péclet 10", open.clone().b(flow([7.0, 7.0, -1.0])), 30),
        ("oblique flow, Péclet 10", open.clone().b(flow([10.0, 5.0, 2.0])), 30),
        ("flow onto an obstacle, Péclet 10", channel.k(ball(0.0)).b(flow([9.0, 1.0, 0.5])), 30),
        ("swirl, Péclet 10", open.b(swirl.into_iter().take(dimensions)), 30),
    ]
    .into_iter()
    .map(|(name, problem, limit)| Material { name, problem, limit })
    .collect()
}

//! Hard materials, with the most iterations that each may take. The benchmarks share this list.

use vcycle::ndarray::ArrayD;
use vcycle::{Boundary, Field, Grid, Layout, Problem, Side};

#[allow(dead_code, reason = "the benchmarks need no reference")]
pub struct Material {
    pub name: &'static str,
    pub problem: Problem<'static>,
    pub limit: usize,
    /// k along each axis, and how many of the first axes have Dirichlet sides. There is no k if there is a flow.
    pub k: Vec<Field<'static>>,
    pub held_axes: usize,
}

/// The walls of a perfect maze, by the binary tree rule, whose corridors are three cells wide.
fn maze(shape: &[usize]) -> ArrayD<f64> {
    ArrayD::from_shape_fn(shape, |index| {
        let door = fastrand::Rng::with_seed((index[0] / 4 * 100_003 + index[1] / 4) as u64).usize(..2);
        if (0..2).any(|axis| index[axis] % 4 == 0 && axis != door) || (index[0] % 4, index[1] % 4) == (0, 0) {
            1e-5
        } else {
            1.0
        }
    })
}

/// Straight cracks about one cell wide, at random places and angles, in a poor matrix.
fn fractures(h: f64, dimensions: usize) -> Field<'static> {
    let mut rng = fastrand::Rng::with_seed(3);
    let cracks: [[[f64; 3]; 2]; 12] =
        std::array::from_fn(|_| [0.0, 0.5].map(|shift| [(); 3].map(|()| rng.f64() - shift)));
    Field::function(move |position| {
        let is_in = |[centre, normal]: &[[f64; 3]; 2]| {
            let sum = |term: &dyn Fn(usize) -> f64| (0..dimensions).map(term).sum::<f64>();
            let is_near = sum(&|axis| (position[axis] - centre[axis]).powi(2)) < 0.12;
            is_near
                && sum(&|axis| (position[axis] - centre[axis]) * normal[axis]).abs()
                    < 0.5 * h * sum(&|axis| normal[axis].abs())
        };
        if cracks.iter().any(is_in) { 1e5 } else { 1.0 }
    })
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
    let along =
        |axis: usize, k: f64| (0..dimensions).map(move |other| Field::from(if other == axis { k } else { 1.0 }));
    let wall = Field::function(move |[x, y, _]| f64::from(!((0.4..0.4 + h).contains(&x) && y < 0.9)));
    let point =
        Field::function(move |position| f64::from(position[..dimensions].iter().all(|x| (0.3..0.3 + h).contains(x))));
    let flow = |velocity: [f64; 3]| velocity.into_iter().take(dimensions).map(move |speed| speed / h);
    let swirl = [
        Field::function(move |[_, y, _]| 14.0 * (y - 0.5) / h),
        Field::function(move |[x, ..]| 14.0 * (0.5 - x) / h),
        0.0.into(),
    ];
    let isotropic = |k: Field<'static>| vec![k; dimensions];
    let grains = blocks(&cells, 4, |draw| if draw < 0.5 { 1.0 } else { 1e4 });
    let pores = blocks(&cells, 2, |draw| f64::from(draw < if dimensions == 2 { 0.65 } else { 0.4 }));
    let layers = Field::function(move |[x, y, _]| {
        1e4_f64.powf(fastrand::Rng::with_seed(((y + 0.1 * x) / (2.0 * h)) as u64).f64())
    });
    let turning = [4.0, -4.0, 0.0].map(|rate| Field::function(move |[x, y, _]| f64::exp(rate * (x + y - 1.0))));
    let (open, channel, closed) = ((open, dimensions), (channel, 1), (closed, 0));
    let solids = [
        (
            "smooth k",
            &open,
            isotropic(Field::function(|[x, y, z]| (2.0 * (6.0 * x).sin() * (5.0 * y + 3.0 * z).cos()).exp())),
            15,
        ),
        ("ball, 1e3", &open, isotropic(ball(1e3)), 20),
        ("ball, 1e-3", &closed, isotropic(ball(1e-3)), 20),
        ("ball, 1e6", &open, isotropic(ball(1e6)), 20),
        ("ball, 1e-6", &open, isotropic(ball(1e-6)), 20),
        ("obstacle", &closed, isotropic(ball(0.0)), 20),
        ("one-cell wall", &channel, isotropic(wall), 20),
        ("anisotropy 1000, first axis", &open, along(0, 1e3).collect(), 20),
        ("anisotropy 1000, last axis", &open, along(dimensions - 1, 1e3).collect(), 20),
        ("k = 0 along y", &open, along(1, 0.0).collect(), 20),
        ("one fixed point", &(closed.0.clone().fixed(point, 1.0), 0), isotropic(1.0.into()), 25),
        ("grains, 1e4", &channel, isotropic(grains.into()), 40),
        ("pores", &channel, isotropic(pores.into()), 60),
        ("thin layers, 1e4", &channel, isotropic(layers), 40),
        ("maze, 1e-5", &channel, isotropic(maze(&cells).into()), 40),
        ("fractures, 1e5", &channel, isotropic(fractures(h, dimensions)), 65),
        ("turning anisotropy", &open, turning[..dimensions].to_vec(), 40),
    ]
    .map(|(name, (sides, held_axes), k, limit): (_, _, Vec<_>, _)| {
        let problem = if name.contains("anisotropy") || name.contains("along") {
            sides.clone().k_per_axis(k.clone())
        } else {
            sides.clone().k(k[0].clone())
        };
        Material { name, problem, limit, k, held_axes: *held_axes }
    });
    let flows = [
        ("flow, Péclet 1", open.0.clone().b(flow([0.8, -0.6, 0.3]))),
        ("flow along x, Péclet 10", open.0.clone().b(flow([10.0, 0.0, 0.0]))),
        ("diagonal flow, Péclet 10", open.0.clone().b(flow([7.0, 7.0, -1.0]))),
        ("oblique flow, Péclet 10", open.0.clone().b(flow([10.0, 5.0, 2.0]))),
        ("flow onto an obstacle, Péclet 10", channel.0.k(ball(0.0)).b(flow([9.0, 1.0, 0.5]))),
        ("swirl, Péclet 10", open.0.b(swirl.into_iter().take(dimensions))),
    ];
    let flows = flows.map(|(name, problem)| Material { name, problem, limit: 30, k: Vec::new(), held_axes: 0 });
    solids.into_iter().chain(flows).collect()
}

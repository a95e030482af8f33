//! Random problems of the kinds that users bring, and random options to solve them with.

use fastrand::Rng;
use proptest::prelude::{Just, Strategy, any};
use proptest::prop_oneof;
use vcycle::{Coarsening, Cycle, Krylov, Layout, Method, Options, Prolongation, Restriction, Smoother};

use crate::devices::cpu;
use crate::noise;
use crate::reference::{DIRICHLET, NEUMANN, Spec};

/// What makes a problem hard, in powers of ten, so that a failure shrinks towards an easy problem.
#[derive(Clone, Debug)]
pub struct Draw {
    pub cells: Vec<usize>,
    /// Between the best conductor and the poorest.
    pub contrast: i32,
    /// Of u, over the size of its variation.
    pub offset: Option<i32>,
    /// The c or the Robin alpha that holds a value, in units of k.
    pub penalty: Option<i32>,
    /// The unit of k, and of length.
    pub units: [i32; 2],
    /// Draws everything else.
    pub seed: u64,
}

pub fn draws() -> impl Strategy<Value = Draw> {
    let sides = |dimensions: usize, most: f64| {
        proptest::collection::vec(
            (0.0..1.0).prop_map(move |share: f64| 1 + (share.powf(1.3) * most) as usize),
            dimensions,
        )
    };
    let cells = prop_oneof![1 => sides(1, 400.0), 3 => sides(2, 56.0), 2 => sides(3, 15.0)];
    let offset = proptest::option::weighted(0.4, 0..=6);
    let penalty = proptest::option::weighted(0.3, 0..=20);
    let units = prop_oneof![Just([0, 0]), (-15..=12, -6..=4).prop_map(<[i32; 2]>::from)];
    (cells, 0..=10, offset, penalty, units, any::<u64>()).prop_map(|(cells, contrast, offset, penalty, units, seed)| {
        Draw { cells, contrast, offset, penalty, units, seed }
    })
}

pub fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// Values between -0.5 and 0.5 that are rough, constant on grains, constant on layers, or smooth.
pub fn pattern(rng: &mut Rng, shape: &[usize]) -> vcycle::ndarray::ArrayD<f64> {
    let (kind, seed, size, layered) = (rng.u8(..4), rng.u64(..), rng.usize(2..8), rng.usize(..shape.len()));
    let waves = [(); 3].map(|()| [9.0 * rng.f64(), 6.0 * rng.f64()]);
    let at = |key: usize| Rng::with_seed(seed ^ key as u64).f64() - 0.5;
    vcycle::ndarray::ArrayD::from_shape_fn(shape, |index| {
        let key = |size: usize| (0..shape.len()).fold(17, |key, axis| key * 100_003 + index[axis] / size);
        let wave = |axis: usize| (waves[axis][0] * index[axis] as f64 / shape[axis] as f64 + waves[axis][1]).sin();
        match kind {
            0 => at(key(1)),
            1 => at(key(size)),
            2 => at(100_003 * (index[layered] / size)),
            _ => 0.5 * (0..shape.len()).map(wave).product::<f64>(),
        }
    })
}

impl Draw {
    pub fn spec(&self, rng: &mut Rng) -> Spec {
        let power = |exponent: i32| 10_f64.powi(exponent);
        let ([unit, length], contrast, flows) = (self.units.map(power), power(self.contrast), rng.u8(..10) == 0);
        let robin = [unit / length * power(self.penalty.filter(|_| rng.bool()).unwrap_or(rng.i32(-3..4))), 1.0];
        let sides: &[_] = if flows { &[DIRICHLET] } else { &[DIRICHLET, DIRICHLET, NEUMANN, NEUMANN, robin] };
        let ends = [0, 1, 2]
            .map(|axis| (rng.u8(..4) > 0 || (flows && axis == 0)).then(|| [pick(rng, sides), pick(rng, sides)]));
        let layout = if flows { Layout::Vertex } else { pick(rng, &[Layout::Vertex, Layout::Cell]) };
        let mut spec = Spec::new(&self.cells, layout, &ends);
        let shape = spec.f.shape().to_vec();
        spec.spacing.iter_mut().for_each(|h| *h *= length * pick(rng, &[1.0, 1.0, 1.0, 0.7, 3.0, 0.02]));

        let threshold = pick(rng, &[0.3, 0.15, 0.0, -0.1]);
        let graded = |rng: &mut Rng| pattern(rng, &shape).mapv(|draw| contrast.powf(draw - 0.5));
        match rng.u8(..if flows { 1 } else { 9 }) {
            0 => {}
            1 | 2 => spec.k.fill(graded(rng)),
            3..=5 => spec.k.fill(pattern(rng, &shape).mapv(|draw| if draw < threshold { 1.0 / contrast } else { 1.0 })),
            6 => spec.k.fill(pattern(rng, &shape).mapv(|draw| f64::from(draw < threshold))),
            7 => spec.k.iter_mut().for_each(|k| *k = graded(rng)),
            _ => spec.k.iter_mut().for_each(|k| k.fill(pick(rng, &[1.0, 0.0, 1e3]))),
        }
        match rng.u8(..12) {
            0 => spec.c.fill(power(rng.i32(-3..7))),
            1 => spec.c = pattern(rng, &shape).mapv(|draw| 100.0 * draw.max(0.0)),
            2 if spec.f.len() < 500 => spec.c.fill(-30.0 * rng.f64()),
            _ => {}
        }
        if rng.u8(..5) == 0 {
            spec.fixed = noise(&shape, rng.u64(..)).mapv(|draw| f64::from(draw > 0.47));
        }

        (spec.data, spec.offset) = (pick(rng, &[0.0, 1.0, 1.0]), self.offset.map_or(0.0, power));
        let source = pick(rng, &[1.0, 1.0 / contrast, if spec.data == 0.0 { 1.0 } else { 0.0 }]);
        spec.f = (pattern(rng, &shape) + threshold) * source + &spec.c * spec.offset;
        if let Some(penalty) = self.penalty.filter(|_| !flows) {
            let stiff = pattern(rng, &shape).mapv(|draw| if draw > 0.35 { power(penalty) } else { 0.0 });
            spec.f += &(&stiff * (spec.offset + rng.f64()));
            spec.c += &stiff;
        }
        spec.b = spec.spacing.iter().map(|h| if flows { unit * 3.8 * (rng.f64() - 0.5) / h } else { 0.0 }).collect();
        spec.k.iter_mut().for_each(|k| *k *= unit);
        [&mut spec.c, &mut spec.f].into_iter().for_each(|values| *values *= unit / (length * length));
        (spec.inflow, spec.length) = (source * unit / length, length);
        spec
    }
}

pub fn random_options(rng: &mut Rng, is_symmetric: bool) -> Options {
    cpu()
        .max_iterations(pick(rng, &[3, 100, 100]))
        .cycle(pick(rng, &[Cycle::V, Cycle::W, Cycle::F, Cycle::Fmg]))
        .smoother(pick(rng, &[Smoother::RedBlack, Smoother::Jacobi]))
        .sweeps(pick(rng, &[[2, 2], [1, 1], [0, 3], [3, 0]]))
        .restriction(pick(rng, &[Restriction::FullWeighting, Restriction::FullWeighting, Restriction::Injection]))
        .prolongation(pick(rng, &[Prolongation::Linear, Prolongation::Quadratic]))
        .krylov(pick(
            rng,
            &[Krylov::Auto, Krylov::None, Krylov::Gcr, if is_symmetric { Krylov::Cg } else { Krylov::Auto }],
        ))
        .coarsening(pick(rng, &[Coarsening::Auto, Coarsening::Geometric, Coarsening::Algebraic]))
        .method(pick(rng, &[[Method::Auto; 8].as_slice(), &[Method::Monotone, Method::Enclosure]].concat()))
}

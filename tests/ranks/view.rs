//! Describes a problem once, for the whole grid or for one rank's box, and compares the two answers.

use std::ops::Range;

use fastrand::Rng;
use vcycle::mpi::rsmpi::collective::SystemOperation;
use vcycle::mpi::rsmpi::topology::SimpleCommunicator;
use vcycle::mpi::rsmpi::traits::*;
use vcycle::ndarray::{ArrayD, Dimension};
use vcycle::{Field, Options, Problem, Report, Solution, mpi};

/// A box of the points of a grid.
#[derive(Clone, Debug)]
pub struct View {
    pub shape: Vec<usize>,
    pub own: Vec<Range<usize>>,
}

impl View {
    pub fn whole(shape: &[usize]) -> Self {
        Self { shape: shape.into(), own: shape.iter().map(|&len| 0..len).collect() }
    }

    /// This rank's box in a random Cartesian split with unequal parts, if the grid has room for that.
    pub fn random(world: &SimpleCommunicator, shape: &[usize], rng: &mut Rng) -> Option<Self> {
        let (mut parts, mut left) = (vec![1; shape.len()], world.size() as usize);
        while let Some(factor) = (2..=left).find(|factor| left.is_multiple_of(*factor)) {
            parts[rng.usize(..shape.len())] *= factor;
            left /= factor;
        }
        let mut place = world.rank() as usize;
        let range = |(&len, &parts): (&usize, &usize)| {
            let mut cuts = rng.choose_multiple(1..len, parts - 1);
            cuts.extend([0, len]);
            cuts.sort();
            let own = place % parts;
            place /= parts;
            (cuts.len() == parts + 1).then(|| cuts[own]..cuts[own + 1])
        };
        Some(Self { shape: shape.into(), own: shape.iter().zip(&parts).map(range).collect::<Option<_>>()? })
    }

    /// An array of the box, from a function of the global index.
    pub fn array(&self, value: impl Fn(&[usize]) -> f64) -> ArrayD<f64> {
        ArrayD::from_shape_fn(Vec::from_iter(self.own.iter().map(Range::len)), |index| {
            value(&Vec::from_iter(index.slice().iter().zip(&self.own).map(|(i, range)| range.start + i)))
        })
    }

    /// Values between 0 and 1 that are constant on grains of this size.
    pub fn grains(&self, size: usize, seed: u64) -> ArrayD<f64> {
        self.array(|index| {
            Rng::with_seed(index.iter().fold(seed, |key, i| key.wrapping_mul(100_003).wrapping_add((i / size) as u64)))
                .f64()
        })
    }

    /// Random values on one side. A rank that does not touch it gives a useless number.
    pub fn on_side(&self, axis: usize, end: usize, seed: u64) -> Field<'static> {
        let mut side = self.clone();
        let (len, own) = (side.shape.remove(axis), side.own.remove(axis));
        if own.contains(&(end * (len - 1))) { side.grains(5, seed).into() } else { f64::NAN.into() }
    }

    /// The box of the faces across an axis, of which the grid has `count`.
    pub fn faces(&self, axis: usize, count: usize) -> Self {
        let mut faces = self.clone();
        if faces.own[axis].end == self.shape[axis] {
            faces.own[axis].end = count;
        }
        faces
    }

    pub fn cut(&self, whole: &ArrayD<f64>) -> ArrayD<f64> {
        whole.slice_each_axis(|axis| self.own[axis.axis.index()].clone().into()).to_owned()
    }
}

/// A problem and its source, on some box.
pub type Scene<'s> = &'s dyn Fn(&View) -> (Problem<'static>, Field<'static>);

pub fn largest(world: &SimpleCommunicator, values: &ArrayD<f64>) -> f64 {
    let (own, mut all) =
        (values.fold(0.0, |largest, value| if value.is_nan() { f64::MAX } else { value.abs().max(largest) }), 0.0);
    world.all_reduce_into(&own, &mut all, SystemOperation::max());
    all
}

/// Checks this rank's part against the answer of one process, within what the default tolerance promises of each.
pub fn assert_close(world: &SimpleCommunicator, view: &View, [part, whole]: [&ArrayD<f64>; 2], what: &str) {
    let range = whole.fold(f64::MIN, |a, &b| a.max(b)) - whole.fold(f64::MAX, |a, &b| a.min(b));
    let difference = largest(world, &(part - view.cut(whole)));
    assert!(difference <= 1e-5 * range + 1e-12 * largest(world, whole), "{what}: off by {difference:e} in {range:e}");
}

/// Solves on the ranks and on one process, checks that the answers and the flows agree, and returns both reports.
pub fn compare(world: &SimpleCommunicator, view: &View, scene: Scene, options: &Options, what: &str) -> [Report; 2] {
    let ((whole, whole_f), (part, f)) = (scene(&View::whole(&view.shape)), scene(view));
    let alone =
        vcycle::solve(&whole, &whole_f, &options.clone().threads(1)).unwrap_or_else(|error| panic!("{what}: {error}"));
    let mut solver =
        mpi::Solver::new(world, &view.own, &part, options).unwrap_or_else(|error| panic!("{what}: {error}"));
    let Solution { u, report, .. } = solver.solve(&f).unwrap_or_else(|error| panic!("{what}: {error}"));
    assert_close(world, view, [&u, &alone.u], what);
    assert_eq!((report.unknowns, report.ranks), (alone.report.unknowns, world.size() as usize), "{what}");
    assert!((report.imbalance - alone.report.imbalance).abs() < 1e-9, "{what}: {report}\n{}", alone.report);
    let warnings =
        |report: &Report| Vec::from_iter(report.notes.iter().filter(|note| note.starts_with("ignored")).cloned());
    assert_eq!(warnings(&report), warnings(&alone.report), "{what}");

    let flows = whole.outflow(&whole_f, &alone.u).unwrap();
    let total: f64 = flows.values().map(|flow| flow.abs()).sum();
    for (name, flow) in solver.outflow(&part, &f, view.cut(&alone.u)).unwrap() {
        assert!((flow - flows[&name]).abs() <= 1e-8 * (total + 1.0), "{what}: {name} has {flow} for {flows:?}");
    }
    [report, alone.report]
}

//! Checks that all ranks describe one problem, and that their boxes divide its grid.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;

use crate::mesh::{IndexBox, Mesh, Partition, volume};
use crate::problem::{Coarsening, Condition, Error, Method, Options, Problem, Result};
use crate::runtime::Team;

/// Fails unless every rank gives the same description of each of some things.
pub(super) fn require_same(team: &Team, things: &[(&str, String)]) -> Result<()> {
    let hash = |(_, text): &(&str, String)| {
        let mut hasher = DefaultHasher::new();
        text.hash(&mut hasher);
        [hasher.finish(); 2]
    };
    let extremes = |own: &mut Vec<[u64; 2]>, theirs: Vec<[u64; 2]>| {
        own.iter_mut().zip(theirs).for_each(|(own, theirs)| *own = [own[0].min(theirs[0]), own[1].max(theirs[1])]);
    };
    match team.fold(things.iter().map(hash).collect(), &extremes)?.iter().position(|[low, high]| low != high) {
        Some(thing) => Err(Error::invalid(things[thing].0, "must be the same on every rank")),
        None => Ok(()),
    }
}

/// Describes what must be the same on every rank, which is all of a problem but the values of its fields.
pub(super) fn outline(problem: &Problem) -> Vec<(&'static str, String)> {
    let kind = |condition: &Condition| match condition {
        Condition::Periodic { jump } => format!("periodic {jump}"),
        other => format!("{:?}", other.as_robin().map(|(kind, _)| kind)),
    };
    let sides = (0..2 * problem.grid.cells.len().min(3)).map(|side| kind(&problem.sides.condition(side / 2, side % 2)));
    let k: Vec<_> = problem.k.fields().iter().map(|k| k.nonlinear().is_some()).collect();
    let bodies: Vec<_> = problem.bodies.iter().map(|body| (&body.name, kind(&body.condition))).collect();
    vec![
        ("the grid", format!("{:?}", problem.grid)),
        ("the kind of each side", format!("{:?}", sides.collect::<Vec<_>>())),
        ("the form of k", format!("{:?} {k:?}", std::mem::discriminant(&problem.k))),
        ("the list of bodies", format!("{bodies:?}")),
        ("whether there is a b", format!("{:?}", problem.b.as_ref().map(Vec::len))),
        ("whether there is a g", format!("{:?}", problem.g.as_ref().map(|g| g.uses_position()))),
        ("whether there are fixed points", problem.fixed.is_some().to_string()),
        ("which bounds there are", format!("{:?}", problem.bounds.each_ref().map(Option::is_some))),
    ]
}

/// Describes the options, but for those that only concern a rank's own threads and device.
pub(super) fn shared_options(options: &Options) -> (&'static str, String) {
    let options = Options {
        threads: None,
        #[cfg(feature = "gpu")]
        gpu: None,
        ..options.clone()
    };
    ("the options, apart from threads,", format!("{options:?}"))
}

/// Refuses what several ranks cannot do.
fn check_coverage(options: &Options) -> Result<()> {
    let feature = match options {
        Options { method, .. } if *method != Method::Auto => format!("method = \"{method}\""),
        Options { coarsening: Coarsening::Algebraic, .. } => "coarsening = \"algebraic\"".into(),
        Options { max_levels: Some(1), .. } => "max_levels = 1".into(),
        _ => return Ok(()),
    };
    Err(Error::unsupported(format!("a solve on several ranks does not cover {feature}; use one rank")))
}

/// Divides a grid evenly, and returns the indices of one rank along the user's axes.
pub(super) fn even(whole: &Mesh, rank: usize, size: usize) -> Result<Vec<Range<usize>>> {
    let mut partition = Partition::even(whole.points.shape, whole.periodic, &Vec::from_iter(0..size), size);
    if partition.active().len() < size {
        let shape = whole.points.user_shape();
        return Err(Error::invalid(
            "ranks",
            format!("{size} ranks cannot each have a box of {shape:?} points; use fewer"),
        ));
    }
    Ok(whole.points.for_user(partition.boxes.swap_remove(rank)))
}

/// Checks a rank's indices along the user's axes, and returns those along the internal ones.
pub(super) fn own_box(whole: &Mesh, own: &[Range<usize>], name: &str) -> Result<IndexBox> {
    let shape = whole.points.user_shape();
    if own.len() != shape.len() || own.iter().zip(&shape).any(|(range, &len)| range.is_empty() || range.end > len) {
        let reason = format!("{own:?} must have a range for each axis, within {shape:?} points");
        return Err(Error::invalid(name, reason));
    }
    Ok(whole.points.axes.map(|user| user.map_or(0..1, |user| own[user].clone())))
}

/// The ranks whose boxes are not empty.
pub(super) fn owners(everyone: &Team, own: &[Range<usize>]) -> Result<Vec<usize>> {
    let owners = everyone.concatenate(Vec::from_iter((!own.iter().any(Range::is_empty)).then_some(everyone.rank())))?;
    if owners.is_empty() { Err(Error::invalid("the ranks' boxes", "they are all empty")) } else { Ok(owners) }
}

/// The mesh of this rank's window, or of the whole grid if it is the only one of the `owners`.
pub(super) fn window(
    team: &Team,
    owners: &[usize],
    own: &[Range<usize>],
    problem: &Problem,
    options: &Options,
) -> Result<Mesh> {
    let whole = problem.shared_mesh()?;
    let partition = partition(team, owners, &whole, own)?;
    match team.size() {
        1 => Ok(whole),
        _ => check_coverage(options).and_then(|()| whole.window_of(team.clone(), partition)),
    }
}

/// Collects the boxes of the team of `owners`, and checks that each point is in exactly one.
fn partition(team: &Team, owners: &[usize], whole: &Mesh, own: &[Range<usize>]) -> Result<Partition> {
    let own = own_box(whole, own, &format!("the box of rank {}", owners[team.rank()]))?;
    let all = team.concatenate(vec![own.clone().map(|range| [range.start, range.end])])?;
    let boxes: Vec<IndexBox> = all.into_iter().map(|ends| ends.map(|[start, end]| start..end)).collect();
    let overlaps =
        |other: &IndexBox| (0..3).all(|axis| own[axis].start < other[axis].end && other[axis].start < own[axis].end);
    let rank = team.rank();
    let clash = (rank + 1..boxes.len()).find(|&other| overlaps(&boxes[other]));
    let covered: usize = boxes.iter().map(volume).sum();
    let reason = match team.least(clash.map(|other| [owners[rank] as f64, owners[other] as f64])) {
        Some([a, b]) => {
            format!("those of ranks {a} and {b} overlap; a point that two ranks store must be owned by one")
        }
        None if covered == whole.points.len() => {
            return Ok(Partition { shape: whole.points.shape, periodic: whole.periodic, boxes });
        }
        None => format!("they cover {covered} of the {:?} points", whole.points.user_shape()),
    };
    Err(Error::invalid("the ranks' boxes", reason))
}

//! A direct solver for symmetric problems with periodic jumps, which is accurate at any contrast.
//!
//! The rows are a network of resistors, each in series with a battery. A point is eliminated by the star-mesh transform. Weights
//! are never subtracted, and jumps are only added and averaged, so a jump across a good conductor cannot drown a weak link.

use std::collections::BTreeMap;

use crate::reference::Assembled;

/// A weight, and what is added to the value at the far end.
type Link = [f64; 2];

fn in_parallel(link: &mut Link, [weight, jump]: Link) {
    link[0] += weight;
    link[1] += if weight > 0.0 { weight / link[0] * (jump - link[1]) } else { 0.0 };
}

/// `jump(from, to)` is the jump of the link between two points.
pub fn solve_network(system: &Assembled, jump: impl Fn(usize, usize) -> f64) -> Vec<f64> {
    let (ground, mut given) = (system.rows.len(), system.given.clone());
    for region in &system.floating {
        given[*region.iter().max_by(|&&a, &&b| system.diagonal(a).total_cmp(&system.diagonal(b))).unwrap()] = Some(0.0);
    }
    // Each point lists its links to later ones, and last to the ground.
    let mut links = vec![BTreeMap::<usize, Link>::new(); ground];
    let mut sources: Vec<_> = system.rhs.iter().zip(&system.volumes).map(|(rhs, volume)| rhs * volume).collect();
    let unknowns: Vec<_> = (0..ground).filter(|&at| given[at].is_none()).collect();
    for &at in &unknowns {
        let mut add = |to: usize, weight: f64, jump: f64| {
            in_parallel(links[at].entry(to).or_default(), [weight * system.volumes[at], jump])
        };
        add(ground, system.rows[at].row_sum, 0.0);
        for &(to, weight) in &system.rows[at].links {
            match given[to] {
                Some(value) => add(ground, weight, value + jump(at, to)),
                None if to > at => add(to, weight, jump(at, to)),
                None => {}
            }
        }
    }
    let diagonal = |star: &BTreeMap<usize, Link>| star.values().map(|link| link[0]).sum::<f64>();
    for &pivot in &unknowns {
        let (star, total) = (links[pivot].clone(), diagonal(&links[pivot]));
        for (&near, &[weight, jump]) in star.range(..ground) {
            sources[near] += weight / total * sources[pivot];
            for (&far, link) in star.range(near + 1..) {
                in_parallel(links[near].entry(far).or_default(), [weight / total * link[0], link[1] - jump]);
            }
        }
    }
    let mut u: Vec<_> = given.iter().map(|value| value.unwrap_or(0.0)).chain([0.0]).collect();
    for &at in unknowns.iter().rev() {
        let total = diagonal(&links[at]);
        u[at] = sources[at] / total
            + links[at].iter().map(|(&to, [weight, jump])| weight / total * (u[to] + jump)).sum::<f64>();
    }
    u.pop();
    for region in &system.floating {
        let mean = system.mean(region, &u);
        region.iter().for_each(|&at| u[at] -= mean);
    }
    u
}

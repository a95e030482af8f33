//! Joins the regions that each rank has found in its window into those of the whole grid.
//!
//! A point in a halo has one label there and another on the rank that owns it, and those two name the same region.
//! Every rank receives all such pairs, which are far fewer than the points, and merges them by union-find.

use std::collections::{BTreeMap, BTreeSet};

use super::{PINNED, Region};
use crate::mesh::Mesh;
use crate::problem::Result;
use crate::runtime::GlobalId;

/// The name of all that is pinned. It is the least, so it is the root of its set.
const ALL_PINNED: u64 = 0;

fn name(rank: usize, label: u32) -> u64 {
    if label == PINNED { ALL_PINNED } else { 1 + GlobalId::new(rank, label as usize).0 }
}

/// Returns the root of each name that occurs in a pair.
fn roots(pairs: &[[u64; 2]]) -> BTreeMap<u64, u64> {
    let mut parents: BTreeMap<u64, u64> = pairs.as_flattened().iter().map(|&name| (name, name)).collect();
    let root = |parents: &mut BTreeMap<u64, u64>, mut name: u64| {
        while parents[&name] != name {
            let above = parents[&parents[&name]];
            parents.insert(name, above);
            name = above;
        }
        name
    };
    for pair in pairs {
        let [a, b] = pair.map(|name| root(&mut parents, name));
        parents.insert(a.max(b), a.min(b));
    }
    pairs.as_flattened().iter().map(|&name| (name, root(&mut parents, name))).collect()
}

/// Replaces the regions and the labels of a window, whose volumes count only the points that the rank owns. Returns the
/// number of regions that several ranks store, which come first.
pub(super) fn join(mesh: &Mesh, floating: &mut Vec<Region>, labels: &mut [u32]) -> Result<usize> {
    let Some(window) = mesh.window() else { return Ok(0) };
    let (team, rank) = (&window.team, window.team.rank());
    let own_labels: Vec<u32> = window.halo.received().map(|(_, offset)| labels[offset]).collect();
    window.halo.refresh(team, labels)?;
    let mut pairs = BTreeSet::new();
    for ((owner, offset), own) in window.halo.received().zip(own_labels) {
        let pair = [name(rank, own), name(owner, std::mem::replace(&mut labels[offset], own))];
        if pair != [ALL_PINNED; 2] && !pairs.contains(&pair) && !mesh.is_on_rim(offset) {
            pairs.insert(pair);
        }
    }
    let roots = roots(&team.concatenate(pairs.into_iter().collect())?);
    let is_floating_root = |&(&name, &root): &(&u64, &u64)| name == root && root != ALL_PINNED;
    let numbers: BTreeMap<u64, u32> = roots.iter().filter(is_floating_root).map(|(&root, _)| root).zip(0..).collect();

    let (mut volumes, mut firsts) = (vec![0.0; numbers.len()], vec![f64::NEG_INFINITY; numbers.len()]);
    let (mut private, mut new_labels) = (Vec::new(), Vec::new());
    for (region, label) in floating.drain(..).zip(0..) {
        new_labels.push(match roots.get(&name(rank, label)) {
            Some(&ALL_PINNED) => PINNED,
            Some(root) => {
                let number = numbers[root] as usize;
                volumes[number] += region.volume;
                firsts[number] = firsts[number].max(-(region.first_point as f64));
                number as u32
            }
            // Such a region lies wholly on the rim.
            None if region.volume == 0.0 => PINNED,
            None => {
                private.push(region);
                (numbers.len() + private.len() - 1) as u32
            }
        });
    }
    team.reduce(&mut volumes, &mut firsts);
    let shared = volumes.into_iter().zip(firsts).map(|(volume, first)| Region { first_point: -first as usize, volume });
    floating.extend(shared.chain(private));
    labels.iter_mut().for_each(|label| *label = new_labels.get(*label as usize).copied().unwrap_or(PINNED));
    team.check().map(|()| numbers.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chain_of_regions_is_pinned_if_any_link_of_it_is() {
        let roots = roots(&[[9, 7], [3, 4], [7, 8], [8, ALL_PINNED], [5, 4]]);
        assert_eq!([3, 4, 5, 7, 8, 9].map(|name| roots[&name]), [3, 3, 3, 0, 0, 0]);
    }
}

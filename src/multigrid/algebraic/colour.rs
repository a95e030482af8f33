//! Colours for Gauss-Seidel, such that no two points of one colour are coupled.

use super::split::{STRONG_SHARE, leading};
use crate::multigrid::matrix::{ABSENT, SparseRows};

/// Each row's colour. A sweep takes the colours in order.
pub(super) fn colours(weights: &SparseRows<f64>, follows_flow: bool) -> Vec<u32> {
    let dependants = weights.transposed(weights.len());
    let first_free = |_, _: &[u32], is_taken: &[bool]| is_taken.iter().position(|taken| !taken);
    let greedy = paint([weights, &dependants], 0..weights.len(), 0, first_free);
    if !follows_flow {
        return greedy;
    }
    // With each point's colour just after those upstream, going round, one sweep carries a change a long way.
    let mut upstream = Vec::new();
    let least_lag = |i: usize, colour_of: &[u32], is_taken: &[bool]| {
        let count = is_taken.len();
        upstream.clear();
        upstream.resize(count, 0.0);
        for (j, weight) in weights.row(i).filter(|&(j, _)| colour_of[j] != ABSENT) {
            upstream[colour_of[j] as usize] += weight;
        }
        let total: f64 = upstream.iter().sum();
        // The weighted number of passes since those neighbours were relaxed, up to a constant.
        let lags = upstream.iter().scan(0.0, |lag, weight| {
            *lag += total - count as f64 * weight;
            Some(*lag)
        });
        let free = lags.enumerate().filter(|&(colour, _)| !is_taken[colour]);
        free.min_by(|a, b| a.1.total_cmp(&b.1)).map(|(colour, _)| colour)
    };
    let count = greedy.iter().max().map_or(0, |&last| last as usize + 1);
    paint([weights, &dependants], upstream_first(weights).into_iter(), count, least_lag)
}

/// Gives the rows, in this order, the colour that `choose` picks among those that no neighbour has, or else a new one.
fn paint(
    [weights, dependants]: [&SparseRows<f64>; 2],
    order: impl Iterator<Item = usize>,
    count: usize,
    mut choose: impl FnMut(usize, &[u32], &[bool]) -> Option<usize>,
) -> Vec<u32> {
    let (mut colour_of, mut is_taken) = (vec![ABSENT; weights.len()], vec![false; count]);
    for i in order {
        is_taken.fill(false);
        for (j, _) in weights.row(i).chain(dependants.row(i)) {
            if let Some(taken) = is_taken.get_mut(colour_of[j] as usize) {
                *taken = true;
            }
        }
        let colour = choose(i, &colour_of, &is_taken).unwrap_or(is_taken.len());
        is_taken.resize(is_taken.len().max(colour + 1), false);
        colour_of[i] = colour as u32;
    }
    colour_of
}

/// The rows, each after those that it strongly depends on, as far as closed loops allow.
fn upstream_first(weights: &SparseRows<f64>) -> Vec<usize> {
    let strong = |i: usize| (i, leading(weights, i, STRONG_SHARE));
    let (mut order, mut is_seen, mut path) =
        (Vec::with_capacity(weights.len()), vec![false; weights.len()], Vec::new());
    for seed in 0..weights.len() {
        if !std::mem::replace(&mut is_seen[seed], true) {
            path.push(strong(seed));
        }
        while let Some((i, rest)) = path.last_mut() {
            match rest.find(|&(j, _)| !std::mem::replace(&mut is_seen[j], true)) {
                Some((j, _)) => path.push(strong(j)),
                None => {
                    order.push(*i);
                    path.pop();
                }
            }
        }
    }
    order
}

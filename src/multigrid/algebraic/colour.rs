//! Colourings for multicolour Gauss-Seidel on algebraic levels. No two points of one colour are coupled, so all of
//! them can be relaxed in parallel.

use super::split::{STRONG_SHARE, leading};
use crate::multigrid::matrix::{ABSENT, SparseRows};

/// Returns the colour of each row. A sweep relaxes the colours in rising order.
///
/// Gauss-Seidel suits convection best when it runs downstream. With `follows_flow`, each point therefore takes a
/// colour that comes soon after those of its upstream neighbours, in cyclic order, so that one sweep carries a change
/// over several points.
pub(super) fn colours(weights: &SparseRows<f64>, follows_flow: bool) -> Vec<u32> {
    let dependants = weights.transposed(weights.len());
    let first_free = |_, _: &[u32], is_taken: &[bool]| is_taken.iter().position(|taken| !taken);
    let greedy = colour_greedily([weights, &dependants], 0..weights.len(), 0, first_free);
    if !follows_flow {
        return greedy;
    }
    // For each colour, the total weight of the current point's couplings to neighbours of that colour.
    let mut upstream = Vec::new();
    let least_lag = |i: usize, colour_of: &[u32], is_taken: &[bool]| {
        let count = is_taken.len();
        upstream.clear();
        upstream.resize(count, 0.0);
        for (j, weight) in weights.row(i).filter(|&(j, _)| colour_of[j] != ABSENT) {
            upstream[colour_of[j] as usize] += weight;
        }
        let total: f64 = upstream.iter().sum();
        // The lag of a colour is the weighted sum of the number of colours since each neighbour was relaxed. It is
        // computed by a recurrence and only up to a constant, which does not move the minimum.
        let lags = upstream.iter().scan(0.0, |lag, weight| {
            *lag += total - count as f64 * weight;
            Some(*lag)
        });
        let free = lags.enumerate().filter(|&(colour, _)| !is_taken[colour]);
        free.min_by(|a, b| a.1.total_cmp(&b.1)).map(|(colour, _)| colour)
    };
    let count = greedy.iter().max().map_or(0, |&last| last as usize + 1);
    colour_greedily([weights, &dependants], upstream_first(weights).into_iter(), count, least_lag)
}

/// Colours the rows in the given order, starting with `count` colours. `choose(row, colour_of, is_taken)` picks one
/// that no neighbour has, and a new colour is added if it returns `None`.
fn colour_greedily(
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

/// Orders the rows so that each comes after those that it depends on strongly, except where dependencies form a
/// cycle. This is the post-order of a depth-first search, with an explicit stack because paths can be very long.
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn colours_rise_in_the_direction_of_the_flow() {
        // The flow runs from point 2 through point 1 to point 0, and all three are coupled.
        let mut weights = SparseRows::default();
        weights.push_row([(1, 1.0), (2, 0.1)]);
        weights.push_row([(2, 1.0)]);
        weights.push_row([]);
        assert_eq!(colours(&weights, false), [0, 1, 2]);
        assert_eq!(colours(&weights, true), [2, 1, 0]);
    }
}

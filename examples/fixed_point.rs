//! A fixed-point problem: the discounted time that a random walk spends in the unit square, when
//! it can choose at each step between two step patterns so as to stay longest.

use vcycle::mfunction::{self, FixedPoint, Point};
use vcycle::{Approach, Field, Grid, Method, Options};

fn main() -> vcycle::Result<()> {
    let bellman = FixedPoint(|p: &Point| {
        let [across, along] = [0, 1].map(|axis| 0.5 * (p.neighbour(axis, -1) + p.neighbour(axis, 1)));
        let time = p.spacing()[0].powi(2);
        let best = f64::max(0.6 * across + 0.4 * along, 0.4 * across + 0.6 * along);
        if p.is_on_side() { 0.0 } else { (time + best) / (1.0 + time) }
    });
    // Zero is a sub-solution, and this parabola a super-solution.
    for (approach, start) in [(Approach::Below, "0"), (Approach::Above, "4 * x * (1 - x)")] {
        let options = Options::new().method(Method::Monotone).approach(approach).max_iterations(300);
        let solution = mfunction::solve_observed(
            &Grid::new([64, 64]),
            &bellman,
            Some(Field::expression(start)?),
            &options,
            |_| std::ops::ControlFlow::Continue(()),
        )?;
        println!(
            "from {approach}: {:.8} at the centre after {} cycles",
            solution.u[[32, 32]],
            solution.report.iterations
        );
    }
    Ok(())
}

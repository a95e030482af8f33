//! The effective conductivity of a sample of overlapping insulating grains, with its sealed pockets.

use vcycle::ndarray::Array3;
use vcycle::{Boundary, Grid, Layout, Options, Problem, Side};

const CELLS: usize = 64;

fn main() -> vcycle::Result<()> {
    let (mut rng, mut k) = (fastrand::Rng::with_seed(1), Array3::ones([CELLS; 3]));
    println!("porosity  conductivity  Archie's exponent  iterations");
    for _ in 0..4 {
        for _ in 0..250 {
            let centre = [(); 3].map(|()| rng.f64() * CELLS as f64);
            let is_inside = |index: [usize; 3]| {
                (0..3).map(|axis| (index[axis] as f64 + 0.5 - centre[axis]).powi(2)).sum::<f64>() < 25.0
            };
            k.indexed_iter_mut().filter(|(index, _)| is_inside((*index).into())).for_each(|(_, k)| *k = 0.0);
        }
        let problem = Problem::new(Grid::new([CELLS; 3]).layout(Layout::Cell))
            .k(&k)
            .boundary(Side::All, Boundary::neumann(0.0))
            .boundary(Side::XLower, Boundary::dirichlet(1.0))
            .boundary(Side::XUpper, Boundary::dirichlet(0.0));
        let solution = vcycle::solve(&problem, 0.0, &Options::new())?;
        // Across a unit cube with a unit drop, the current is the conductivity.
        let conductivity = problem.fluxes(0.0, &solution.u)?.outflow(Side::XUpper);
        let porosity = k.sum() / k.len() as f64;
        assert!(0.0 < conductivity && conductivity < porosity);
        println!(
            "{porosity:8.3}  {conductivity:12.4}  {:17.2}  {:10}",
            conductivity.ln() / porosity.ln(),
            solution.report.iterations
        );
    }
    Ok(())
}

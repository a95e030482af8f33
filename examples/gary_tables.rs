//! Tables I and II of J. Gary, "The multigrid iteration applied to the collocation method" (1979),
//! beside ours with the same schedule. Errors are root mean squares over the vertices.

use vcycle::collocation::{Problem, Solver};
use vcycle::{Boundary, Error, Field, Grid, Options, Side};

/// The cycle, then the work, the change, and the errors of the derivatives and of u.
type Row = (usize, [f64; 4]);

const FIRST: [Row; 6] = [
    (0, [1.0, 0.39, 2.2, 0.69]),
    (1, [4.2, 0.27, 0.20, 4.7e-2]),
    (2, [7.4, 9.1e-2, 2.9e-2, 3.6e-3]),
    (3, [10.6, 1.1e-2, 7.6e-3, 4.2e-4]),
    (4, [13.8, 2.7e-3, 2.1e-3, 5.3e-5]),
    (5, [16.9, 7.3e-4, 6.1e-4, 1.2e-5]),
];
const SECOND: [Row; 5] = [
    (0, [1.0, 178.0, 178.0, 0.58]),
    (3, [7.8, 5.7, 1.4, 4.4e-2]),
    (6, [14.7, 0.14, 6.9e-2, 3.9e-3]),
    (9, [21.5, 9.6e-3, 5.4e-3, 3.4e-4]),
    (12, [28.4, 7.4e-4, 5.3e-4, 3.0e-5]),
];

fn main() -> vcycle::Result<()> {
    let (a, minus_a) = (Field::expression("exp(-x - y)")?, Field::expression("-exp(-x - y)")?);
    let exact = ["sin(pi*(x + y))", "pi * cos(pi*(x + y))", "-pi^2 * sin(pi*(x + y))"];
    let line = Problem::new(Grid::new([32]))
        .uxx(&a)
        .ux(&minus_a)
        .boundary(Side::XUpper, Boundary::neumann(-std::f64::consts::PI));
    let square = Problem::new(Grid::new([16, 16])).uxx(&a).uyy(&a).ux(&minus_a).uy(&minus_a);
    let square = square.boundary(Side::All, Boundary::dirichlet(Field::expression(exact[0])?));
    // The first table measures u′ alone, and the second all four coefficients together.
    let (slope, all): (&[&[usize]], &[&[usize]]) = (&[&[1]], &[&[0, 0], &[0, 1], &[1, 0], &[1, 1]]);
    let tables = [("I", line, &[1, 1, 1, 2, 3][..], slope, &FIRST[..]), ("II", square, &[1, 2, 2, 2], all, &SECOND)];
    for (name, problem, schedule, derivatives, rows) in tables {
        let (axes, points) = (derivatives[0].len(), vcycle::Problem::new(problem.grid().clone()));
        let f = Field::expression(&format!("{axes} * exp(-x - y) * ({} - {})", exact[2], exact[1]))?;
        println!(
            "\nTable {name}: Gary, and then ours\ncycle         work   Gary's change     error of derivatives            error of u"
        );
        for &(cycles, [work, change, of_derivatives, of_u]) in rows {
            let mut solver =
                Solver::with_schedule(&problem, &Options::new().tolerance(0.0).max_iterations(cycles), schedule)?;
            let report = match solver.solve(&f) {
                Err(Error::NotConverged(last)) => last.report,
                other => other?.report,
            };
            let error = |all: &[&[usize]]| {
                let squares = all.iter().map(|orders| {
                    let difference = solver.iterate().derivative(orders)?
                        - points.sample(Field::expression(exact[orders.iter().sum::<usize>()])?)?;
                    Ok(difference.pow2().sum() / (difference.len() * all.len()) as f64)
                });
                squares.sum::<vcycle::Result<f64>>().map(f64::sqrt)
            };
            let ours = [report.work_units.unwrap_or(0.0), error(derivatives)?, error(&[&vec![0; axes]])?];
            println!(
                "{cycles:5} {work:6.1}{:6.1} {change:15.1e} {of_derivatives:14.1e}{:10.1e} {of_u:11.1e}{:10.1e}",
                ours[0], ours[1], ours[2]
            );
        }
    }
    Ok(())
}

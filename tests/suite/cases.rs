//! The problem files against answers from an independent direct solver. `VCYCLE_CASES` names
//! another folder of them, for data that is not kept in the repository.

use std::path::PathBuf;

use vcycle::files::{Equation, ProblemFile};
use vcycle::{Problem, collocation};

use crate::devices::{assert_ran_on, everywhere};
use crate::largest;
use crate::pinned::pinned;

#[test]
fn problem_files_match_their_recorded_answers_on_every_back_end() {
    let elsewhere = std::env::var("VCYCLE_CASES").ok();
    let folder = PathBuf::from(elsewhere.as_deref().unwrap_or("examples/problems"));
    let table = std::fs::read_to_string(folder.join("expected.csv")).unwrap();
    assert!(table.lines().count() > 20);
    for line in table.lines().skip(1) {
        let cells: Vec<_> = line.split(',').collect();
        let file = ProblemFile::read(folder.join(cells[0]).with_extension("toml")).unwrap();
        for (backend, options) in everywhere(&file.options.clone().tolerance(1e-12)).iter().enumerate() {
            let (u, report, points) = match &file.equation {
                Equation::Differences(problem) => {
                    let solution = vcycle::solve(problem, &file.f, options).unwrap();
                    assert_ran_on(backend, &solution.report);
                    (solution.u, solution.report, problem.clone())
                }
                Equation::Collocation(problem) => {
                    let solution = collocation::Solver::new(problem, options).unwrap().solve(&file.f).unwrap();
                    assert_eq!(solution.report.notes.iter().any(|note| note.contains("ran on the CPU")), backend > 0);
                    (solution.spline.u(), solution.report, Problem::new(problem.grid().clone()))
                }
                _ => unreachable!(),
            };
            // Counts are stored only for the repository's own files.
            let iterations = if elsewhere.is_some() { report.iterations } else { pinned(&report) };
            assert!(iterations <= 20, "{line}: {report}");
            assert_eq!(u.shape().iter().map(usize::to_string).collect::<Vec<_>>().join("x"), cells[1]);
            let figures = [
                u.fold(f64::MAX, |a, &b| a.min(b)),
                u.fold(f64::MIN, |a, &b| a.max(b)),
                u.pow2().mean().unwrap().sqrt(),
            ];
            for (figure, expected) in figures.iter().zip(&cells[2..]).filter(|(_, expected)| !expected.is_empty()) {
                assert!(
                    (figure - expected.parse::<f64>().unwrap()).abs() <= 1e-6 * largest(&u),
                    "{line}: {figure} on {backend}"
                );
            }
            if let Ok(expected) = cells[5].parse::<f64>() {
                let error = largest(&(&u - points.sample(file.exact.as_ref().unwrap()).unwrap()));
                assert!((error / expected - 1.0).abs() < 0.01, "{line}: {error} on {backend}");
            }
        }
    }
}

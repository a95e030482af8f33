//! Damaged input for each parser: any answer will do but a panic or a hang. `VCYCLE_FUZZ` sets how much.

use fastrand::Rng;
use vcycle::files::{Equation, ProblemFile, read_field};
use vcycle::{Field, Grid, Problem};

use crate::count_from;
use crate::files::{PROBLEM, npy, with_file};

const PIECES: &str = "( ) [ ] { } , ; \" ' = . - ^ ** e 0 1 9999999999999999999999 1e999 nan \n \t \0 é \u{feff} where( u pi < == # \\ file all 0,1,2 True";

/// Runs `parse` on mutations of the samples, and checks that it both accepts and refuses some.
fn fuzz(samples: &[&[u8]], parse: impl Fn(&[u8]) -> bool + std::panic::RefUnwindSafe) {
    let (pieces, count): (Vec<_>, _) = (PIECES.split(' ').collect(), count_from("VCYCLE_FUZZ", 5000));
    let accepts = |&seed: &u64| {
        let mut rng = Rng::with_seed(seed);
        let mut bytes = samples[rng.usize(..samples.len())].to_vec();
        for _ in 0..rng.usize(1..5) {
            let start = rng.usize(..=bytes.len());
            let end = (start + rng.usize(..6)).min(bytes.len());
            let replacement = match rng.u8(..5) {
                0 => vec![],
                1 => vec![rng.u8(..)],
                2 => bytes[start..end].repeat(rng.usize(..400)),
                _ => pieces[rng.usize(..pieces.len())].into(),
            };
            bytes.splice(start..end, replacement);
        }
        std::panic::catch_unwind(|| parse(&bytes))
            .unwrap_or_else(|_| panic!("seed {seed}: {:?}", String::from_utf8_lossy(&bytes)))
    };
    let accepted = (0..count).filter(accepts).count() as u64;
    assert!(0 < accepted && accepted < count);
}

#[test]
fn expressions() {
    fuzz(&[b"where(x < .5, -y^2, max(1e-3, sinh(z))) / 2**pi", b"1 + x"], |bytes| {
        Field::expression(&String::from_utf8_lossy(bytes))
            .and_then(|field| Problem::new(Grid::new([2])).sample(field))
            .is_ok()
    });
}

#[test]
fn problem_files() {
    fuzz(
        &[
            PROBLEM.as_bytes(),
            include_bytes!("../../examples/problems/collocation-2d.toml"),
            b"[grid]\ncells=[4]\n[bounds]\nlower=-1\n[equation]\ng=\"u\"\nf=1",
        ],
        |bytes| {
            with_file(bytes, |path| ProblemFile::read(path)).is_ok_and(|file| match &file.equation {
                _ if file.grid().cells().iter().product::<usize>() > 100 => true,
                Equation::Differences(problem) => vcycle::solve(problem, &file.f, &file.options).is_ok(),
                Equation::Collocation(problem) => vcycle::collocation::Solver::new(problem, &file.options)
                    .and_then(|mut solver| solver.solve(&file.f))
                    .is_ok(),
                _ => unreachable!(),
            })
        },
    );
}

#[test]
fn tables() {
    fuzz(&[b"t\n1.5,2,3\n4,5,6\n", b"1,5;2;3\r\n4;5;6", b",0,1,2\n0,1,2,3\n1,4,5,6\n", b"1\n2\n"], |bytes| {
        with_file(bytes, |path| [&[2, 3][..], &[2], &[], &[0, 3]].iter().any(|shape| read_field(path, shape).is_ok()))
    });
}

#[test]
fn npy_files() {
    fuzz(&[&npy("<f2", true, &[7; 12]), &npy("|b1", false, &[1; 6])], |bytes| {
        with_file(bytes, |path| read_field(path, &[2, 3]).is_ok())
    });
}

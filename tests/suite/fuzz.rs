//! Damaged input for each parser: any answer will do but a panic or a hang. `VCYCLE_FUZZ` sets how much.

use std::cell::Cell;

use proptest::collection::vec;
use proptest::prelude::any;
use proptest::sample::Index;
use vcycle::files::{Equation, ProblemFile, read_field};
use vcycle::{Field, Grid, Problem};

use crate::files::{PROBLEM, npy, with_file};
use crate::{check_property, count_from};

const PIECES: &str = "( ) [ ] { } , ; \" ' = . - ^ ** e 0 1 9999999999999999999999 1e999 nan \n \t \0 é \u{feff} where( u pi < == # \\ file all 0,1,2 True";

/// Replaces a few bytes at some place with nothing, a byte, many copies of themselves, or a telling piece.
fn mutate(bytes: &mut Vec<u8>, (place, length, kind, choice): (Index, usize, u8, Index)) {
    let (start, pieces) = (place.index(bytes.len() + 1), PIECES.split(' ').collect::<Vec<_>>());
    let end = (start + length).min(bytes.len());
    let replacement = match kind {
        0 => vec![],
        1 => vec![choice.index(256) as u8],
        2 => bytes[start..end].repeat(choice.index(400)),
        _ => choice.get(&pieces).as_bytes().into(),
    };
    bytes.splice(start..end, replacement);
}

/// Runs `parse` on mutations of the samples. It must accept the samples, and a fair share of the mutations.
fn fuzz(samples: &[&[u8]], parse: impl Fn(&[u8]) -> bool) {
    assert!(samples.iter().all(|sample| parse(sample)));
    let (count, accepted) = (count_from("VCYCLE_FUZZ", 5000), Cell::new(0));
    let mutations = vec((any::<Index>(), 0..6_usize, 0..5_u8, any::<Index>()), 1..5);
    check_property(count, (any::<Index>(), mutations), |(sample, mutations)| {
        let mut bytes = sample.get(samples).to_vec();
        mutations.into_iter().for_each(|mutation| mutate(&mut bytes, mutation));
        accepted.set(accepted.get() + u64::from(parse(&bytes)));
        Ok(())
    });
    assert!((count / 200..count * 9 / 10).contains(&accepted.get()), "{} of {count} were accepted", accepted.get());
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

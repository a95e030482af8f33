//! `mpirun vcycle conductivity`.

use std::path::Path;

use npyz::Order;
use serde_json::Value;
use tempfile::TempDir;
use vcycle::files::read_field;
use vcycle::ndarray::{ArrayD, Axis, array};

use crate::command::{run, save};
use crate::view::View;

const SHAPE: [usize; 3] = [38, 29, 34];

/// Grains with the labels 0, 1 and 2, as an array, as raw voxels and as a folder of slices.
fn desk() -> TempDir {
    let (desk, labels) = (TempDir::new().unwrap(), View::whole(&SHAPE).grains(3, 5).mapv(|x| (3.0 * x).floor()));
    save(&desk.path().join("scan.npy"), &labels, Order::C);
    std::fs::write(desk.path().join("scan.raw"), Vec::from_iter(labels.iter().map(|&label| label as u8))).unwrap();
    std::fs::create_dir(desk.path().join("slices")).unwrap();
    for (number, slice) in labels.axis_iter(Axis(0)).enumerate() {
        save(&desk.path().join(format!("slices/s{number}.npy")), &slice.to_owned(), Order::C);
    }
    save(&desk.path().join("flat.npy"), &labels.index_axis(Axis(2), 0).to_owned(), Order::Fortran);
    save(&desk.path().join("way.npy"), &array![1.0, 2.0, -1.0].into_dyn(), Order::C);
    let ways = View::whole(&[SHAPE[0], SHAPE[1], SHAPE[2], 3]).grains(2, 9) + 0.1;
    save(&desk.path().join("ways.npy"), &ways, Order::C);
    desk
}

fn report(folder: &Path, ranks: usize, arguments: &str) -> Value {
    let output = run(folder, ranks, &format!("conductivity {arguments} --json"));
    assert!(output.status.success(), "{arguments}: {}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

fn numbers(value: &Value) -> Vec<f64> {
    value.as_array().map_or(Vec::from_iter(value.as_f64()), |values| values.iter().flat_map(numbers).collect())
}

#[test]
fn ranks_find_the_conductivity_that_one_process_does() {
    let desk = desk();
    for (ranks, arguments) in [
        (4, "scan.npy --phase 1=1 --phase 2=50"),
        (5, "scan.raw --shape 38,29,34 --phase 2=1 --periodic"),
        (3, "slices --phase 0=1 --phase 1..2=9 --contact 0:1..2=0.5 --spacing 4,1,2"),
        (2, "scan.npy --phase 0..1=1 --phase 2=8,1 --directions way.npy --periodic"),
        (3, "scan.npy --phase 1=1 --phase 2=8,1 --directions ways.npy --axis 2"),
        (4, "flat.npy --phase 0..1=1 --phase 2=0.01"),
        (4, "flat.npy --phase 2=1"),
    ] {
        let [alone, shared] = [1, ranks].map(|ranks| report(desk.path(), ranks, arguments));
        for key in ["conductivity", "porosity", "tortuosity", "tensor"] {
            let [expected, found] = [&alone, &shared].map(|report| numbers(&report[key]));
            let size = expected.iter().fold(0.0, |size: f64, value| size.max(value.abs()));
            let agrees = expected.iter().zip(&found).all(|(a, b)| (a - b).abs() <= 1e-5 * size);
            assert!(agrees && expected.len() == found.len(), "{arguments}: {key} is {found:?}, not {expected:?}");
        }
        let [few, many] = [&alone, &shared].map(|report| numbers(&report["iterations"]).iter().sum::<f64>());
        assert!(many <= 1.5 * few, "{arguments}: {many} iterations for {few}");
    }
}

#[test]
fn layers_conduct_in_series_and_each_rank_writes_its_slices() {
    let desk = TempDir::new().unwrap();
    let k = ArrayD::from_shape_fn(vec![30, 8, 9], |index| if index[0] < 10 { 0.5 } else { 4.0 });
    save(&desk.path().join("k.npy"), &k, Order::C);
    let found = numbers(&report(desk.path(), 4, "k.npy --out u.npy")["conductivity"]);
    assert!((found[0] - 1.2).abs() < 1e-6 && (found[2] - 8.5 / 3.0).abs() < 1e-6, "{found:?}");
    let read = |name: &str, shape: &[usize]| read_field(desk.path().join(name), shape).unwrap();
    assert!((read("u.npy", k.shape())[[29, 3, 4]] - 0.5 / 4.0 / 25.0).abs() < 1e-6);
    let flux = read("u.axis2.flux.npy", &[30, 8, 9, 3]);
    assert!((&flux.index_axis(Axis(3), 2) - &k / 9.0).iter().all(|error| error.abs() < 1e-6));
}

#[test]
fn a_fault_in_one_rank_s_slices_is_told_once() {
    let desk = desk();
    save(&desk.path().join("slices/s37.npy"), &ArrayD::ones(vec![3, 3]), Order::C);
    let mut spoilt = ArrayD::from_elem(SHAPE.to_vec(), 0.5);
    spoilt[[37, 1, 2]] = -1.0;
    save(&desk.path().join("negative.npy"), &spoilt, Order::C);
    save(&desk.path().join("thin.npy"), &ArrayD::ones(vec![3, 9, 9]), Order::C);
    for (arguments, words) in [
        ("slices", "s37.npy"),
        ("negative.npy", "k is -1 at index [37, 1, 2]"),
        ("thin.npy", "not one for each of 4 ranks"),
        ("scan.npy --phase 7=1", "no voxel has any of these labels"),
        ("scan.npy --plot flux.png", "does not cover --plot"),
    ] {
        let output = run(desk.path(), 4, &format!("conductivity {arguments}"));
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && errors.matches(words).count() == 1, "{arguments}: {errors}");
    }
}

//! `mpirun vcycle solve`.

use std::path::Path;
use std::process::Output;

use npyz::{Order, WriteOptions, WriterBuilder};
use serde_json::Value;
use tempfile::TempDir;
use vcycle::files::read_field;
use vcycle::ndarray::ArrayD;

use crate::mpirun;
use crate::view::View;

pub fn run(folder: &Path, ranks: usize, arguments: &str) -> Output {
    mpirun(ranks).arg(env!("CARGO_BIN_EXE_vcycle")).args(arguments.split(' ')).current_dir(folder).output().unwrap()
}

pub fn save(path: &Path, values: &ArrayD<f64>, order: Order) {
    let (shape, file) =
        (Vec::from_iter(values.shape().iter().map(|&len| len as u64)), std::fs::File::create(path).unwrap());
    let mut writer = WriteOptions::new().default_dtype().shape(&shape).order(order).writer(file).begin_nd().unwrap();
    let stored = if order == Order::C { values.view() } else { values.t() };
    writer.extend(stored.iter().map(|&value| value as f32)).unwrap();
    writer.finish().unwrap();
}

const PROBLEM: &str = r#"
[grid]
cells = [41, 37, 45]
layout = "cell"
[fields]
rock = { file = "rock.npy" }
[equation]
k = "0.001 + rock"
f = { file = "f.npy" }
g = "rock * u^3"
exact = "x"
[boundary]
y = "periodic"
x_lower = { dirichlet = { file = "side.npy" } }
[[body]]
shape = "hypot(x - 0.5, z - 0.5) - 0.1"
boundary = { dirichlet = 2 }
"#;

fn desk() -> TempDir {
    let (desk, whole) = (TempDir::new().unwrap(), View::whole(&[41, 37, 45]));
    std::fs::write(desk.path().join("p.toml"), PROBLEM).unwrap();
    save(&desk.path().join("rock.npy"), &whole.grains(4, 1), Order::C);
    save(&desk.path().join("f.npy"), &whole.grains(3, 2), Order::Fortran);
    save(&desk.path().join("side.npy"), &View::whole(&[37, 45]).grains(6, 3), Order::C);
    desk
}

#[test]
fn ranks_read_and_write_their_parts_and_print_one_report() {
    let desk = desk();
    let solve = |ranks: usize| {
        let output = run(desk.path(), ranks, "solve p.toml --json --out u.npy");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(report["ranks"], ranks);
        (report, read_field(desk.path().join("u.npy"), &[41, 37, 45]).unwrap())
    };
    let (alone, expected) = solve(1);
    for ranks in [3, 8] {
        let (report, u) = solve(ranks);
        assert!((&u - &expected).iter().all(|difference| difference.abs() < 1e-5));
        for key in ["/unknowns", "/error_max", "/outflow/body_1", "/outflow/y_upper", "/outflow/x_lower"] {
            let [found, wanted] = [&report, &alone].map(|report| report.pointer(key).unwrap().as_f64().unwrap());
            assert!((found - wanted).abs() < 1e-5, "{key}: {found} for {wanted}");
        }
        assert_eq!(solve(ranks).1, u);
    }
    assert_eq!(std::fs::read_dir(desk.path()).unwrap().count(), 5);
}

#[test]
fn a_failure_is_told_once_and_leaves_an_earlier_output_alone() {
    let desk = desk();
    std::fs::write(desk.path().join("u.npy"), "earlier").unwrap();
    std::fs::write(desk.path().join("f.csv"), "1").unwrap();
    let mut spoilt = ArrayD::ones(vec![41, 37, 45]);
    spoilt[[40, 36, 44]] = f64::NAN;
    save(&desk.path().join("nan.npy"), &spoilt, Order::C);
    for (change, flags, status, words) in [
        (["f.npy", "nan.npy"], "", 2, "f is NaN at index [40, 36, 44]"),
        (["f.npy", "side.npy"], "", 2, "has shape [37, 45], but the grid needs [41, 37, 45]"),
        (["f.npy", "f.csv"], "", 2, "is not a .npy file"),
        (["[fields]", "[solver]\nmax_iterations = 2\n[fields]"], "", 1, "did not converge"),
        (["", ""], " --plot u.png", 2, "does not cover --plot"),
        (["", ""], " --out u.vti", 2, "any output but .npy"),
        (["", ""], " --out absent/u.npy", 2, "cannot write absent/u.npy"),
    ] {
        std::fs::write(desk.path().join("p.toml"), PROBLEM.replace(change[0], change[1])).unwrap();
        let output = run(desk.path(), 4, &format!("solve p.toml --out u.npy{flags}"));
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(status) && errors.matches(words).count() == 1, "{words}: {errors}");
        assert_eq!(std::fs::read(desk.path().join("u.npy")).unwrap(), b"earlier");
    }
    assert_eq!(std::fs::read_dir(desk.path()).unwrap().count(), 7);
}

#[test]
fn ranks_that_were_given_different_problems_are_refused() {
    let (first, second) = (desk(), desk());
    let run = |words: &str| {
        let mut command = mpirun(1);
        command.arg("-wdir").arg(first.path()).args([env!("CARGO_BIN_EXE_vcycle"), "solve", "p.toml", ":", "-n", "2"]);
        command.arg("-wdir").arg(second.path()).arg(env!("CARGO_BIN_EXE_vcycle")).args(words.split(' '));
        command.output().unwrap()
    };
    let assert_refused = |words: &str, things: &str| {
        let (output, expected) = (run(words), format!("ranks 0 and 1 were given different {things}"));
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && output.stdout.is_empty(), "{words}: {errors}");
        assert!(errors.matches(&expected).count() == 1 && errors.contains("mpirun -n 1"), "{words}: {errors}");
    };
    // Each node may have its own copy of the files, under any name.
    std::fs::write(second.path().join("copy.toml"), PROBLEM).unwrap();
    assert!(run("solve copy.toml --threads 1").status.success());

    std::fs::write(second.path().join("q.toml"), PROBLEM.replace("0.001", "0.002")).unwrap();
    assert_refused("solve q.toml", "problem files");
    assert_refused("solve", "problem files");
    assert_refused("solve p.toml --out u.npy", "settings of --out");
    assert_refused("solve p.toml --absolute-tolerance 1", "settings of --absolute-tolerance");
    assert_refused("example", "commands");
    save(&second.path().join("side.npy"), &ArrayD::ones(vec![37, 45]), Order::C);
    assert_refused("solve p.toml", "contents of the field file side.npy");
    save(&second.path().join("rock.npy"), &ArrayD::ones(vec![41, 37, 45]), Order::C);
    assert_refused("solve p.toml", "contents of the field file rock.npy");
}

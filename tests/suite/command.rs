//! The `vcycle` command, run as users run it.

use std::process::{Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;
use vcycle::files::read_field;

struct Desk(TempDir);

impl Desk {
    fn with(problem: &str) -> Self {
        let desk = Self(TempDir::new().unwrap());
        std::fs::write(desk.0.path().join("p.toml"), problem).unwrap();
        desk
    }

    /// The status, the output and the errors of a shell line, in which `$V` is the command.
    fn run(&self, line: &str) -> (i32, String, String) {
        let output = Command::new("sh")
            .args(["-c", line])
            .env("V", env!("CARGO_BIN_EXE_vcycle"))
            .current_dir(self.0.path())
            .output()
            .unwrap();
        (
            output.status.code().unwrap(),
            String::from_utf8_lossy(&output.stdout).into(),
            String::from_utf8_lossy(&output.stderr).into(),
        )
    }

    fn json(&self, line: &str, status: i32) -> Value {
        let (actual, output, errors) = self.run(line);
        assert_eq!(actual, status, "{errors}");
        serde_json::from_str(&output).unwrap()
    }
}

const SQUARE: &str = "[grid]\ncells = [20, 12]\n[equation]\nf = 1\n";

#[test]
fn pipelines_are_saved_between_runs_and_a_damaged_file_is_replaced() {
    let (desk, solve) = (Desk::with(SQUARE), "VCYCLE_CACHE=cache $V solve p.toml --json --backend gpu");
    assert!(desk.json(solve, 0)["converged"] == true);
    let file = std::fs::read_dir(desk.0.path().join("cache")).unwrap().next().unwrap().unwrap().path();
    let saved = std::fs::read(&file).unwrap();
    std::fs::write(&file, &saved[..saved.len() / 2]).unwrap();
    assert!(desk.json(solve, 0)["converged"] == true);
    assert_eq!(std::fs::read(&file).unwrap().len(), saved.len());
}

#[test]
fn a_floating_plate_has_its_capacitances_and_feels_a_point_source() {
    let desk = Desk::with(
        "[grid]\ncells = [50]\n[[body]]\nname = 'plate'\nshape = 'abs(x - 0.25)'\nboundary = { floating = 1 }\n\
         [[body]]\nname = 'end'\nshape = '0.75 - x'\nboundary = { dirichlet = 0 }\n\
         [[point_source]]\nat = [0.5]\nrate = 4\n[sample]\npoints = [[0.24], [0.1]]\n",
    );
    let is_near = |found: &Value, exact: f64| (found.as_f64().unwrap() - exact).abs() < 1e-5;
    let found = desk.json("$V capacitance p.toml --json", 0);
    assert_eq!(found["bodies"], serde_json::json!(["plate", "end"]));
    for (row, column, exact) in [(0, 0, 6.0), (0, 1, -2.0), (1, 0, -2.0), (1, 1, 2.0)] {
        assert!(is_near(&found["capacitance"][row][column], exact), "{found}");
    }
    // Half of the source flows to the plate, which then stands at (1 + 2) / 6.
    let samples = &desk.json("$V solve p.toml --json", 0)["samples"];
    assert!(is_near(&samples["u"][0], 0.48) && is_near(&samples["gradient"][1][0], 2.0), "{samples}");
    assert_eq!(Desk::with(SQUARE).run("$V capacitance p.toml").0, 2);
    let open = Desk::with(&format!("{SQUARE}[boundary]\nall = 'open'\n")).json("$V solve p.toml --json", 0);
    assert!(is_near(&open["outflow"].as_object().unwrap().values().filter_map(Value::as_f64).sum::<f64>().into(), 1.0));
}

#[test]
fn verbose_gives_the_time_of_each_phase_and_level() {
    let desk = Desk::with("[grid]\ncells = [60, 50]\n[equation]\nf = 1\nk = 'where(x < y, 1, 1e3)'\n");
    let (status, output, _) = desk.run("$V solve p.toml --verbose --backend cpu");
    for phase in ["assembly", "aggregating level 1", "of the cycles, level 2", "updates of u"] {
        let time = output.lines().find(|line| line.contains(phase)).and_then(|line| line.split(' ').next_back());
        assert!(status == 0 && time.is_some_and(|time| time.parse::<f64>().is_ok()), "{phase}: {output}");
    }
}

#[test]
fn check_says_that_the_gpu_agrees_and_fails_without_one() {
    let desk = Desk::with("");
    let result = desk.json("$V check --json", 0);
    assert!(
        result["passed"] == true && result["problems"].as_array().unwrap().iter().all(|case| case["fault"].is_null())
    );
    assert_eq!(desk.run("VCYCLE_ADAPTER_INDEX=99 $V check").0, 1);
}

#[test]
fn the_built_in_problem_is_the_example_and_runs_on_both_back_ends() {
    let desk = Desk::with("");
    for (line, backend) in
        [("$V solve --json", "cpu"), ("$V example > e.toml && $V solve e.toml --json --backend gpu --threads 1", "gpu")]
    {
        let report = desk.json(line, 0);
        assert!(
            report["converged"] == true
                && report["stop"] == "tolerance"
                && report["backend"] == backend
                && report["unknowns"] == 299 * 201
        );
        assert_eq!(report["history"].as_array().unwrap().len() as u64, report["iterations"].as_u64().unwrap() + 1);
        assert!(report["error_max"].as_f64().unwrap() < 1e-4 && report["adapter"].is_string() == (backend == "gpu"));
    }
    assert!(desk.run("$V devices").1.contains("\ngpu "));
}

#[test]
fn a_missing_adapter_is_a_failure_only_when_one_is_asked_for() {
    let desk = Desk::with(SQUARE);
    let (status, _, errors) = desk.run("WGPU_ADAPTER_NAME=absent $V solve p.toml --backend gpu");
    assert!(status == 1 && errors.contains("WGPU_ADAPTER_NAME=absent"), "{errors}");
    assert_eq!(desk.json("WGPU_ADAPTER_NAME=absent $V solve p.toml --json", 0)["backend"], "cpu");
}

#[test]
fn outputs_agree_and_an_enclosure_adds_its_bounds() {
    let desk = Desk::with(&format!("{SQUARE}[solver]\nmethod = \"enclosure\""));
    let width =
        desk.json("$V solve p.toml --json --out u.npy --out u.csv --out u.vti --plot u.png", 0)["enclosure_width"]
            .as_f64()
            .unwrap();
    let [u, table, lower, upper] = ["u.npy", "u.csv", "u.lower.npy", "u.upper.npy"]
        .map(|name| read_field(desk.0.path().join(name), &[21, 13]).unwrap());
    assert_eq!(u, table);
    assert!((crate::largest(&(upper - lower)) / width - 1.0).abs() < 1e-9 && width < 1e-7);
    assert!(std::fs::read(desk.0.path().join("u.png")).unwrap().starts_with(b"\x89PNG"));
    let (vti, second) =
        (std::fs::read(desk.0.path().join("u.vti")).unwrap(), [u[[1, 1]], u[[2, 1]]].map(f64::to_le_bytes));
    assert!(vti.windows(16).any(|bytes| bytes == second.as_flattened()));
}

#[test]
fn neither_a_failed_solve_nor_a_full_disk_touches_an_earlier_result() {
    let desk = Desk::with(&format!("{SQUARE}[solver]\nmax_iterations = 1"));
    assert_eq!(desk.json("echo old > u.npy; $V solve p.toml --json --out u.npy", 1)["stop"], "max_iterations");
    let (status, _, errors) = desk.run("trap '' XFSZ; ulimit -f 8; $V solve --out u.npy");
    assert!(status == 1 && errors.contains("cannot write u.npy"), "{errors}");
    assert_eq!(desk.run("cat u.npy; ls -A").1, "old\np.toml\nu.npy\n");
}

#[test]
fn bad_input_has_status_two_also_under_a_cap_on_memory() {
    let desk = Desk::with("[grid]\ncells = [8000, 8000]");
    for (line, words) in [
        ("$V solve absent.toml", "cannot be read"),
        ("$V solve --out u.txt", "must end in"),
        ("$V solve --out absent/u.npy", "cannot write"),
        ("$V solve --backend tpu", "not one of"),
        ("ulimit -v 600000; $V solve p.toml", "MiB of memory"),
    ] {
        let (status, output, errors) = desk.run(line);
        assert!(status == 2 && output.is_empty() && errors.contains(words), "{line}: {errors}");
    }
}

#[test]
fn a_study_finds_order_two_with_and_without_the_exact_solution() {
    let desk = Desk::with("[grid]\ncells = [8, 8]\nlayout = \"cell\"\n[equation]\nf = \"sin(pi*x) * sin(2*pi*y)\"");
    let (status, _, errors) = desk.run("$V example > e.toml && $V study p.toml e.toml --sizes 24,48,96");
    assert_eq!(status, 0, "{errors}");
    let table = desk.run("cat study/study.csv").1;
    let orders: Vec<f64> = table.lines().skip(1).filter_map(|line| line.split(',').nth(8)?.parse().ok()).collect();
    assert!(orders.len() == 3 && orders.iter().all(|order| (order - 2.0).abs() < 0.05), "{table}");
    assert_eq!(
        desk.run("ls study").1,
        "e-error.png\nerror.png\nhistory.png\np-error.png\nreduction.png\nstudy.csv\ntime.png\n"
    );
    assert_eq!(desk.run("$V study e.toml --sizes 24 --combinations | grep -c tolerance").1, "32\n");
    assert!(desk.run("$V study e.toml --sizes 24 --tolerances").1.contains("rounding"));
}

fn orders_in_study(desk: &Desk, arguments: &str) -> Vec<f64> {
    let (status, _, errors) = desk.run(&format!("$V study {arguments}"));
    assert_eq!(status, 0, "{errors}");
    desk.run("cat study/study.csv").1.lines().skip(1).filter_map(|line| line.split(',').nth(8)?.parse().ok()).collect()
}

#[test]
fn a_study_is_not_misled_by_the_tolerance_by_a_constant_or_by_a_name() {
    let floating = "[grid]\ncells = [8, 8]\nx_edges = 's^1.5'\n[equation]\nf = '2*pi^2 * cos(pi*x) * cos(pi*y)'\n\
                    exact = '7 + cos(pi*x) * cos(pi*y)'\n[boundary]\nall.neumann = 0";
    let desk = Desk::with(floating);
    desk.run("mv p.toml =1+1.toml");
    let orders = orders_in_study(&desk, "=1+1.toml");
    assert!(orders.len() == 3 && orders.iter().all(|order| (order - 2.0).abs() < 0.1), "{orders:?}");
    assert!(desk.run("cat study/study.csv").1.contains("\n\"'=1+1\","));
    let orders = orders_in_study(&desk, concat!(env!("CARGO_MANIFEST_DIR"), "/examples/problems/collocation-2d.toml"));
    assert!(orders.len() == 3 && orders.iter().all(|order| (order - 4.0).abs() < 0.3), "{orders:?}");
}

#[test]
fn injection_converges_by_itself_beside_neumann_sides() {
    let problem = "grid.cells = [256, 256]\nequation = { f = '-6 * (x + y)', exact = 'x^3 + y^3' }\n\
                   boundary = { all.dirichlet = 'x^3 + y^3', x_lower.neumann = 0, y_lower.neumann = 0 }\n\
                   solver = { restriction = 'injection', krylov = 'none', fallback = false }";
    let report = Desk::with(problem).json("$V solve p.toml --json", 0);
    assert!(report["iterations"].as_u64() <= Some(7) && report["error_max"].as_f64().unwrap() < 3e-5, "{report}");
}

#[test]
fn curved_grids_are_written_in_true_coordinates_and_report_their_outflow() {
    let desk = Desk::with(
        "[grid]\ncells = [4, 6]\ncoordinates = 'cylindrical'\nx_edges = [1, 2, 4, 5, 7]\n[boundary]\nx_lower.dirichlet = 1\ny.neumann = 0",
    );
    let flows = &desk.json("$V solve p.toml --json --out u.vts --plot u.png", 0)["outflow"];
    assert!((flows["x_upper"].as_f64().unwrap() * 7_f64.ln() - 1.0).abs() < 0.04 && flows["y_lower"] == 0.0, "{flows}");
    let corner = [7.0 * 1_f64.cos(), 7.0 * 1_f64.sin(), 0.0].map(f64::to_le_bytes);
    assert!(
        std::fs::read(desk.0.path().join("u.vts")).unwrap().windows(24).any(|bytes| bytes == corner.as_flattened())
    );
    assert!(desk.run("$V solve p.toml --out u.vtr").2.contains("use .vts"));
    assert!(desk.run("sed -i /coordinates/d p.toml; $V solve p.toml --out u.vti").2.contains("use .vtr"));
    assert_eq!(desk.run("$V solve p.toml --out u.vtr").0, 0);
}

#[test]
fn a_table_of_labels_becomes_a_tortuosity() {
    let desk = Desk::with("");
    let report =
        desk.json("printf '1,1,1\\n0,0,0\\n2,2,2\\n' > a.csv; $V conductivity a.csv --phase 1=3 --phase 2=6 --json", 0);
    assert!(report["conductivity"][0] == 0.0 && report["tortuosity"][0].is_null() && report["porosity"] == 2.0 / 3.0);
    assert!((report["conductivity"][1].as_f64().unwrap() - 3.0).abs() < 1e-6, "{report}");
    assert_eq!(desk.run("$V conductivity a.csv --phase 1").0, 2);
}

#[test]
fn raw_layers_with_a_contact_give_their_tensor_and_their_fields() {
    let desk = Desk::with("");
    let scan = "printf 'AAABBByyyzzz' > a.raw; $V conductivity a.raw";
    let layers = format!("{scan} --shape 4,3 --phase 65..66=1 --phase 121..=2 --contact 66:100..200=3 --spacing 2,1");
    let report = desk.json(&format!("{layers} --json --out u.npy --out u.vti --plot flux.png"), 0);
    let is_near = |value: &Value, exact: f64| (value.as_f64().unwrap() - exact).abs() < 1e-6;
    assert!(is_near(&report["conductivity"][0], 8.0 / 9.0) && is_near(&report["conductivity"][1], 1.5), "{report}");
    let read = |name: &str, shape: &[usize]| read_field(desk.0.path().join(name), shape).unwrap();
    assert!((read("u.npy", &[4, 3])[[2, 1]] - 1.5 / 9.0).abs() < 1e-6);
    assert!((read("u.flux.npy", &[4, 3, 2])[[1, 2, 0]] - 1.0 / 9.0).abs() < 1e-6);
    assert!((read("u.axis1.flux.npy", &[4, 3, 2])[[3, 0, 1]] - 2.0 / 3.0).abs() < 1e-6);
    let vectors = std::fs::read(desk.0.path().join("u.axis1.flux.vti")).unwrap();
    let data = &vectors[vectors.windows(2).position(|pair| pair == b"\n_").unwrap() + 2..];
    let last = f64::from_le_bytes(data[8 * (1 + 11 * 3 + 1)..][..8].try_into().unwrap());
    assert!(data.starts_with(&(8 * 36_u64).to_le_bytes()) && (last - 2.0 / 3.0).abs() < 1e-6);
    assert!(desk.0.path().join("flux.png").exists());

    let fibres = format!("echo 3 3 > d.txt; {scan} --shape 4,3 --phase 0..255=12,2 --periodic --axis 1");
    let report = desk.json(&format!("{fibres} --directions d.txt --json"), 0);
    let tensor = &report["tensor"];
    assert!(tensor[0][0].is_null() && is_near(&tensor[0][1], 5.0) && is_near(&tensor[1][1], 7.0), "{report}");
    for (line, flag) in
        [(scan.into(), "--shape"), (format!("{scan} --shape 2,3"), "--dtype of 16"), (fibres, "--directions")]
    {
        let (status, _, errors) = desk.run(&line);
        assert!(status == 2 && errors.contains(flag), "{errors}");
    }
}

#[test]
fn messages_name_the_cause_and_a_success_prints_no_errors() {
    let desk = Desk::with("grid.cells = [1024, 1024]\nequation.f = 1\nsolver.max_levels = 1");
    let (status, _, errors) = desk.run("ulimit -v 2000000; $V solve p.toml");
    assert!(status == 2 && errors.contains("max_levels"), "{errors}");
    assert_eq!(desk.run("unset XDG_RUNTIME_DIR; $V solve --backend gpu").2, "");
}

#[test]
fn a_table_whose_first_row_is_in_doubt_gets_a_note() {
    let desk =
        Desk::with("grid = { cells = [2, 3], layout = 'cell' }\nequation = { k.file = 't.csv', f.file = 't.csv' }");
    let notes = &desk.json("printf '0,1,2\\n1,2,3\\n4,5,6\\n' > t.csv; $V solve p.toml --json", 0)["notes"];
    assert!(
        notes[0].as_str().unwrap().contains("t.csv: took the 0, 1, … of line 1 for pandas'") && notes[1].is_null(),
        "{notes}"
    );
    assert!(desk.run("$V conductivity t.csv --phase 1=1").1.contains("of line 1 for values"));
}

#[test]
fn an_absolute_tolerance_comes_from_the_file_or_from_its_flag() {
    for equation in ["equation.f = 100", "collocation = { uxx = -5, uyy = -5, f = 100 }"] {
        let desk = Desk::with(&format!("grid.cells = [64, 64]\n{equation}\nsolver.absolute_tolerance = 1e-2"));
        let [loose, tight, off] = ["", "--absolute-tolerance 1e-4", "--absolute-tolerance 0"]
            .map(|flag| desk.json(&format!("$V solve p.toml --json {flag}"), 0));
        for (report, goal) in [(loose, 1e-4), (tight, 1e-6)] {
            // The source is 100 nearly everywhere, so the root mean square is about that many relative residuals.
            let [.., before, last] = &report["history"].as_array().unwrap()[..] else { panic!("{report}") };
            assert!(last.as_f64() < Some(1.05 * goal) && before.as_f64() > Some(goal), "{report}");
            assert!(report["stop"] == "absolute_tolerance" && report["converged"] == true, "{report}");
        }
        assert_eq!(off["stop"], "tolerance");
        let (status, _, errors) = desk.run("$V solve p.toml --absolute-tolerance -1");
        assert!(status == 2 && errors.contains("absolute_tolerance"), "{errors}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn lost_output_is_a_failure() {
    let desk = Desk::with(SQUARE);
    desk.run("echo 1,1 > a.csv");
    for words in
        ["solve p.toml --json --out u.npy", "solve p.toml", "conductivity a.csv", "example", "--help", "--version"]
    {
        let (status, _, errors) = desk.run(&format!("$V {words} > /dev/full"));
        assert!(status == 1 && errors.contains("cannot write to standard output"), "{words}: {errors}");
    }
    assert!(desk.0.path().join("u.npy").exists());
    assert_eq!(desk.run("$V solve absent.toml > /dev/full 2>&1").0, 2);
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = Command::new(env!("CARGO_BIN_EXE_vcycle")).arg("example").stdout(writer).output().unwrap();
    assert!(output.status.code() == Some(1) && output.stderr.is_empty(), "{output:?}");
}

#[cfg(target_os = "linux")]
#[test]
fn a_signal_leaves_no_unfinished_file_unless_it_is_ignored() {
    use std::os::unix::process::ExitStatusExt;

    use libc::{SIGHUP, SIGINT, SIGTERM};
    // The first output stays a draft while the others are written, which leaves time for the signal.
    let outputs = Vec::from_iter((0..100).map(|number| format!("--out=u{number}.csv")));
    for (signal, handling) in [(SIGINT, "default"), (SIGTERM, "default"), (SIGHUP, "default"), (SIGHUP, "ignore")] {
        let desk = Desk::with("grid.cells = [200, 200]\nequation.f = 1");
        let mut command = Command::new("env");
        command.args([&format!("--{handling}-signal={signal}"), env!("CARGO_BIN_EXE_vcycle"), "solve", "p.toml"]);
        let mut child = command.args(&outputs).current_dir(desk.0.path()).stdout(Stdio::null()).spawn().unwrap();
        let files = || std::fs::read_dir(desk.0.path()).unwrap().count();
        while files() < 4 {
            assert_eq!(child.try_wait().unwrap(), None);
            std::thread::yield_now();
        }
        // SAFETY: The call takes no pointer, and the child has not been waited for, so its number is still its own.
        assert_eq!(unsafe { libc::kill(child.id() as i32, signal) }, 0);
        let ending = (handling == "default").then_some(signal);
        assert_eq!(child.wait().unwrap().signal(), ending);
        assert_eq!(files(), if ending.is_some() { 1 } else { 101 }, "{}", desk.run("ls -A").1);
    }
}

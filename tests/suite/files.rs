//! Problem files and field files, as people save them.

use vcycle::files::{Equation, ProblemFile, read_field};
use vcycle::ndarray::{ArrayD, array};

use crate::assert_refused;

pub const PROBLEM: &str = "# Température\n[grid]\ncells = [6, 4]\nlayout = \"cell\"\n\n[equation]\nf = \"sin(pi*x) + y\"\nk = [1, 2]\n\n\
    [boundary]\nx_lower = { robin = { alpha = 2, beta = 1, value = 3 } }\ny = \"periodic\"\n\n[solver]\nsmoother = \"red-black\"\n";

pub fn with_file<T>(bytes: &[u8], read: impl FnOnce(&std::path::Path) -> T) -> T {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    read(file.path())
}

fn solved(bytes: &[u8]) -> vcycle::Result<ArrayD<f64>> {
    let file = with_file(bytes, |path| ProblemFile::read(path))?;
    let Equation::Differences(problem) = &file.equation else { unreachable!() };
    Ok(vcycle::solve(problem, &file.f, &file.options)?.u)
}

fn field(bytes: impl AsRef<[u8]>, shape: &[usize]) -> vcycle::Result<ArrayD<f64>> {
    with_file(bytes.as_ref(), |path| read_field(path, shape))
}

/// With a byte-order mark, in UTF-16 each way with and without one, in Windows-1252, and with other line ends.
fn resavings(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{text}");
    let mut all = vec![
        marked.clone().into_bytes(),
        text.chars().map(|c| c as u8).collect(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
    ];
    for text in [text, &marked] {
        all.extend([u16::to_le_bytes, u16::to_be_bytes].map(|bytes| text.encode_utf16().flat_map(bytes).collect()));
    }
    all
}

#[test]
fn a_problem_file_reads_the_same_in_any_encoding_and_letter_case() {
    let expected = solved(PROBLEM.as_bytes()).unwrap();
    for bytes in resavings(PROBLEM).into_iter().chain([PROBLEM.to_uppercase().into()]) {
        assert_eq!(solved(&bytes).unwrap(), expected);
    }
}

#[test]
fn faults_in_a_problem_file_get_their_line() {
    for (from, to, words) in [
        ("smoother", "smother", "line 15: unknown key \"smother\" in solver; did you mean \"smoother\"?"),
        ("[equation]", "[equaton]", "did you mean \"equation\"?"),
        ("smoother", "viscosity", "unknown key \"viscosity\" in solver. The keys"),
        ("red-black", "redblack", "line 15: smoother: \"redblack\" is not one of red-black, jacobi"),
        ("sin(", "sine(", "line 7: f: unknown name"),
        ("k = [1, 2]", "k = 1\nK = 2", "twice"),
        ("[6, 4]", "[6.5, 4]", "line 3: cells: must be a whole number"),
        ("\"cell\"", "“cell”", "straight quotes"),
        ("beta = 1, ", "", "needs alpha and beta"),
        ("[1, 2]", "{ file = \"absent.npy\" }", "absent.npy: cannot be read"),
        ("[solver]", "[collocation]\n[solver]", "cannot be used with [collocation]"),
        ("#", &"#".repeat(1 << 20), "larger than the limit of 1024 KiB"),
    ] {
        assert_refused(solved(PROBLEM.replace(from, to).as_bytes()), words);
    }
}

#[test]
fn tables_read_the_same_from_numpy_matlab_pandas_and_spreadsheets() {
    let expected = array![[1.5, -2.0, 300.0], [0.25, 5.0, 6e-3]].into_dyn();
    let plain = "# Température\n1.5,-2,300\n0.25,5,0.006\n";
    let others = [
        "1.500e+00 -2.000e+00 3.000e+02\n2.500e-01 5.000e+00 6.000e-03",
        "   1.5   -2   3.0D+02\n   0.25   5   6E-3\n",
        "1.5\t-2\t300\t\n0.25\t5\t0.006\t\n",
        "1,5\t-2\t300\n0,25\t5\t0,006\n",
        "sep=;\n1,5;-2;300\n;;\n0,25;5;0,006\n",
        "\"1,5\",\"-2\",\"300\"\n\"0,25\",\"5\",\"0,006\"\n",
        "Run 5 of 2026\n\na,b,c\n1.5, −2, 300\n,,\n0.25, 5, .006\n\n",
        ",0,1,2\n0,1.5,-2,300\n1,0.25,5,0.006\n",
        "0,1,2\n1.5,-2,300\n0.25,5,0.006\n",
        ",1.5,-2,300,\n,0.25,5,0.006,\n",
        ",a,b,c\n0,1.5,-2,300\n1,0.25,5,0.006\n",
        ",a,b,c\nfirst,1.5,-2,300\nsecond,0.25,5,0.006\n",
        "index,a,b,c\n0,1.5,-2,300\n1,0.25,5,0.006\n",
        "\"\",\"V1\",\"V2\",\"V3\"\n\"1\",1.5,-2,300\n\"2\",0.25,5,0.006\n",
        "\"V1\" \"V2\" \"V3\"\n\"1\" 1.5 -2 300\n\"2\" 0.25 5 0.006\n",
        "1.5 -2 300 # top row\n0.25 5 0.006 % bottom row\n",
        "a =\n\n   1.0e+03 *\n\n   0.0015  -0.002  0.3\n   0.00025  0.005  0.000006\n",
        "ncols 3\nnrows 2\nNODATA_value -9999\n1.5 -2 300\n0.25 5 0.006\n",
    ];
    for bytes in resavings(plain).into_iter().chain(others.map(Into::into)) {
        assert_eq!(field(&bytes, &[2, 3]).unwrap(), expected, "{}", String::from_utf8_lossy(&bytes));
    }
    for text in ["1\n0\n1\n", "1 0 1", "mask\nTRUE\nFALSE\nTRUE", ",k\n0,1.0\n1,0.0\n2,1.0"] {
        assert_eq!(field(text, &[3]).unwrap(), array![1.0, 0.0, 1.0].into_dyn());
    }
    for text in ["\"1,234.50\",\"2,000\"\n7.25,\"1,000,000\"", "1.234,50;2.000\n7,25;1.000.000"] {
        assert_eq!(field(text, &[2, 2]).unwrap(), array![[1234.5, 2000.0], [7.25, 1e6]].into_dyn());
    }
}

#[test]
fn doubtful_tables_are_refused_with_the_cause() {
    for (text, words) in [
        ("1,2\n3,4\n5,6\n", "transposed"),
        ("1,2,3\n4,5\n", "line 2: has 2 values"),
        ("1,2,3\n4,,6\n", "line 2: column 2 is empty"),
        ("1,2,3\n4,n/a,6\n", "\"n/a\", which is not a number"),
        ("1,234\t2\t3\n4\t5\t6\n", "decimals or thousands"),
        ("1.234;2;3\n4;5;6\n", "decimals or thousands"),
        ("1,5;2.5;3\n4;5;6\n", "has a comma where"),
        ("1,2,3\n#N/A,5,6\n", "line 2: column 1 holds \"#N/A\""),
        ("ncols 3\nnrows 2\nNODATA_value -9999\n1 2 3\n4 -9999 6\n", "line 5: column 2 holds the NODATA"),
        (",a,b\n0,1.5,2.5\n1,3.5,4.5\n", "has shape [2, 2]"),
        ("0,1,3\n1,2,3\n2,3,4\n", "has shape [3, 3]"),
        ("0,1,2\n1,2,3\n2,3,4\n3,4,5\n", "has shape [4, 3]"),
        ("0,1,2\n1.0,2.0,3.0\n", "has shape [1, 3]"),
        ("1 2 3 %\n4 5 6 %\n", "not a number"),
        ("MATLAB 5.0 MAT-file, Platform", "loadmat"),
        ("", "no row of numbers"),
        ("PK\u{3}\u{4}", ".xlsx"),
        (&"1,".repeat(1 << 20), "larger than the limit"),
    ] {
        assert_refused(field(text, &[2, 3]), words);
    }
}

#[test]
fn a_first_row_that_counts_up_is_a_heading_where_the_shape_says_so() {
    let expected = array![[1.0, 2.0, 3.0], [2.0, 3.0, 4.0]].into_dyn();
    for text in ["0,1,2\n1,2,3\n2,3,4\n", "0\t1\t2\n1\t2.0\t3\n2\t3.0\t4\n", "Run of today\n0 1 2\n1 2 3\n2 3 4\n"] {
        for bytes in resavings(text) {
            assert_eq!(field(bytes, &[2, 3]).unwrap(), expected, "{text}");
        }
        assert_eq!(field(text, &[3, 3]).unwrap().sum(), 18.0);
    }
}

#[test]
fn named_fields_may_form_a_long_chain_in_any_order() {
    let links: String = (0..3000).map(|i| format!("a{i} = '2.5 * a{0} * (1 - A{0})'\n", i + 1)).collect();
    let problem = format!("[grid]\ncells = [2]\n[equation]\nf = '8 * a0'\n[fields]\n{links}");
    // The logistic map tends to 0.6.
    assert!((solved(format!("{problem}a3000 = 'x'").as_bytes()).unwrap()[[1]] - 0.6).abs() < 1e-9);
    assert_refused(solved(format!("{problem}a3000 = 'a7'").as_bytes()), "a3000: unknown name \"a7\"");
}

pub fn npy(element: &str, is_fortran: bool, data: &[u8]) -> Vec<u8> {
    let header = format!(
        "{{'descr': '{element}', 'fortran_order': {}, 'shape': (2, 3), }}\n",
        if is_fortran { "True" } else { "False" }
    );
    [b"\x93NUMPY\x01\x00", &(header.len() as u16).to_le_bytes()[..], header.as_bytes(), data].concat()
}

#[test]
fn npy_files_read_in_either_order_and_endianness_and_any_real_type() {
    let values = [1_i8, -2, 3, 4, 0, 6];
    let expected = ArrayD::from_shape_vec(vec![2, 3], values.map(f64::from).to_vec()).unwrap();
    for bytes in [
        npy("<f8", false, values.map(|value| f64::from(value).to_le_bytes()).as_flattened()),
        npy(">f8", true, [0, 3, 1, 4, 2, 5].map(|at| f64::from(values[at]).to_be_bytes()).as_flattened()),
        npy(">f4", false, values.map(|value| f32::from(value).to_be_bytes()).as_flattened()),
        npy("<f2", false, [0x3c00, 0xc000, 0x4200, 0x4400, 0, 0x4600].map(u16::to_le_bytes).as_flattened()),
        npy(">i2", false, values.map(|value| i16::from(value).to_be_bytes()).as_flattened()),
        npy("<i8", false, values.map(|value| i64::from(value).to_le_bytes()).as_flattened()),
    ] {
        assert_eq!(field(bytes, &[2, 3]).unwrap(), expected);
    }
    assert_eq!(field(npy("|u1", false, &[255, 0, 0, 0, 0, 0]), &[2, 3]).unwrap().sum(), 255.0);
    assert_eq!(field(npy("|b1", false, &[1, 0, 1, 1, 0, 0]), &[2, 3]).unwrap().sum(), 3.0);
    assert_refused(field(npy("<c8", false, &[0; 48]), &[2, 3]), "not real numbers");
    assert_refused(field(npy("<f8", false, &[0; 47]), &[2, 3]), "cut short");
    assert_refused(field(npy("<f8", false, &[0; 48]), &[3, 2]), "transposed");
}

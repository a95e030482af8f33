//! A job of which one rank is killed ends with an error, and leaves no partial result.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::{Child, Stdio};
use std::time::Duration;

use tempfile::TempDir;

use crate::mpirun;

struct Job {
    desk: TempDir,
    launcher: Child,
}

impl Job {
    /// Starts the command on three ranks. The victim runs a line of shell first.
    fn start(problem: &str, victim: usize, prelude: &str) -> Self {
        let desk = TempDir::new().unwrap();
        std::fs::write(desk.path().join("p.toml"), problem).unwrap();
        std::fs::write(desk.path().join("u.npy"), "earlier").unwrap();
        let script = format!(r#"[ "${{PMI_RANK:-$OMPI_COMM_WORLD_RANK}}" != {victim} ] || {prelude}; exec "$@""#);
        std::fs::write(desk.path().join("rank.sh"), script).unwrap();
        let mut command = mpirun(3);
        command.args(["sh", "rank.sh", env!("CARGO_BIN_EXE_vcycle"), "solve", "p.toml", "--out", "u.npy"]);
        let launcher = command.current_dir(&desk).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        Self { desk, launcher }
    }

    fn drafts(&self) -> Vec<PathBuf> {
        let paths = std::fs::read_dir(&self.desk).unwrap().map(|entry| entry.unwrap().path());
        paths.filter(|path| path.file_name().unwrap().to_string_lossy().starts_with('.')).collect()
    }

    fn assert_failure(mut self) {
        // Bad input would end with 2, and a job that hangs with 124.
        let status = self.launcher.wait().unwrap();
        assert!(status.code().is_some_and(|code| ![0, 2, 124].contains(&code)), "{status}");
        assert_eq!(std::fs::read(self.desk.path().join("u.npy")).unwrap(), b"earlier");
        // Only Open MPI on one host is sure to give the other ranks time to remove a draft.
        assert!(self.drafts().is_empty() || std::env::var_os("VCYCLE_MPI_HOSTS").is_some());
        assert!(self.drafts().iter().all(|draft| !std::fs::read(draft).unwrap().starts_with(b"\x93NUMPY")));
    }
}

#[test]
fn in_the_middle_of_a_solve() {
    // The kernel kills the rank after a second of work, and these weak sweeps would take far longer.
    let problem = "[grid]\ncells = [1500, 1500]\n[equation]\nf = 1\nk = \"1 + x\"\n\
                   [solver]\nsmoother = \"jacobi\"\nrelaxation = 0.001\nsweeps = [100, 100]\nmax_iterations = 10000\n";
    Job::start(problem, 1, "ulimit -t 1").assert_failure();
}

#[test]
fn in_the_middle_of_writing() {
    for victim in [0, 2] {
        // Rows of one value are slow to write.
        let mut job = Job::start("[grid]\ncells = [3000000, 1]\nlayout = \"cell\"\n", victim, "echo $$ >pid");
        while !job.drafts().iter().any(|draft| draft.metadata().is_ok_and(|file| file.blocks() > 1000)) {
            assert!(job.launcher.try_wait().unwrap().is_none(), "the job ended before it wrote");
            std::thread::sleep(Duration::from_millis(1));
        }
        let process = std::fs::read_to_string(job.desk.path().join("pid")).unwrap().trim().parse().unwrap();
        // SAFETY: The call touches no memory, and the process is a rank of this job.
        assert_eq!(unsafe { libc::kill(process, libc::SIGKILL) }, 0);
        job.assert_failure();
    }
}

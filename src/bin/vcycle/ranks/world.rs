//! The ranks of a run, and the checks that keep them on one job.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::Read;
use std::path::Path;

use vcycle::mpi::rsmpi;
use vcycle::mpi::rsmpi::collective::SystemOperation;
use vcycle::mpi::rsmpi::topology::SimpleCommunicator;
use vcycle::mpi::rsmpi::traits::*;

use crate::{Failure, Outcome};

pub struct World(pub SimpleCommunicator);

impl World {
    pub fn is_root(&self) -> bool {
        self.0.rank() == 0
    }

    pub fn reduce<T: Equivalence + Default>(&self, own: T, operation: SystemOperation) -> T {
        let mut result = T::default();
        self.0.all_reduce_into(&own, &mut result, operation);
        result
    }

    /// Gives every rank the text of one.
    pub fn broadcast(&self, text: String, from: rsmpi::Rank) -> String {
        let (sender, mut len, mut bytes) = (self.0.process_at_rank(from), text.len(), text.into_bytes());
        sender.broadcast_into(&mut len);
        bytes.resize(len, 0);
        sender.broadcast_into(&mut bytes[..]);
        String::from_utf8_lossy(&bytes).into()
    }

    /// Ends work that each rank has done by itself. All fail as the lowest one did, if any has.
    pub fn agree<T>(&self, outcome: Outcome<T>) -> Outcome<T> {
        let first = self.reduce(if outcome.is_err() { self.0.rank() } else { self.0.size() }, SystemOperation::min());
        if first == self.0.size() {
            return outcome;
        }
        let own = outcome.err().map_or(String::new(), |failure| format!("{}{failure}", failure.status()));
        let text = self.broadcast(own, first);
        Err(if text.starts_with('2') { Failure::Usage } else { Failure::Run }(text[1..].into()))
    }

    /// The lowest rank whose value is not that of rank 0.
    fn first_to_differ(&self, value: impl Hash) -> Option<rsmpi::Rank> {
        let mut hasher = DefaultHasher::new();
        value.hash(&mut hasher);
        let (own, mut first) = (hasher.finish(), hasher.finish());
        self.0.process_at_rank(0).broadcast_into(&mut first);
        Some(self.reduce(if own == first { self.0.size() } else { self.0.rank() }, SystemOperation::min()))
            .filter(|&rank| rank < self.0.size())
    }

    /// Fails unless all ranks have the same value. `things` says what they were given, in the plural.
    pub fn require_same(&self, things: &str, value: impl Hash) -> Outcome {
        let Some(rank) = self.first_to_differ(value) else { return Ok(()) };
        Err(Failure::Usage(self.broadcast(format!(
            "ranks 0 and {rank} were given different {things}, but all the ranks of a run solve one problem together; \
             to solve several apart, start each by itself, without mpirun or with `mpirun -n 1`"
        ), 0)))
    }

    /// Fails unless all ranks see the same contents at their paths. Each reads only its own part, so a mixture would go
    /// unnoticed. `kind` says what the file is for.
    pub fn require_same_file(&self, kind: &str, path: &Path) -> Outcome {
        // Ranks usually open the very same file, which then need not be read whole.
        let stamp = path.metadata().ok().map(|file| (file.len(), file.modified().ok()));
        if self.first_to_differ((path.canonicalize().ok(), stamp)).is_none() {
            return Ok(());
        }
        let unreadable = |error| Failure::Usage(format!("{}: cannot be read: {error}", path.display()));
        let contents = self.agree(digest(path).map_err(unreadable))?;
        self.require_same(&format!("contents of the {kind} {}", path.display()), contents)
    }
}

/// Hashes a file, or the files in a folder. It reads in blocks, since they may be larger than a rank's memory. A pipe cannot be
/// read again, and is left out.
fn digest(path: &Path) -> std::io::Result<u64> {
    let mut paths = match path.is_dir() {
        true => path.read_dir()?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<_>>()?,
        false => vec![path.to_owned()],
    };
    paths.sort();
    let (mut hasher, mut block) = (DefaultHasher::new(), Vec::new());
    for path in paths.iter().filter(|path| path.is_file()) {
        let file = std::fs::File::open(path)?;
        while (&file).take(1 << 20).read_to_end(&mut block)? > 0 {
            hasher.write(&block);
            block.clear();
        }
    }
    Ok(hasher.finish())
}

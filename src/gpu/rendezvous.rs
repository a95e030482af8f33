//! Lets solves that run side by side on one device share their waits for it.

use std::sync::{Arc, Condvar, Mutex, PoisonError};

use crate::webgpu::context::lock;

#[derive(Debug, Default)]
struct Attendance {
    members: usize,
    arrived: usize,
    round: u64,
}

/// A member of a group, each on a thread of its own. Dropping it leaves the group.
#[derive(Debug)]
pub(super) struct Rendezvous(Arc<(Mutex<Attendance>, Condvar)>);

impl Rendezvous {
    pub fn group(members: usize) -> Vec<Self> {
        let shared = Arc::new((Mutex::new(Attendance { members, ..Attendance::default() }), Condvar::new()));
        (0..members).map(|_| Self(shared.clone())).collect()
    }

    /// Returns once all members have come, and one of them has done `wait` for them all.
    pub fn meet(&self, wait: impl FnOnce()) {
        let (attendance, has_changed) = &*self.0;
        let mut now = lock(attendance);
        let round = now.round;
        now.arrived += 1;
        let is_early = |now: &mut Attendance| now.round == round && now.arrived < now.members;
        now = has_changed.wait_while(now, is_early).unwrap_or_else(PoisonError::into_inner);
        if now.round == round {
            (now.arrived, now.round) = (0, round + 1);
            has_changed.notify_all();
            wait();
        }
    }
}

impl Drop for Rendezvous {
    fn drop(&mut self) {
        lock(&self.0.0).members -= 1;
        self.0.1.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;

    #[test]
    fn the_member_that_stays_longest_sets_the_number_of_waits() {
        let waits = &AtomicUsize::new(0);
        std::thread::scope(|scope| {
            for (member, rounds) in Rendezvous::group(3).into_iter().zip([2, 7, 0]) {
                scope
                    .spawn(move || (0..rounds).for_each(|_| member.meet(|| _ = waits.fetch_add(1, Ordering::Relaxed))));
            }
        });
        assert_eq!(waits.load(Ordering::Relaxed), 7);
    }
}

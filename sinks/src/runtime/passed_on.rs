//! Follows the records that sinks log or forward while the process ends, until none is left unflushed.
//!
//! Nothing tells an old record from another thread's new one, so the program's calls wait meanwhile.
//! What is passed on then dies out, unless it goes round in a loop.

use std::sync::{Arc, Weak};

use super::drains::{self, Drain, Occasion};
use super::worker::{self, GaveUp, IfStalled, Limit};
use super::{Lock, Task, context, ending, lifecycle, strays, trouble};
use crate::os;

/// How many rounds there are if the rest can be left to the last drain.
const EARLY_ROUNDS: usize = 1;
/// After so many no sink may log. One that does each time it is flushed would never be done.
const FREE_ROUNDS: usize = 3;
/// A record takes a round each time it comes back to a queue, as when a sink tries it again.
const MOST_ROUNDS: usize = 24;

static UNFLUSHED: Lock<Unflushed> = Lock::per_process();
/// One for each call of [`follow`] that the program's calls wait for. Each flush is a step.
static FOLLOWERS: Lock<Vec<Arc<Task<()>>>> = Lock::per_process();

/// What has been passed a record since its last flush began.
#[derive(Default)]
struct Unflushed {
    /// In the order of their numbers.
    takers: Vec<Taker>,
    records: u64,
}

#[derive(Clone)]
struct Taker {
    drain: Weak<dyn Drain>,
    /// The number of the latest record that it was passed.
    record: u64,
}

/// Notes that one of rlog's threads has given `drain` a record.
pub(super) fn note(drain: Weak<dyn Drain>) {
    let mut unflushed = UNFLUSHED.lock();
    unflushed.records += 1;
    let record = unflushed.records;
    unflushed.takers.retain(|taker| !taker.drain.ptr_eq(&drain));
    unflushed.takers.push(Taker { drain, record });
}

/// Drains `drain`, and takes it off the list if that has flushed all that it was passed.
pub(super) fn visit(drain: &Weak<dyn Drain>, occasion: Occasion) -> Result<(), GaveUp> {
    let covered = UNFLUSHED.lock().records;
    if let Some(drain) = drain.upgrade() {
        drain.drain(occasion)?;
    }
    if occasion.flushes() {
        UNFLUSHED.lock().takers.retain(|taker| !taker.drain.ptr_eq(drain) || taker.record > covered);
    }
    Ok(())
}

/// Drains what has been passed a record, and what that passes one to. Unless another drain is to come,
/// this returns only when nothing is left, or with the loss told.
pub(super) fn follow(occasion: Occasion) -> Result<(), GaveUp> {
    if is_all_flushed(occasion) {
        return Ok(());
    }
    let is_last = || occasion.flushes() && ending::has_last_drain_begun();
    let follower = Task::pending();
    if is_last() {
        FOLLOWERS.lock().push(follower.clone());
    }
    // Those made later add no visits, or a sink that keeps making them would never let a round end.
    let most_visits = drains::count();
    let rounds = || {
        for round in 1..=MOST_ROUNDS {
            context::handling(round > FREE_ROUNDS, || visit_each(occasion, most_visits, &follower))?;
            if is_all_flushed(occasion) || (round >= EARLY_ROUNDS && !is_last()) {
                return Ok(());
            }
        }
        trouble::print_once("sinks are still passing records round as the process ends; those may be lost");
        Ok(())
    };
    let outcome = rounds();
    FOLLOWERS.lock().retain(|other| !Arc::ptr_eq(other, &follower));
    follower.finish(Some(()));
    outcome
}

fn is_all_flushed(occasion: Occasion) -> bool {
    // A writer answers first if the handler that it has called waits for rlog.
    if occasion == Occasion::Exit {
        strays::wait();
    }
    UNFLUSHED.lock().takers.is_empty()
}

/// One round. The latest taker comes first, so a chain of any length is followed to its end.
fn visit_each(occasion: Occasion, most_visits: usize, follower: &Task<()>) -> Result<(), GaveUp> {
    let (mut visited, mut outcome) = (Vec::<Weak<dyn Drain>>::new(), Ok(()));
    while visited.len() < most_visits {
        let is_new = |taker: &&Taker| !visited.iter().any(|drain| drain.ptr_eq(&taker.drain));
        let Some(next) = UNFLUSHED.lock().takers.iter().rfind(is_new).cloned() else { break };
        outcome = outcome.and(visit(&next.drain, occasion));
        follower.worker.step();
        visited.push(next.drain);
    }
    outcome
}

/// To be called before a record is taken. The program's call waits while records are being followed.
#[inline(always)]
pub(crate) fn give_way() {
    if ending::has_begun() {
        wait_for_followers();
    }
}

#[cold]
fn wait_for_followers() {
    if worker::is_worker() || !context::place().is_program() {
        return;
    }
    os::keeping_errno(|| {
        let patience = lifecycle::straggler_patience().min(worker::stall_timeout());
        let followers = FOLLOWERS.lock().clone();
        for follower in followers {
            if follower.wait(Limit { if_stalled: IfStalled::Skip, ..Limit::stall(patience) }).is_err() {
                return;
            }
        }
    });
}

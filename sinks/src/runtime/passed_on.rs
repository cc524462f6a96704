//! Follows the records that sinks log or forward while the process ends, until none is left unflushed.
//!
//! Nothing tells an old record from another thread's new one, so the program's calls wait meanwhile.
//! What is passed on then dies out, unless it goes round in a loop.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Instant;

use super::context::{self, Callback};
use super::drains::{self, Drain, Occasion};
use super::worker::{self, GaveUp, IfStalled, Limit};
use super::{Lock, Task, ending, strays, trouble};

/// A sink may no longer log once so many of its flushes have led straight back to it, or it would never be done.
const FREE_RETURNS: usize = 3;
/// After so many rounds no sink may, which ends a longer loop.
const FREE_ROUNDS: usize = 8;
/// For a record that is forwarded in a circle, as when a sink tries it again.
const MOST_ROUNDS: usize = 24;

static UNFLUSHED: Lock<Unflushed> = Lock::per_process();
/// What the program's calls wait for: one for each [`follow_to_the_end`], with a step for each visit.
static FOLLOWING: Lock<Vec<Arc<Task<()>>>> = Lock::per_process();
/// One of those has ended with records left, and has said so.
static HAS_GIVEN_UP: Lock<bool> = Lock::per_process();

/// Numbers the records that are passed on, from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Serial(u64);

impl Serial {
    pub const START: Self = Self(0);

    pub fn latest() -> Self {
        UNFLUSHED.lock().latest
    }
}

/// What has been passed a record since its last flush began.
#[derive(Default)]
struct Unflushed {
    /// Each with the latest record that it was passed, and in that order.
    takers: Vec<(Weak<dyn Drain>, Serial)>,
    latest: Serial,
}

/// Notes that a sink has given `drain` a record.
pub(super) fn note(drain: Weak<dyn Drain>) {
    let Unflushed { takers, latest } = &mut *UNFLUSHED.lock();
    latest.0 += 1;
    takers.retain(|(taker, _)| !taker.ptr_eq(&drain));
    takers.push((drain, *latest));
}

pub(super) fn is_any_unflushed(after: Serial) -> bool {
    UNFLUSHED.lock().takers.last().is_some_and(|(_, record)| *record > after)
}

/// Drains `drain`, and takes it off the list if that has flushed all that it was passed.
pub(super) fn visit(drain: &Weak<dyn Drain>, occasion: Occasion) -> Result<(), GaveUp> {
    let covered = Serial::latest();
    context::within(Callback::Drain, || {
        let outcome = drain.upgrade().map_or(Ok(()), |drain| drain.drain(occasion));
        context::run_deferred();
        outcome
    })?;
    if occasion.flushes() {
        UNFLUSHED.lock().takers.retain(|(taker, record)| !taker.ptr_eq(drain) || *record > covered);
    }
    Ok(())
}

/// One round over what was passed on `after` that, for a caller that can leave the rest to a later drain.
pub(super) fn follow_briefly(occasion: Occasion, after: Serial) -> Result<(), GaveUp> {
    wait_for_strays(occasion).and(Follower::new(occasion, after).round(|| ()))
}

/// As many as it takes. It returns `Ok` with nothing left, or with the loss told.
pub(super) fn follow_to_the_end(occasion: Occasion, after: Serial) -> Result<(), GaveUp> {
    if *HAS_GIVEN_UP.lock() {
        return follow_briefly(occasion, after);
    }
    wait_for_strays(occasion)?;
    let mut follower = Follower::new(occasion, after);
    if follower.is_done() {
        return Ok(());
    }
    let following = Task::pending();
    FOLLOWING.lock().push(following.clone());
    let outcome = follower.all_rounds(&following);
    let_calls_pass(&following);
    outcome
}

/// The one and then the other. One round is nearly always enough, and holds up no thread that a sink needs.
pub(super) fn follow(occasion: Occasion, after: Serial) -> Result<(), GaveUp> {
    follow_briefly(occasion, after)?;
    follow_to_the_end(occasion, after)
}

fn let_calls_pass(following: &Arc<Task<()>>) {
    FOLLOWING.lock().retain(|other| !Arc::ptr_eq(other, following));
    following.finish(Some(()));
}

/// Waits for those that are under way, while each visit takes less than the [patience](ending::patience).
pub(super) fn wait_for_followers() {
    let followings = FOLLOWING.lock().clone();
    for following in followings {
        // The sink that it is waiting for may need this thread, and again for each record.
        if following.wait(Limit { if_stalled: IfStalled::Skip, ..Limit::stall(ending::patience()) }).is_err()
        {
            let_calls_pass(&following);
        }
    }
}

/// One thread's way through the list.
struct Follower {
    occasion: Occasion,
    after: Serial,
    round: usize,
    /// Those made later add none, or a sink that keeps making queues would never let a round end.
    visits_in_a_round: usize,
    /// By address.
    visited: BTreeMap<usize, LastVisit>,
}

struct LastVisit {
    /// Keeps its address from being used again.
    _drain: Weak<dyn Drain>,
    round: usize,
    covered: Serial,
    /// In how many visits it was passed a record.
    returns: usize,
}

impl Follower {
    fn new(occasion: Occasion, after: Serial) -> Self {
        Self { occasion, after, round: 0, visits_in_a_round: drains::count(), visited: BTreeMap::new() }
    }

    fn all_rounds(&mut self, following: &Task<()>) -> Result<(), GaveUp> {
        let start = Instant::now();
        // Once calls pass, there may always be more.
        let is_in_vain = || following.is_done() && start.elapsed() >= worker::stall_timeout();
        while self.round < MOST_ROUNDS && !is_in_vain() {
            self.round(|| following.worker.step())?;
            if self.is_done() {
                return Ok(());
            }
        }
        let mut has_given_up = HAS_GIVEN_UP.lock();
        if !std::mem::replace(&mut *has_given_up, true) {
            trouble::print("sinks are still passing records round as the process ends; those may be lost");
        }
        Ok(())
    }

    fn is_done(&self) -> bool {
        self.next(self.round + 1).is_none()
    }

    /// Visits each taker once at most. The latest comes first, so a chain is followed to its end.
    fn round(&mut self, step: impl Fn()) -> Result<(), GaveUp> {
        self.round += 1;
        let mut outcome = Ok(());
        for _ in 0..self.visits_in_a_round {
            let Some(drain) = self.next(self.round) else { break };
            outcome = outcome.and(self.visit(drain));
            step();
        }
        outcome.and(wait_for_strays(self.occasion))
    }

    fn next(&self, round: usize) -> Option<Weak<dyn Drain>> {
        let is_due = |(drain, record): &&(Weak<dyn Drain>, Serial)| {
            let last = self.visited.get(&drain.as_ptr().addr());
            *record > self.after && last.is_none_or(|last| last.round < round && last.covered < *record)
        };
        UNFLUSHED.lock().takers.iter().rfind(is_due).map(|(drain, _)| drain.clone())
    }

    fn visit(&mut self, drain: Weak<dyn Drain>) -> Result<(), GaveUp> {
        let (address, covered) = (drain.as_ptr().addr(), Serial::latest());
        let mut returns = self.visited.get(&address).map_or(0, |last| last.returns);
        let is_loop = returns >= FREE_RETURNS || self.round > FREE_ROUNDS;
        let outcome = context::handling(is_loop, || visit(&drain, self.occasion));
        if UNFLUSHED.lock().takers.iter().any(|(taker, record)| taker.ptr_eq(&drain) && *record > covered) {
            returns += 1;
        }
        self.visited.insert(address, LastVisit { _drain: drain, round: self.round, covered, returns });
        outcome
    }
}

/// A flush may be answered while what its sink has put off, or a handler that it has called, is still running.
fn wait_for_strays(occasion: Occasion) -> Result<(), GaveUp> {
    match occasion {
        // It tells of those that are left.
        Occasion::Exit => strays::wait(),
        Occasion::LastStraggler => return strays::wait_while_moving(ending::patience()),
        Occasion::Precaution(_) | Occasion::Signal | Occasion::Straggler => {}
    }
    Ok(())
}

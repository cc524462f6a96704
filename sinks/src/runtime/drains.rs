//! All that holds records back, and the occasions on which it is drained.

use std::sync::{Arc, Weak};
use std::time::Instant;

use super::passed_on::{self, Serial};
use super::worker::GaveUp;
use super::{Lock, ending};

static DRAINS: Lock<Vec<Weak<dyn Drain>>> = Lock::new();

/// Why everything queued must be written now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Occasion {
    /// A `fork`, a panic or a fault, after which the process may end without running any hook.
    /// Nothing waits past the deadline.
    Precaution(Instant),
    /// The process is exiting. What has taken a record since its last flush is flushed, or given up on.
    Exit,
    /// A signal will end the process. The interrupted thread may hold any lock.
    Signal,
    /// A call has logged during one of those two, and its record is to be written. It waits only so long,
    /// and leaves it to their drain to give up on a sink.
    Straggler,
    /// The same with no drain to come, so the record is to be flushed too.
    LastStraggler,
}

impl Occasion {
    pub(super) fn flushes(self) -> bool {
        matches!(self, Self::Exit | Self::Signal | Self::LastStraggler)
    }
}

/// Something that holds records back.
pub(crate) trait Drain: Send + Sync {
    /// Writes them out, in bounded time. Fails if it leaves some behind without having said so.
    fn drain(self: Arc<Self>, occasion: Occasion) -> Result<(), GaveUp>;

    /// At exit, gives up on the records for it that a thread is holding in a sink.
    fn write_off_held_records(&self) {}
}

pub(super) fn add(drain: Weak<dyn Drain>) {
    let mut drains = DRAINS.lock();
    if drains.len() == drains.capacity() {
        drains.retain(|other| other.strong_count() > 0);
        let live = drains.len();
        drains.reserve(live);
    }
    drains.push(drain);
}

/// Has a registered `drain` drained first, as if it were the latest made.
pub(crate) fn move_to_front(drain: Weak<dyn Drain>) {
    let mut drains = DRAINS.lock();
    if let Some(at) = drains.iter().rposition(|other| other.ptr_eq(&drain)) {
        drains[at..].rotate_left(1);
    }
}

/// The latest made first: what feeds a sink is usually made after it.
pub(super) fn all() -> impl Iterator<Item = Weak<dyn Drain>> {
    let drains = DRAINS.lock().clone();
    drains.into_iter().rev()
}

/// At least as many as there are.
pub(super) fn count() -> usize {
    DRAINS.lock().len()
}

/// Drains everything, and then whatever a sink has logged to since the process began to end.
pub(super) fn drain_all(occasion: Occasion) {
    if matches!(occasion, Occasion::Exit | Occasion::Signal) {
        ending::begin_draining();
    } else if !ending::has_begun() {
        // Nothing is listed yet, and a handler that exits from here must not count as a part of a drain.
        for drain in all().filter_map(|drain| drain.upgrade()) {
            let _ = drain.drain(occasion);
        }
        return;
    }
    for drain in all() {
        let _ = passed_on::visit(&drain, occasion);
    }
    match occasion {
        // No other drain follows a signal's, so it makes the early round too.
        Occasion::Signal => _ = passed_on::follow(occasion, Serial::START),
        Occasion::Exit if ending::has_last_drain_begun() => {
            _ = passed_on::follow_to_the_end(occasion, Serial::START)
        }
        _ => _ = passed_on::follow_briefly(occasion, Serial::START),
    }
}

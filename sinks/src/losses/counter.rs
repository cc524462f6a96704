//! What one sink has lost, in a counter that it shares and that outlives it.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Instant;
use std::{fmt, io};

use super::probe::{CountsLosses, Probe};
use crate::error::Error;
use crate::runtime::progress::GaveUp;
use crate::runtime::{Lock, errors};

/// What a writer waits in. It is given a way to ask whether the queue is running out of room.
pub(crate) type Hold = Box<dyn FnOnce(&dyn Fn() -> bool) + Send>;

/// A queue, as its logger can reach it when the way through its wrappers is blocked.
pub(crate) trait QueueControl: Send + Sync {
    /// Has the writer run `wait` before it delivers any record that is queued from now on.
    fn hold(&self, wait: Hold);

    /// Whether its callers wait for as long as it takes.
    fn blocks(&self) -> bool;

    /// Waits until what is queued has been delivered.
    fn drain(&self) -> Result<(), GaveUp>;

    /// Changes whenever the writer gets somewhere.
    fn steps(&self) -> u64;

    /// Drains and closes it, and leaves any failure in its counter. Fails only if this thread cannot wait.
    fn close(&self, deadline: Option<Instant>) -> Result<(), GaveUp>;
}

/// Who is to hear of a failure. Each does, whether or not the other has.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Audience {
    /// Whoever calls the sink's own `flush` or `close`.
    Caller,
    /// The logger that the sink is a part of.
    Logger,
}

/// The losses of one sink. Counters nest as their sinks do.
#[derive(Default)]
pub struct LossCounter {
    lost: AtomicU64,
    /// For a `CountingSink`: how many of those have been reported, in the log or as an error.
    reported: Option<AtomicU64>,
    /// The handler has been given a final count.
    has_final_count: AtomicBool,
    is_secondary: AtomicBool,
    below: Vec<Arc<LossCounter>>,
    /// For a user-defined sink.
    probe: Option<Arc<Probe>>,
    pub(crate) queue: OnceLock<Weak<dyn QueueControl>>,
    /// The first failure that each [`Audience`] has not heard of.
    unheard: Lock<[Option<Error>; 2]>,
}

impl LossCounter {
    pub(crate) fn above(below: impl IntoIterator<Item = Arc<Self>>) -> Arc<Self> {
        Arc::new(Self { below: below.into_iter().collect(), ..Self::default() })
    }

    /// A counter whose losses must be reported. Other sinks report in their own ways.
    pub(crate) fn reporting(below: Arc<Self>) -> Arc<Self> {
        Arc::new(Self { reported: Some(0.into()), below: vec![below], ..Self::default() })
    }

    /// A counter that asks a user-defined `sink`, which wraps the one that has `below`, if any.
    pub(crate) fn asking(sink: Weak<dyn CountsLosses>, below: Option<Arc<Self>>) -> Arc<Self> {
        let below = Vec::from_iter(below);
        Arc::new(Self { probe: Some(Probe::new(sink, below.clone())), below, ..Self::default() })
    }

    #[inline]
    pub(crate) fn lose(&self, records: u64) {
        self.lost.fetch_add(records, SeqCst);
    }

    /// Takes back records that were given up for lost, and then were not.
    pub(crate) fn recover(&self, records: u64) {
        let _ = self.lost.fetch_update(SeqCst, SeqCst, |lost| Some(lost.saturating_sub(records)));
    }

    /// What this sink itself has lost, without those inside it.
    #[inline(always)]
    pub(crate) fn lost(&self) -> u64 {
        self.lost.load(SeqCst)
    }

    /// Notes that `records` more of the losses have been reported.
    pub(crate) fn note_reported(&self, records: u64) {
        let Some(reported) = &self.reported else { return };
        let _ = reported.fetch_update(SeqCst, SeqCst, |reported| Some((reported + records).min(self.lost())));
    }

    /// Reports the losses that nothing has reported yet. Otherwise their count would end with the process.
    pub(crate) fn report_rest(&self, cause: &io::Error) {
        let Some(reported) = &self.reported else { return };
        let lost = self.lost();
        let rest = lost.saturating_sub(reported.fetch_max(lost, SeqCst));
        if rest > 0 {
            let error = Error::io(format_args!("{rest} records were lost in the end"), cause);
            // A handler that logs and flushes would be told of the loss of its own records for ever.
            if self.has_final_count.swap(true, SeqCst) {
                errors::print(error);
            } else {
                errors::report_always(error);
            }
        }
    }

    /// Reports such losses here and below, for when a sink hangs and keeps the end from reaching the others.
    pub(crate) fn report_all_the_rest(&self, cause: &io::Error) {
        self.visit(&mut |counter| counter.report_rest(cause));
    }

    /// Keeps a failure for the next `flush` or `close`.
    pub(crate) fn fail(&self, error: &Error) {
        for slot in &mut *self.unheard.lock() {
            slot.get_or_insert_with(|| error.clone());
        }
    }

    /// The first failure, here or below, since `audience` last asked.
    pub(crate) fn take_failure(&self, audience: Audience) -> Option<Error> {
        let mut first = None;
        self.visit(&mut |counter| {
            let failure = counter.unheard.lock()[audience as usize].take();
            first = first.take().or(failure);
        });
        first
    }

    /// Whether its sink is a part of a console or a collector beside a main file.
    pub(crate) fn is_secondary(&self) -> bool {
        self.is_secondary.load(SeqCst)
    }

    pub(crate) fn set_secondary(&self, is_secondary: bool) {
        self.visit(&mut |counter| counter.is_secondary.store(is_secondary, SeqCst));
    }

    pub(crate) fn is_user_defined(&self) -> bool {
        self.probe.is_some()
    }

    /// Whether there is a user-defined sink here or below.
    pub(crate) fn has_user_defined(&self) -> bool {
        self.is_user_defined() || self.below.iter().any(|below| below.has_user_defined())
    }

    /// Whether every record passes a queue on its way to where it ends.
    pub(crate) fn is_queued(&self) -> bool {
        self.queue.get().is_some()
            || (!self.below.is_empty() && self.below.iter().all(|below| below.is_queued()))
    }

    /// Shows `look` this counter and all below it, the innermost first.
    fn visit(&self, look: &mut impl FnMut(&Self)) {
        for below in &self.below {
            below.visit(look);
        }
        look(self);
    }

    /// The queues here and below, the outermost first.
    pub(crate) fn queues(&self) -> impl Iterator<Item = Arc<dyn QueueControl>> + use<> {
        let mut queues = Vec::new();
        self.visit(&mut |counter| queues.extend(counter.queue.get().and_then(Weak::upgrade)));
        queues.into_iter().rev()
    }

    /// Whether its own count can change no more, because the caller has the only way to it.
    pub(super) fn is_final(self: &Arc<Self>) -> bool {
        Arc::strong_count(self) == 1 && self.probe.as_ref().is_none_or(|probe| Arc::strong_count(probe) == 1)
    }

    /// Its own count, and the counters that make up the rest.
    pub(super) fn parts(&self) -> (u64, &[Arc<Self>]) {
        (self.lost().saturating_add(self.probe.as_ref().map_or(0, |probe| probe.own())), &self.below)
    }

    /// All that has been lost in `counters` and below, as last known. A sink that stands twice counts once.
    pub(super) fn sum(counters: &[Arc<Self>]) -> u64 {
        let (mut seen, mut sum) = (HashSet::new(), 0u64);
        for counter in counters {
            counter.visit(&mut |counter| {
                if seen.insert(std::ptr::from_ref(counter)) {
                    sum = sum.saturating_add(counter.parts().0);
                }
            });
        }
        sum
    }

    /// Asks the user-defined sinks here and below what they have dropped, each on a helper thread.
    pub(crate) fn refresh(&self) {
        match &self.probe {
            Some(probe) => probe.ask(),
            None => self.below.iter().for_each(|below| below.refresh()),
        }
    }

    /// All that has been lost here and below.
    pub(crate) fn dropped(self: &Arc<Self>) -> u64 {
        self.refresh();
        Self::sum(std::slice::from_ref(self))
    }
}

impl fmt::Debug for LossCounter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LossCounter").field("lost", &self.lost()).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_more_is_taken_back_than_was_lost() {
        let counter = LossCounter::default();
        counter.lose(2);
        counter.recover(3);
        assert_eq!(counter.lost(), 0);
    }
}

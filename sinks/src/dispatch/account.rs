//! What one sink has lost, in a counter that it shares and that outlives it.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};
use std::{fmt, io};

use super::probe::{self, Probe};
use crate::runtime::worker::GaveUp;
use crate::runtime::{Lock, guarded, trouble};
use crate::{error::Error, sink::LogSink};

/// What a writer waits in. It is given a way to ask whether the queue is running out of room.
pub(crate) type Hold = Box<dyn FnOnce(&dyn Fn() -> bool) + Send>;

/// A queue, as those above it can reach it when the way through its wrappers is blocked.
pub(crate) trait Backlog: Send + Sync {
    /// Has the writer run `wait` before it delivers any record that is queued from now on.
    fn hold(&self, wait: Hold);

    /// Whether its callers wait for as long as it takes.
    fn blocks(&self) -> bool;

    /// Waits until what is queued has been delivered.
    fn drain(&self) -> Result<(), GaveUp>;

    /// Changes whenever the writer gets somewhere.
    fn steps(&self) -> u64;

    /// Drains and closes it, and leaves any failure in its account. Fails only if this thread cannot wait.
    fn close(&self) -> Result<(), GaveUp>;
}

/// Who is to hear of a failure. Each does, whether or not the other has.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Audience {
    /// Whoever calls the sink's own `flush` or `close`.
    Caller,
    /// The logger that the sink is a part of.
    Logger,
}

/// The losses of one sink. Accounts nest as their sinks do.
#[derive(Default)]
pub struct Account {
    lost: AtomicU64,
    /// For a monitor: how many of those have been told of, in the log or as a trouble.
    told: Option<AtomicU64>,
    /// The handler has been given a final count.
    has_reported: AtomicBool,
    below: Vec<Arc<Account>>,
    /// For a sink of the user's, whose answer includes whatever is below it.
    probe: Option<Arc<Probe>>,
    pub(crate) queue: OnceLock<Weak<dyn Backlog>>,
    /// The first failure that each [`Audience`] has not heard of.
    unheard: Lock<[Option<Error>; 2]>,
}

impl Account {
    pub(crate) fn above(below: impl IntoIterator<Item = Arc<Self>>) -> Arc<Self> {
        Arc::new(Self { below: below.into_iter().collect(), ..Self::default() })
    }

    /// A monitor's, whose losses the user must be told of. Other sinks tell in their own ways.
    pub(super) fn telling(below: Arc<Self>) -> Arc<Self> {
        Arc::new(Self { told: Some(0.into()), below: vec![below], ..Self::default() })
    }

    /// The account that `sink` shares, or one that asks it.
    pub(super) fn of(sink: &Arc<dyn LogSink>) -> Arc<Self> {
        sink.rlog_account().unwrap_or_else(|| {
            let wrapped = std::iter::successors(sink.wrapped_sink(), |sink| sink.wrapped_sink());
            let below = guarded(|| wrapped.take(64).find_map(LogSink::rlog_account)).ok().flatten();
            let below = Vec::from_iter(below);
            Arc::new(Self { probe: Some(Probe::new(sink, below.clone())), below, ..Self::default() })
        })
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

    /// Notes that the user has been told of `records` more of them.
    pub(crate) fn note_told(&self, records: u64) {
        let Some(told) = &self.told else { return };
        let _ = told.fetch_update(SeqCst, SeqCst, |told| Some((told + records).min(self.lost())));
    }

    /// Reports the losses that nothing has told of. Otherwise their count would end with the process.
    pub(crate) fn report_untold(&self, cause: &io::Error) {
        let Some(told) = &self.told else { return };
        let lost = self.lost();
        let untold = lost.saturating_sub(told.fetch_max(lost, SeqCst));
        if untold > 0 {
            let error = Error::io(format_args!("{untold} records were lost in the end"), cause);
            // A handler that logs and flushes would be told of the loss of its own records for ever.
            if self.has_reported.swap(true, SeqCst) { trouble::print(error) } else { trouble::tell(error) }
        }
    }

    /// The same here and below, for when a sink hangs and keeps the end from reaching the others.
    pub(crate) fn report_all_untold(&self, cause: &io::Error) {
        self.visit(&mut |account| account.report_untold(cause));
    }

    pub(crate) fn fail(&self, error: &Error) {
        for slot in &mut *self.unheard.lock() {
            slot.get_or_insert_with(|| error.clone());
        }
    }

    /// The first failure, here or below, since `audience` last asked.
    pub(crate) fn take_failure(&self, audience: Audience) -> Option<Error> {
        let mut first = None;
        self.visit(&mut |account| {
            let failure = account.unheard.lock()[audience as usize].take();
            first = first.take().or(failure);
        });
        first
    }

    /// Whether it is that of a sink of the user's.
    pub(crate) fn is_foreign(&self) -> bool {
        self.probe.is_some()
    }

    pub(crate) fn has_foreign(&self) -> bool {
        self.is_foreign() || self.below.iter().any(|below| below.has_foreign())
    }

    /// Whether every record passes a queue on its way to where it ends.
    pub(super) fn is_queued(&self) -> bool {
        self.queue.get().is_some()
            || (!self.below.is_empty() && self.below.iter().all(|below| below.is_queued()))
    }

    /// Shows `look` this account and all below it, the innermost first.
    fn visit(&self, look: &mut impl FnMut(&Self)) {
        for below in &self.below {
            below.visit(look);
        }
        look(self);
    }

    /// The queues here and below, the outermost first.
    pub(super) fn queues(&self) -> impl Iterator<Item = Arc<dyn Backlog>> + use<> {
        let mut queues = Vec::new();
        self.visit(&mut |account| queues.extend(account.queue.get().and_then(Weak::upgrade)));
        queues.into_iter().rev()
    }

    /// Whether its own count can change no more, because the caller has the only way to it.
    pub(super) fn is_final(self: &Arc<Self>) -> bool {
        Arc::strong_count(self) == 1 && self.probe.as_ref().is_none_or(|probe| Arc::strong_count(probe) == 1)
    }

    /// Its own count, and the accounts that make up the rest, each with whether it is directly below.
    pub(super) fn take_apart(self: Arc<Self>) -> (u64, Vec<(Arc<Self>, bool)>) {
        let answer = self.probe.as_ref().map(|probe| probe.answer());
        let (own, parts) = answer.as_ref().map_or((0, &self.below), |answer| (answer.own, &answer.parts));
        let is_below = |part| self.below.iter().any(|below| Arc::ptr_eq(below, part));
        (self.lost().saturating_add(own), parts.iter().map(|part| (part.clone(), is_below(part))).collect())
    }

    /// All that has been lost here and below, as last known. A sink that stands twice counts once.
    pub(super) fn sum<'a>(accounts: impl IntoIterator<Item = &'a Self>) -> u64 {
        Self::sum_unseen(accounts, &mut HashSet::new())
    }

    fn sum_unseen<'a>(accounts: impl IntoIterator<Item = &'a Self>, seen: &mut HashSet<*const Self>) -> u64 {
        accounts.into_iter().fold(0, |sum, account| sum.saturating_add(account.total(seen)))
    }

    fn total(&self, seen: &mut HashSet<*const Self>) -> u64 {
        if !seen.insert(self) {
            return 0;
        }
        let answer = self.probe.as_ref().map(|probe| probe.answer());
        let (own, inner) = answer.as_ref().map_or((0, &self.below), |answer| (answer.own, &answer.parts));
        let inner = Self::sum_unseen(inner.iter().map(Arc::as_ref), seen);
        self.lost().saturating_add(own).saturating_add(inner)
    }

    /// Asks the user's sinks here and below what they have dropped, each on a helper thread.
    pub(super) fn refresh(&self) {
        match &self.probe {
            Some(probe) => probe.ask(),
            None => self.below.iter().for_each(|below| below.refresh()),
        }
    }

    /// All that has been lost here and below.
    pub(crate) fn dropped(self: &Arc<Self>) -> u64 {
        self.refresh();
        let dropped = Self::sum([&**self]);
        probe::note_reading(self, dropped);
        dropped
    }
}

impl fmt::Debug for Account {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Account").field("dropped", &Self::sum([self])).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_more_is_taken_back_than_was_lost() {
        let account = Account::default();
        account.lose(2);
        account.recover(3);
        assert_eq!(account.lost(), 0);
    }
}

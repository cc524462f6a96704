//! A logger's totals: the counters of all the sinks it has ever had, and who has heard of a failure.

use std::sync::Arc;

use super::{Audience, LossCounter};
use crate::{error::Error, os};

#[derive(Debug, Default)]
pub(crate) struct LossTotals {
    open: Vec<Arc<LossCounter>>,
    /// The sum of the counters that can no longer change.
    closed: u64,
    failure: Option<Failure>,
}

/// Each thread that had logged by the time of a failure hears of it once, so no thread's `flush`
/// hides it from another's.
#[derive(Debug)]
struct Failure {
    error: Error,
    /// Threads with this number or a higher one came later.
    later_threads: u32,
    heard: Vec<Option<u32>>,
}

/// Which call is asking for failures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Asker {
    Flush,
    /// The last chance to hear of one, whenever the thread began.
    Close,
    /// A logger that has this one as a sink. It hears once, on whichever thread.
    OuterLogger,
}

impl Asker {
    fn thread(self) -> Option<u32> {
        (self != Self::OuterLogger).then(os::thread_number)
    }
}

impl LossTotals {
    pub fn add(&mut self, counter: &Arc<LossCounter>) {
        if !self.open.iter().any(|other| Arc::ptr_eq(other, counter)) {
            self.open.push(counter.clone());
        }
    }

    pub fn counters(&self) -> Vec<Arc<LossCounter>> {
        self.open.clone()
    }

    pub fn dropped(&self) -> u64 {
        LossCounter::sum(&self.open).saturating_add(self.closed)
    }

    /// Takes in new failures, and sums up the counters of sinks that are gone.
    pub fn update(&mut self) {
        let (mut first, mut next) = (None, 0);
        while let Some(counter) = self.open.get(next) {
            let is_final = counter.is_final();
            first = first.or(counter.take_failure(Audience::Logger).filter(|_| !counter.is_secondary()));
            if is_final { self.take_apart(next) } else { next += 1 }
        }
        if let Some(error) = first {
            let error = self.unheard().unwrap_or(error);
            self.failure =
                Some(Failure { error, later_threads: os::next_thread_number(), heard: Vec::new() });
        }
    }

    /// Puts the parts of a final counter in its place, so that a sink which many wrappers shared stands once.
    fn take_apart(&mut self, index: usize) {
        let counter = self.open.remove(index);
        let (own, parts) = counter.parts();
        self.closed = self.closed.saturating_add(own);
        parts.iter().for_each(|part| self.add(part));
    }

    /// The failure that nobody has heard of.
    pub fn unheard(&self) -> Option<Error> {
        self.failure.as_ref().filter(|failure| failure.heard.is_empty()).map(|failure| failure.error.clone())
    }

    /// The failure that `asker` is yet to hear of.
    pub fn unheard_by(&self, asker: Asker) -> Option<Error> {
        let (failure, thread) = (self.failure.as_ref()?, asker.thread());
        let is_concerned =
            asker != Asker::Flush || thread < Some(failure.later_threads) || failure.heard.is_empty();
        (is_concerned && !failure.heard.contains(&thread)).then(|| failure.error.clone())
    }

    pub fn mark_heard(&mut self, asker: Asker) {
        if let Some(failure) = &mut self.failure {
            failure.heard.push(asker.thread());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sink_that_outlives_its_wrappers_is_kept_once() {
        let (mut totals, shared) = (LossTotals::default(), Arc::<LossCounter>::default());
        for _ in 0..100 {
            let wrapper = LossCounter::above([shared.clone()]);
            wrapper.lose(1);
            totals.add(&wrapper);
        }
        totals.update();
        shared.lose(7);
        assert_eq!((totals.open.len(), totals.dropped()), (1, 107));
        drop(shared);
        totals.update();
        assert_eq!((totals.open.len(), totals.dropped()), (0, 107));
    }
}

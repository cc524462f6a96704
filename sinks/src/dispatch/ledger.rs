//! A logger's books: the accounts of all the sinks it has ever had, and who has heard of a failure.

use std::sync::Arc;

use super::{Account, Audience, Role};
use crate::{error::Error, os};

#[derive(Debug, Default)]
pub(super) struct Ledger {
    /// One with no role is only counted: a wrapper that is gone had read it.
    open: Vec<(Arc<Account>, Option<Role>)>,
    /// The sum of the accounts that can no longer change.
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
    heard: Vec<u32>,
}

/// Which call is asking for failures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Asker {
    Flush,
    /// The last chance to hear of one, whenever the thread began.
    Close,
}

impl Ledger {
    /// Adds an account, or gives it another role.
    pub fn enter(&mut self, account: &Arc<Account>, role: Role) {
        self.open.retain(|(other, _)| !Arc::ptr_eq(other, account));
        self.open.push((account.clone(), Some(role)));
    }

    pub fn accounts(&self) -> Vec<Arc<Account>> {
        self.open.iter().filter(|(_, role)| role.is_some()).map(|(account, _)| account.clone()).collect()
    }

    pub fn dropped(&self) -> u64 {
        Account::sum(self.open.iter().map(|(account, _)| &**account)).saturating_add(self.closed)
    }

    /// Takes in new failures, and sums up the accounts of sinks that are gone.
    pub fn update(&mut self) {
        let (mut first, mut next) = (None, 0);
        while let Some((account, role)) = self.open.get(next) {
            let is_final = account.is_final();
            let failure = role.and_then(|_| account.take_failure(Audience::Logger));
            if *role == Some(Role::Main) && first.is_none() {
                first = failure;
            }
            if is_final { self.take_apart(next) } else { next += 1 }
        }
        if let Some(error) = first {
            let error = self.unheard().unwrap_or(error);
            self.failure =
                Some(Failure { error, later_threads: os::next_thread_number(), heard: Vec::new() });
        }
    }

    /// Puts the parts of a final account in its place, so that a sink which many wrappers shared stands once.
    fn take_apart(&mut self, index: usize) {
        let (account, role) = self.open.remove(index);
        let (own, parts) = account.take_apart();
        self.closed = self.closed.saturating_add(own);
        for (part, is_below) in parts {
            let role = role.filter(|_| is_below);
            match self.open.iter_mut().find(|(other, _)| Arc::ptr_eq(other, &part)) {
                Some((_, known)) if *known != Some(Role::Main) => *known = role.or(*known),
                Some(_) => {}
                None => self.open.push((part, role)),
            }
        }
    }

    /// The failure that no thread has heard of.
    pub fn unheard(&self) -> Option<Error> {
        self.failure.as_ref().filter(|failure| failure.heard.is_empty()).map(|failure| failure.error.clone())
    }

    /// The failure that the calling thread is yet to hear of.
    pub fn news(&self, asker: Asker) -> Option<Error> {
        let (failure, thread) = (self.failure.as_ref()?, os::thread_number());
        let concerned = thread < failure.later_threads || failure.heard.is_empty() || asker == Asker::Close;
        (concerned && !failure.heard.contains(&thread)).then(|| failure.error.clone())
    }

    pub fn mark_heard(&mut self) {
        if let Some(failure) = &mut self.failure {
            failure.heard.push(os::thread_number());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sink_that_outlives_its_wrappers_is_kept_once() {
        let (mut ledger, shared) = (Ledger::default(), Arc::<Account>::default());
        for _ in 0..100 {
            let wrapper = Account::above([shared.clone()]);
            wrapper.lose(1);
            ledger.enter(&wrapper, Role::Main);
        }
        ledger.update();
        shared.lose(7);
        assert_eq!((ledger.open.len(), ledger.dropped()), (1, 107));
        drop(shared);
        ledger.update();
        assert_eq!((ledger.open.len(), ledger.dropped()), (0, 107));
    }
}

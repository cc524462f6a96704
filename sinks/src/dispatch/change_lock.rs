//! One change of a dispatcher at a time, with no mutex held around the user's part in it.

use std::io;
use std::sync::{Condvar, Mutex};

use super::{Dispatcher, Output, Policy};
use crate::error::Error;
use crate::runtime::fork::PerProcess;
use crate::runtime::progress::stall_timeout;
use crate::runtime::{Lock, reentry, unpoisoned};

#[derive(Debug, Default)]
pub(super) struct ChangeLock {
    /// The thread that is making a change, and the condition that there is none.
    holder: PerProcess<(Mutex<Option<usize>>, Condvar)>,
    /// Suppressed while a change is put into effect, so that no `fork` finds it half made.
    publishing: Lock<()>,
}

impl ChangeLock {
    fn holder(&self) -> &(Mutex<Option<usize>>, Condvar) {
        self.holder.get_or_make(|_| Default::default())
    }
}

/// The right to change a dispatcher, until it is dropped.
#[derive(Debug)]
pub struct ChangeGuard<'a>(&'a Dispatcher);

impl Dispatcher {
    /// Waits until no other change is being made. Fails if this thread is making one, or another takes
    /// the stall timeout.
    pub fn begin_change(&self) -> Result<ChangeGuard<'_>, Error> {
        let ((holder, released), this_thread) = (self.change_lock.holder(), reentry::thread_mark());
        let is_anothers = |holder: &mut Option<usize>| holder.is_some_and(|holder| holder != this_thread);
        let waited = released.wait_timeout_while(unpoisoned(holder.lock()), stall_timeout(), is_anothers);
        let (mut holder, _) = unpoisoned(waited);
        if holder.is_some() {
            return Err(Error::new(
                io::ErrorKind::WouldBlock,
                "a change is refused, because another is being made",
            ));
        }
        *holder = Some(this_thread);
        Ok(ChangeGuard(self))
    }
}

impl ChangeGuard<'_> {
    /// Unless the dispatcher is closed, gives `publish` the running outputs and a way to replace them: with
    /// new ones, their policy, and those among them that were [switched](Output::switch). `publish` runs no
    /// code of the user's. Then this tells the callers, and waits until the old sinks are closed.
    pub fn publish(
        self,
        publish: impl FnOnce(Vec<Output>, &mut dyn FnMut(Vec<Output>, Policy, Vec<Output>)) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let (dispatcher, mut made) = (self.0, None);
        {
            // The guard goes first, so the handler, which runs when the lock is released, can make a change.
            let (_publishing, _guard) = (dispatcher.change_lock.publishing.lock(), self);
            let Some(running) = dispatcher.outputs() else { return Ok(()) };
            publish(running, &mut |outputs, policy, switched| {
                made = Some((policy.rate, dispatcher.replace(outputs, policy, switched)));
            })?;
        }
        let Some((rate, change)) = made else { return Ok(()) };
        (dispatcher.on_change)();
        if rate.is_none() {
            dispatcher.report_rate_limited();
        }
        change.wait();
        Ok(())
    }
}

impl Drop for ChangeGuard<'_> {
    fn drop(&mut self) {
        let (holder, released) = self.0.change_lock.holder();
        *unpoisoned(holder.lock()) = None;
        released.notify_one();
    }
}

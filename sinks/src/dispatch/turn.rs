//! One change of a dispatcher at a time, with no lock held around the user's part in it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};
use std::{fmt, io, thread};

use super::{Dispatcher, Output, Policy};
use crate::error::Error;
use crate::runtime::worker::stall_timeout;
use crate::runtime::{Lock, trouble};

const POLL: Duration = Duration::from_micros(200);

type Edit = Box<dyn FnOnce(Turn<'_>) -> Result<(), Error> + Send>;

/// Whose turn it is, and the changes that could not wait for theirs.
pub(super) struct Turns {
    state: Lock<State>,
    /// Held while a change is put into effect, so that no `fork` finds it half made.
    publishing: Lock<()>,
}

#[derive(Default)]
struct State {
    holder: Option<usize>,
    left: VecDeque<Edit>,
}

/// The right to change a dispatcher, until it is dropped.
#[derive(Debug)]
pub struct Turn<'a>(&'a Dispatcher);

/// A number that no other living thread has.
fn this_thread() -> usize {
    thread_local!(static MARK: u8 = const { 0 });
    MARK.with(|mark| std::ptr::from_ref(mark).addr())
}

impl Dispatcher {
    /// Calls `edit` in its turn. Fails if this thread has the turn already, or another keeps it for the
    /// stall timeout.
    pub fn change(&self, edit: impl FnOnce(Turn<'_>) -> Result<(), Error>) -> Result<(), Error> {
        let busy = || io::Error::new(io::ErrorKind::WouldBlock, "the logger is being changed");
        let outcome = edit(self.take_turn().ok_or_else(busy)?);
        self.make_changes_left();
        outcome
    }

    /// The same for a call that returns nothing, so a failure is reported. If it cannot have the turn,
    /// `edit` is called when that ends.
    pub fn change_now_or_later(&self, edit: Edit) {
        match self.take_turn() {
            Some(turn) => edit(turn).unwrap_or_else(trouble::report),
            None => self.turns.state.lock().left.push_back(edit),
        }
        self.make_changes_left();
    }

    fn take_turn(&self) -> Option<Turn<'_>> {
        let start = Instant::now();
        loop {
            let mut state = self.turns.state.lock();
            match state.holder {
                None => {
                    state.holder = Some(this_thread());
                    return Some(Turn(self));
                }
                Some(holder) if holder == this_thread() || start.elapsed() >= stall_timeout() => return None,
                Some(_) => drop(state),
            }
            thread::sleep(POLL);
        }
    }

    /// A change that panicked may have left some, and their sinks would last as long as any thread remembers this.
    pub(super) fn drop_changes_left(&self) {
        let left = std::mem::take(&mut self.turns.state.lock().left);
        drop(left);
    }

    fn make_changes_left(&self) {
        while let Some(edit) = self.take_left() {
            edit(Turn(self)).unwrap_or_else(trouble::report);
        }
    }

    /// Takes the turn for the oldest change that was left, if it is free.
    fn take_left(&self) -> Option<Edit> {
        let mut state = self.turns.state.lock();
        if state.holder.is_some() {
            return None;
        }
        let edit = state.left.pop_front()?;
        state.holder = Some(this_thread());
        Some(edit)
    }
}

impl Turn<'_> {
    /// Unless the dispatcher is closed, gives `publish` the running outputs and a way to replace them: with
    /// new ones, their policy, and those among them that were [switched](Output::switch). It runs no code
    /// of the user's. Then tells the callers, and waits until the old sinks are closed.
    pub fn publish(
        self,
        publish: impl FnOnce(Vec<Output>, &mut dyn FnMut(Vec<Output>, Policy, Vec<Output>)) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let (dispatcher, mut made) = (self.0, None);
        {
            // The turn ends first, so the handler, which runs when the lock is released, can have the next.
            let (_publishing, _turn) = (dispatcher.turns.publishing.lock(), self);
            let Some(running) = dispatcher.outputs() else { return Ok(()) };
            publish(running, &mut |outputs, policy, switched| {
                made = Some((policy.rate, dispatcher.replace(outputs, policy, switched)));
            })?;
        }
        let Some((rate, change)) = made else { return Ok(()) };
        dispatcher.callers.changed();
        if rate.is_none() {
            dispatcher.report_held();
        }
        change.wait();
        Ok(())
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.turns.state.lock().holder = None;
    }
}

impl Default for Turns {
    fn default() -> Self {
        Self { state: Lock::per_process(), publishing: Lock::new() }
    }
}

impl fmt::Debug for Turns {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Turns").finish_non_exhaustive()
    }
}

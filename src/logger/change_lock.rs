//! One change of a logger at a time, with no lock held around the user's part in it.

use std::collections::VecDeque;
use std::thread;
use std::time::{Duration, Instant};

use rlog_sinks::internal::{Lock, stall_timeout};

const POLL: Duration = Duration::from_micros(200);

/// Whose turn it is, and the changes of type `T` that could not wait for theirs.
pub struct ChangeLock<T>(Lock<State<T>>);

struct State<T> {
    holder: Option<usize>,
    left: VecDeque<T>,
}

/// The turn ends when this is dropped.
pub struct ChangeGuard<'a, T>(&'a ChangeLock<T>);

/// A number that no other living thread has.
fn this_thread() -> usize {
    thread_local!(static MARK: u8 = const { 0 });
    MARK.with(|mark| std::ptr::from_ref(mark).addr())
}

impl<T> ChangeLock<T> {
    pub fn new() -> Self {
        Self(Lock::per_process())
    }

    /// `None` if this thread has the turn already, or another keeps it for the stall timeout.
    pub fn take(&self) -> Option<ChangeGuard<'_, T>> {
        let start = Instant::now();
        loop {
            let mut state = self.0.lock();
            match state.holder {
                None => {
                    state.holder = Some(this_thread());
                    return Some(ChangeGuard(self));
                }
                Some(holder) if holder == this_thread() || start.elapsed() >= stall_timeout() => return None,
                Some(_) => drop(state),
            }
            thread::sleep(POLL);
        }
    }

    pub fn leave(&self, change: T) {
        self.0.lock().left.push_back(change);
    }

    /// The oldest change that was left, if the turn is free.
    pub fn take_left(&self) -> Option<(ChangeGuard<'_, T>, T)> {
        let mut state = self.0.lock();
        if state.holder.is_some() {
            return None;
        }
        let change = state.left.pop_front()?;
        state.holder = Some(this_thread());
        Some((ChangeGuard(self), change))
    }
}

impl<T> Drop for ChangeGuard<'_, T> {
    fn drop(&mut self) {
        self.0.0.lock().holder = None;
    }
}

impl<T> Default for State<T> {
    fn default() -> Self {
        Self { holder: None, left: VecDeque::new() }
    }
}

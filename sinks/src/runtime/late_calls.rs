//! What becomes of a call that the program makes while the process ends: it sees to its own records.

use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::sync::Weak;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use super::context::{self, Callback};
use super::drains::{Drain, Occasion};
use super::passed_on::{self, Serial};
use super::worker::{self, GaveUp};
use super::{ending, lifecycle, trouble};
use crate::os;

// They have no destructors, because `exit` runs those before its handlers.
thread_local! {
    /// All that comes of the record that this thread is logging is passed on after this.
    static BEFORE_RECORD: Cell<Serial> = const { Cell::new(Serial::START) };
    /// One job does it all, however many records the call leads to.
    static OWED: RefCell<ManuallyDrop<Option<Owed>>> = const { RefCell::new(ManuallyDrop::new(None)) };
}

/// What a call has to drain before it returns.
struct Owed {
    /// Those that it gave a record.
    takers: Vec<Weak<dyn Drain>>,
    /// And what sinks have passed on after this.
    after: Serial,
}

/// How long a late call waits for its own record. No sink is waiting for the thread that exits, and after a
/// signal no drain comes round again.
pub(crate) fn patience_for_own_record() -> Duration {
    if lifecycle::is_past_hook() || ending::is_dying() { Duration::MAX } else { ending::patience() }
}

/// To be called before a record is taken. The program's call waits while others are being followed.
#[inline(always)]
pub(crate) fn before_logging() {
    if ending::has_begun() {
        give_way();
    }
}

#[cold]
fn give_way() {
    if !worker::is_worker() && context::place().is_program() {
        os::keeping_errno(|| {
            passed_on::wait_for_followers();
            BEFORE_RECORD.set(Serial::latest());
        });
    }
}

/// Sees to a record that `taker` has taken while the process is ending: a call returns once it is written.
#[cold]
pub(crate) fn logged(taker: Weak<dyn Drain>) {
    if is_passing_on() {
        return passed_on::note(taker);
    }
    lifecycle::drain_again_after_this_exit_handler();
    owe(Some(taker), BEFORE_RECORD.get());
}

/// Whether the calling thread works for a drain. With no threads to be had, the one that drains runs the sinks.
fn is_passing_on() -> bool {
    worker::is_worker() || context::place().is_in(Callback::Drain)
}

/// Lasts for a flush, a close or the like, and then sees to what sinks have logged in it.
#[derive(Debug)]
pub(crate) struct ControlCall(Serial);

impl ControlCall {
    pub fn begin() -> Self {
        Self(if ending::has_begun() { Serial::latest() } else { Serial::START })
    }
}

impl Drop for ControlCall {
    fn drop(&mut self) {
        if !ending::is_drained() || is_passing_on() || !passed_on::is_any_unflushed(self.0) {
            return;
        }
        lifecycle::drain_again_after_this_exit_handler();
        // If so, that drain does it, when the handler holds no lock that a sink may need.
        if ending::is_drained() {
            owe(None, self.0);
        }
    }
}

fn owe(taker: Option<Weak<dyn Drain>>, after: Serial) {
    let is_new = OWED.with_borrow_mut(|owed| {
        let is_new = owed.is_none();
        let owed = owed.get_or_insert(Owed { takers: Vec::new(), after });
        owed.after = owed.after.min(after);
        if let Some(taker) = taker
            && !owed.takers.iter().any(|known| known.ptr_eq(&taker))
        {
            owed.takers.push(taker);
        }
        is_new
    });
    if is_new {
        context::defer(drain_what_is_owed);
    }
}

/// For a thread whose jobs are not to be run.
pub(super) fn forget() {
    OWED.with_borrow_mut(|owed| *owed = ManuallyDrop::new(None));
}

fn drain_what_is_owed() {
    let Some(Owed { takers, after }) = OWED.with_borrow_mut(|owed| owed.take()) else { return };
    for taker in takers {
        drain(|occasion| passed_on::visit(&taker, occasion));
    }
    // A later exit handler may end the process itself.
    if ending::has_last_drain_begun() || lifecycle::is_past_hook() {
        drain(|occasion| passed_on::follow(occasion, after));
    } else if ending::is_dying() {
        // Or the call would fill a later queue, which the signal's drain has little time to empty.
        drain(|occasion| passed_on::follow_briefly(occasion, after));
    }
}

fn drain(drain: impl FnOnce(Occasion) -> Result<(), GaveUp>) {
    static IS_TOLD: AtomicBool = AtomicBool::new(false);
    let occasion = match (ending::has_last_drain_begun(), lifecycle::is_past_hook()) {
        (false, _) => Occasion::Straggler,
        (true, false) => Occasion::LastStraggler,
        (true, true) => Occasion::Exit,
    };
    // The process may end before a handler has had it.
    if drain(occasion).is_err() && occasion == Occasion::LastStraggler && !IS_TOLD.swap(true, SeqCst) {
        trouble::print("another thread has logged during the last flush at exit; that may be lost");
    }
}

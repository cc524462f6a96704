//! The one outlet for rlog's own errors: stderr, or the program's handler.
//!
//! An error that the program's own call finds goes to the handler in that call. Any other goes into a
//! mailbox, which the thread `rlog-errors` empties. So no writer ever waits for the handler.

use std::collections::VecDeque;
use std::fmt::Display;
use std::io;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use super::fork::PerProcess;
use super::reentry::{self, Activity};
use super::shutdown::{self, BRIEF_WAIT};
use super::{Lock, progress, unpoisoned};
use crate::characters::is_unsafe;
use crate::guard::UserCode;
use crate::{error::Error, os};

/// Within this time an error is reported once, and at most [`BURST`] different ones are.
const WINDOW: Duration = Duration::from_secs(10);
const BURST: usize = 10;
/// With more errors than this waiting for the handler, they go to stderr.
const MAILBOX_SIZE: usize = 100;

static HANDLER: Lock<Option<Arc<Handler>>> = Lock::new();

type Callback = Box<dyn Fn(&Error) + Send + Sync>;

struct Handler {
    callback: UserCode<Callback>,
    /// The condition is signalled when the mailbox is empty and its thread has ended.
    mailbox: PerProcess<(Mutex<Mailbox>, Condvar)>,
}

#[derive(Default)]
struct Mailbox {
    /// While the thread runs, the first is the one that the handler has.
    errors: VecDeque<Error>,
    is_running: bool,
    /// A wait for the handler has run out, and it has not returned since.
    is_given_up: bool,
}

/// Sends rlog's own errors to `handler` in place of stderr: bad settings, failed writes, lost records.
///
/// The handler may log or call rlog in any other way. An error that the program's own call finds is
/// handled in that call, and any other on a thread of its own. One that lasts is reported every ten
/// seconds at most.
///
/// `flush`, `close` and the exit wait up to 2 seconds for the handler. If it takes longer, the errors go to
/// stderr until it returns.
pub fn set_error_handler(handler: impl Fn(&Error) + Send + Sync + 'static) {
    let handler = Handler { callback: UserCode::new(Box::new(handler)), mailbox: PerProcess::new() };
    let previous = HANDLER.lock().replace(Arc::new(handler));
    drop(previous);
}

/// Reports an error that may recur, unless it was reported a moment ago.
pub(crate) fn report(error: Error) {
    static RECENT: Lock<Vec<(Error, Instant)>> = Lock::new();
    let mut recent = RECENT.lock();
    recent.retain(|(_, at)| at.elapsed() < WINDOW);
    if recent.len() < BURST && recent.iter().all(|(reported, _)| *reported != error) {
        recent.push((error.clone(), Instant::now()));
        drop(recent);
        report_always(error);
    }
}

/// Reports a lasting state of affairs, once in the life of the process.
pub(crate) fn report_once(error: Error) {
    static REPORTED: Lock<Vec<Error>> = Lock::new();
    let mut reported = REPORTED.lock();
    if !reported.contains(&error) {
        reported.push(error.clone());
        report_always(error);
    }
}

/// Reports an error with no rate limit. The caller sees to it that the error is not repeated.
pub fn report_always(error: Error) {
    let handler = HANDLER.lock().clone();
    let Some(handler) = handler.filter(|_| !reentry::position().is_in(Activity::ErrorHandler)) else {
        return print(error);
    };
    // Others wait for this thread, or the exit does, or it has given up a wait in order to go on.
    let must_go_on =
        progress::is_worker() || shutdown::has_begun() || error.kind() == io::ErrorKind::TimedOut;
    if !(must_go_on && handler.post(&error)) {
        reentry::defer(move || handler.call(&error));
    }
}

/// Writes an error to stderr, whatever handler is set.
pub(crate) fn print(error: impl Display) {
    let text: String = error.to_string().chars().map(|c| if is_unsafe(c) { ' ' } else { c }).collect();
    os::try_write_stderr(format!("rlog: {text}\n").as_bytes());
}

/// Waits a short while for the handler to empty its mailbox. What is left then goes to stderr.
pub(super) fn wait_for_handler() {
    let handler = HANDLER.lock().clone();
    let Some((mailbox, emptied)) = handler.as_ref().and_then(|handler| handler.mailbox.get()) else { return };
    let mailbox = unpoisoned(mailbox.lock());
    let is_worth_it = |mailbox: &mut Mailbox| mailbox.is_running && !mailbox.is_given_up;
    let (mut mailbox, _) = unpoisoned(emptied.wait_timeout_while(mailbox, BRIEF_WAIT, is_worth_it));
    mailbox.is_given_up = mailbox.is_running;
    mailbox.divert();
}

/// To be called by the thread that is ending the process. A handler that has called `exit` is not called again.
pub(super) fn note_exit() {
    if reentry::position().is_in(Activity::ErrorHandler)
        && let Some(handler) = HANDLER.lock().take()
    {
        let mut mailbox = handler.mailbox();
        mailbox.errors.pop_front();
        mailbox.divert();
    }
}

impl Mailbox {
    /// Gives the errors to stderr.
    fn divert(&mut self) {
        self.errors.drain(..).for_each(print);
    }
}

impl Handler {
    fn call(&self, error: &Error) {
        if reentry::unless_within(Activity::ErrorHandler, || self.callback.call(|run| run(error))).is_none() {
            print(error);
        }
    }

    fn mailbox(&self) -> MutexGuard<'_, Mailbox> {
        unpoisoned(self.mailbox.get_or_make(|_| Default::default()).0.lock())
    }

    /// Returns whether the error is dealt with. It is not if no thread can be had.
    fn post(self: &Arc<Self>, error: &Error) -> bool {
        let (mut mailbox, this) = (self.mailbox(), self.clone());
        if !mailbox.is_running && os::spawn("rlog-errors", move || this.empty_mailbox()).is_err() {
            return false;
        }
        mailbox.is_running = true;
        mailbox.errors.push_back(error.clone());
        if mailbox.is_given_up || mailbox.errors.len() > MAILBOX_SIZE {
            mailbox.divert();
        }
        true
    }

    fn empty_mailbox(&self) {
        let mut mailbox = self.mailbox();
        while let Some(error) = mailbox.errors.front().cloned() {
            drop(mailbox);
            self.call(&error);
            mailbox = self.mailbox();
            mailbox.is_given_up = false;
            // It is gone if the errors were diverted meanwhile.
            if mailbox.errors.front() == Some(&error) {
                mailbox.errors.pop_front();
            }
        }
        (mailbox.is_running, mailbox.is_given_up) = (false, false);
        if let Some((_, emptied)) = self.mailbox.get() {
            emptied.notify_all();
        }
    }
}

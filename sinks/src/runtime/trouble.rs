//! The one outlet for rlog's own troubles.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::context::{self, Callback};
use super::worker::{self, Limit};
use super::{Lock, Task, UserCode, lifecycle, strays};
use crate::{error::Error, format::escape::is_unsafe, os};

/// Within this time a trouble is told once, and at most [`BURST`] different ones are.
const WINDOW: Duration = Duration::from_secs(10);
const BURST: usize = 10;
const POLL: Duration = Duration::from_millis(1);

type Handler = Arc<UserCode<Box<dyn Fn(&Error) + Send + Sync>>>;

static HANDLER: Lock<Option<Handler>> = Lock::new();
/// The handler has called `exit`. Called again, it would do so again, and that never returns.
static HAS_EXITED: AtomicBool = AtomicBool::new(false);
/// Some thread has called `exit`.
static IS_EXITING: AtomicBool = AtomicBool::new(false);
/// The handler has not returned from a trouble that came during the exit.
static IS_STUCK: AtomicBool = AtomicBool::new(false);
static RECENT: Lock<Vec<(Error, Instant)>> = Lock::new();

/// Sends rlog's own troubles to `handler` in place of stderr: bad settings, failed writes, lost records.
///
/// The handler may run on any thread, and may log or call rlog in any other way. A trouble that
/// lasts is told every ten seconds at most.
pub fn set_error_handler(handler: impl Fn(&Error) + Send + Sync + 'static) {
    let previous = HANDLER.lock().replace(Arc::new(UserCode::new(Box::new(handler))));
    drop(previous);
}

fn is_news(error: &Error) -> bool {
    let mut recent = RECENT.lock();
    recent.retain(|(_, at)| at.elapsed() < WINDOW);
    let is_news = recent.len() < BURST && recent.iter().all(|(told, _)| told != error);
    if is_news {
        recent.push((error.clone(), Instant::now()));
    }
    is_news
}

/// Tells of a trouble that may recur, unless it was told a moment ago.
pub(crate) fn report(error: Error) {
    if is_news(&error) {
        tell(error);
    }
}

/// The same for a sink that will not return while the trouble lasts, so a helper calls the handler.
pub(crate) fn report_from_sink(error: Error) {
    if !is_news(&error) {
        return;
    }
    if HANDLER.lock().is_some() { drop(Task::spawn(move || handle(&error))) } else { print(error) }
}

/// Tells of a trouble with no rate limit: the caller sees to it that it is not repeated.
pub fn tell(error: Error) {
    let place = context::place();
    // A sink that is ending the process never returns, so nothing that is put off would be done.
    let never_leaves = place.is_inside() && place.is_in(Callback::ExitHook);
    if HANDLER.lock().is_none() || place.is_in(Callback::ErrorHandler) || never_leaves {
        print(error);
    } else if place.is_in(Callback::ExitHook) && !os::are_threads_gone() {
        handle_at_exit(error);
    } else {
        context::defer(move || {
            if IS_EXITING.load(SeqCst) && worker::is_worker() {
                handle_at_exit(error)
            } else {
                handle(&error)
            }
        });
    }
}

/// On a helper. A handler that called `exit` on the exiting thread would abort the process, and on a writer
/// it would never return to its queue. If it does not return in time, stderr has this trouble and the later ones.
fn handle_at_exit(error: Error) {
    let (deadline, for_handler) = (lifecycle::brief_deadline(), error.clone());
    let call = Task::spawn(move || handle(&for_handler));
    // A writer gives its queue away in `wait`, and the drain goes on without the handler. So that is only
    // for a handler that waits for rlog.
    let has_time = || Instant::now() < deadline;
    while call.result_within(POLL).is_none() && call.worker.awaited().is_none() && has_time() {
        worker::step();
    }
    let limit = Limit { stall: Duration::MAX, ..Limit::until(deadline) };
    if !(call.is_done() || (has_time() && call.wait(limit).is_ok())) {
        IS_STUCK.store(true, SeqCst);
        strays::adopt(call);
        print(error);
    }
}

/// To be called by the thread that is ending the process.
pub(super) fn note_exit() {
    IS_EXITING.store(true, SeqCst);
    HAS_EXITED.fetch_or(context::place().is_in(Callback::ErrorHandler), SeqCst);
}

/// Whether the handler is ending the process.
pub(super) fn has_exited() -> bool {
    HAS_EXITED.load(SeqCst)
}

fn handle(error: &Error) {
    let handler = HANDLER.lock().clone().filter(|_| !has_exited() && !IS_STUCK.load(SeqCst));
    let mark = |is_in| worker::with_current(|current| current.set_in_handler(is_in));
    let call = |handler: Handler| {
        context::call_back(Callback::ErrorHandler, || {
            mark(true);
            let outcome = handler.call(|run| run(error));
            mark(false);
            outcome
        })
    };
    if handler.and_then(call).is_none() {
        print(error);
    }
}

/// Writes a trouble to stderr, whatever handler is set.
pub(crate) fn print(trouble: impl Display) {
    let text: String = trouble.to_string().chars().map(|c| if is_unsafe(c) { ' ' } else { c }).collect();
    os::try_write_stderr(format!("rlog: {text}\n").as_bytes());
}

//! The one outlet for rlog's own troubles.

use std::fmt::Display;
use std::time::{Duration, Instant};

use super::context::{self, Callback};
use super::{Lock, Task, handler};
use crate::{error::Error, format::escape::is_unsafe, os};

/// Within this time a trouble is told once, and at most [`BURST`] different ones are.
const WINDOW: Duration = Duration::from_secs(10);
const BURST: usize = 10;

static RECENT: Lock<Vec<(Error, Instant)>> = Lock::new();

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
    if handler::is_set() { drop(Task::spawn(move || handler::call(error))) } else { print(error) }
}

/// Tells of a lasting state of affairs, once in the life of the process.
pub(crate) fn tell_once(error: Error) {
    static TOLD: Lock<Vec<Error>> = Lock::new();
    let mut told = TOLD.lock();
    if !told.contains(&error) {
        told.push(error.clone());
        tell(error);
    }
}

/// Tells of a trouble with no rate limit: the caller sees to it that it is not repeated.
pub fn tell(error: Error) {
    if !handler::is_set() || context::place().is_in(Callback::ErrorHandler) || context::is_stranded() {
        print(error);
    } else {
        context::defer(move || handler::call(error));
    }
}

/// Writes a trouble to stderr, whatever handler is set.
pub(crate) fn print(trouble: impl Display) {
    let text: String = trouble.to_string().chars().map(|c| if is_unsafe(c) { ' ' } else { c }).collect();
    os::try_write_stderr(format!("rlog: {text}\n").as_bytes());
}

//! The one outlet for rlog's own troubles.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Lock, guarded};
use crate::{error::Error, os};

/// Within this time a trouble is told once, and at most [`BURST`] different ones are.
const WINDOW: Duration = Duration::from_secs(10);
const BURST: usize = 10;

type Handler = Arc<dyn Fn(&Error) + Send + Sync>;

static HANDLER: Lock<Option<Handler>> = Lock::new(None);
static RECENT: Lock<Vec<(Error, Instant)>> = Lock::new(Vec::new());

thread_local! {
    static IN_HANDLER: Cell<bool> = const { Cell::new(false) };
    static HELD: RefCell<Option<Vec<Error>>> = const { RefCell::new(None) };
}

/// Sends rlog's own troubles to `handler` in place of stderr: bad settings, failed writes, lost records.
///
/// The handler may run on any thread, and may log. A trouble that lasts is told every ten seconds at most.
pub fn set_error_handler(handler: impl Fn(&Error) + Send + Sync + 'static) {
    let previous = HANDLER.lock().replace(Arc::new(handler));
    drop(previous);
}

/// Tells of a trouble that may recur, unless it was told a moment ago.
pub fn report(error: Error) {
    let mut recent = RECENT.lock();
    recent.retain(|(_, at)| at.elapsed() < WINDOW);
    if recent.len() < BURST && recent.iter().all(|(told, _)| *told != error) {
        recent.push((error.clone(), Instant::now()));
        drop(recent);
        tell(error);
    }
}

/// Tells of a trouble with no rate limit: the caller sees to it that it is not repeated.
pub fn tell(error: Error) {
    let held = HELD.try_with(|held| held.borrow_mut().as_mut().map(|held| held.push(error.clone())));
    if let Ok(Some(())) = held {
        return;
    }
    let handler = HANDLER.lock().clone();
    match handler.filter(|_| !IN_HANDLER.get()) {
        Some(handler) => {
            IN_HANDLER.set(true);
            let _ = guarded(|| {
                handler(&error);
                Ok(())
            });
            IN_HANDLER.set(false);
        }
        None => {
            let text: String =
                error.to_string().chars().map(|c| if c.is_control() { ' ' } else { c }).collect();
            os::try_write_stderr(format!("rlog: {text}\n").as_bytes());
        }
    }
}

/// Runs `work`, which takes locks that the handler might need, and tells its troubles afterwards.
pub fn postponing<T>(work: impl FnOnce() -> T) -> T {
    /// Tells them even if `work` panics, or this thread would hold its troubles back for ever.
    struct Release(Option<Vec<Error>>);
    impl Drop for Release {
        fn drop(&mut self) {
            HELD.with(|held| held.replace(self.0.take())).into_iter().flatten().for_each(tell);
        }
    }
    let _release = HELD.try_with(|held| Release(held.replace(Some(Vec::new()))));
    work()
}

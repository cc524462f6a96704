//! A thread that calls a function at an interval.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{RecvTimeoutError, Sender, bounded};

use super::fork::PerProcess;
use super::{Lock, errors};
use crate::guard::guarded;
use crate::{error::Error, os};

const SHORTEST_INTERVAL: Duration = Duration::from_millis(5);

/// The thread ends when this is dropped.
pub(crate) struct Ticker {
    pub interval: Duration,
    tick: Arc<dyn Fn() + Send + Sync>,
    /// Nothing is sent: the thread only notices that the sender has gone.
    running: PerProcess<Sender<()>>,
}

impl Ticker {
    pub fn new(interval: Duration, tick: impl Fn() + Send + Sync + 'static) -> Self {
        Self { interval, tick: Arc::new(tick), running: PerProcess::new() }
    }

    /// Starts the thread of the ticker in `slot`, unless this process has it already.
    pub fn start(slot: &Lock<Option<Self>>) {
        let Some(ticker) = &*slot.lock() else { return };
        ticker.running.get_or_make(|_| {
            let (running, stopped) = bounded(0);
            let (interval, tick) = (ticker.interval.max(SHORTEST_INTERVAL), ticker.tick.clone());
            let run = move || {
                while stopped.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                    let _ = guarded(&*tick);
                }
            };
            if let Err(cause) = os::spawn("rlog-conf", run) {
                errors::report(Error::io("cannot start the thread that checks the conf file", &cause));
            }
            running
        });
    }
}

impl fmt::Debug for Ticker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ticker").field("interval", &self.interval).finish_non_exhaustive()
    }
}

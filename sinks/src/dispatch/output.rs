//! One of a logger's destinations.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use arc_swap::ArcSwap;

use super::{Child, Monitor};
use crate::error::{Error, Loss};
use crate::queue::spool::{Journal, Journaled};
use crate::queue::{BufferedSink, BufferedSinkBuilder};
use crate::runtime::trouble;
use crate::{level::Level, record::Record, sink::LogSink};

/// What an output is to its logger.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Its failures are the logger's.
    Main,
    /// A console or collector beside a file. Its losses are counted and reported, but do not fail
    /// `flush` or `close`: the file has the records.
    Side,
}

/// A sink that a dispatcher can run. Clones are the same output.
#[derive(Clone, Debug)]
pub struct Output {
    pub(super) monitor: Arc<Monitor>,
    queued: Option<(Arc<BufferedSink>, Arc<Switch>)>,
}

impl Output {
    /// Any sink.
    pub fn new(sink: impl LogSink + 'static) -> Self {
        Self { monitor: Arc::new(Monitor::new(sink)), queued: None }
    }

    /// One of rlog's destinations, behind a queue that lasts when the destination is [replaced](Self::switch).
    pub fn queued(queue: BufferedSinkBuilder, destination: Box<dyn LogSink>) -> Self {
        let switch = Arc::new(Switch(ArcSwap::from_pointee(Child::new(destination))));
        let queue = Arc::new(queue.build(switch.clone()));
        Self { monitor: Arc::new(Monitor::new(queue.clone())), queued: Some((queue, switch)) }
    }

    /// Puts a marker in the queue: the records after it go to `destination`, which wants the same levels.
    pub fn switch(&self, destination: Box<dyn LogSink>) {
        let Some((queue, switch)) = &self.queued else { return };
        let (switch, new) = (switch.clone(), Arc::new(Child::new(destination)));
        queue.at_marker(Box::new(move |monitor| {
            if let Err(cause) = switch.0.swap(new).close() {
                monitor.fail(0, cause);
            }
        }));
    }

    /// Waits until the queue, if there is one, has passed its markers.
    pub fn catch_up(&self) {
        if let Some(Err(gave_up)) = self.queued.as_ref().map(|(queue, _)| queue.catch_up()) {
            trouble::report(Error::from(gave_up));
        }
    }

    /// Writes one of rlog's own lines, at AUDIT.
    #[track_caller]
    pub fn note(&self, text: &str) {
        let place = std::panic::Location::caller();
        // A failure has been reported, and is kept for the next flush.
        let _ = self
            .monitor
            .log(&Record::notice(Level::Audit, text).with_location(place.file(), place.line()).off_console());
    }
}

impl PartialEq for Output {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.monitor, &other.monitor)
    }
}

/// The destination that a lasting queue's writer has now.
#[derive(Debug)]
struct Switch(ArcSwap<Child>);

impl LogSink for Switch {
    forward!(|self| self.0.load() => log, log_batch, is_enabled, flush, end_batch, close, reopen);
    plain_destination!();

    fn journaled(&self) -> Option<&dyn Journaled> {
        Some(self)
    }
}

impl Journaled for Switch {
    fn anchor(&self) -> Option<PathBuf> {
        self.0.load().journaled()?.anchor()
    }

    fn append(&self, records: &[Record<'_>], journal: &mut Journal) -> Result<(), Loss> {
        let destination = self.0.load();
        let unfit = || Loss::new(records.len(), io::ErrorKind::Unsupported);
        destination.journaled().ok_or_else(unfit)?.append(records, journal)
    }
}

//! The sinks that callers see at one moment.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use rlog_sinks::internal::{LevelSet, Monitor, fork_epoch, progress};
use rlog_sinks::{Level, LogSink, Record};

const POLL: Duration = Duration::from_micros(100);
/// The longest that a change of destinations holds callers up.
const LONGEST_HOLD: Duration = Duration::from_secs(1);
/// A caller that has not left the sinks after this long is probably waiting for room in a queue.
const BRIEF_CALL: Duration = Duration::from_millis(50);

/// One sink of a logger.
#[derive(Clone, Debug)]
pub struct Destination {
    pub sink: Arc<Monitor>,
    pub role: Role,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The file that the settings name.
    File,
    /// A console or collector beside that file. Its losses are counted and reported, but do not fail
    /// `flush` or `close`: the file has the records.
    Side,
    /// Any sink where there is no such file.
    Main,
}

impl Destination {
    pub fn is_side(&self) -> bool {
        self.role == Role::Side
    }
}

/// Calls `action` on each destination, and returns the first error that counts.
pub fn each<'a>(
    destinations: impl IntoIterator<Item = &'a Destination>,
    action: fn(&Monitor) -> io::Result<()>,
) -> io::Result<()> {
    let mut first = Ok(());
    for destination in destinations {
        first = first.and(
            action(&destination.sink)
                .or_else(|error| if destination.is_side() { Ok(()) } else { Err(error) }),
        );
    }
    first
}

#[derive(Debug)]
pub struct Outputs {
    pub destinations: Vec<Destination>,
    /// The levels that some sink wants, if that never changes.
    pub fixed_levels: Option<LevelSet>,
    /// Callers wait while the sinks before these drain, which keeps the order in a file that both write.
    held: AtomicBool,
    epoch: u32,
}

impl Outputs {
    pub fn new(destinations: Vec<Destination>) -> Arc<Self> {
        let mut outputs =
            Self { destinations, fixed_levels: None, held: AtomicBool::new(false), epoch: fork_epoch() };
        if outputs.destinations.iter().all(|destination| destination.sink.has_fixed_levels()) {
            outputs.fixed_levels = Some(LevelSet::of(|level| outputs.wants(level)));
        }
        Arc::new(outputs)
    }

    pub fn wants(&self, level: Level) -> bool {
        self.destinations.iter().any(|destination| destination.sink.is_enabled(level))
    }

    #[inline(always)]
    pub fn log(&self, record: &Record<'_>) {
        if self.held.load(Ordering::Acquire) {
            self.wait_for_release();
        }
        for destination in &self.destinations {
            // The monitor has counted and reported a failure, and keeps it for the next flush.
            let _ = destination.sink.log(record);
        }
    }

    pub fn hold(&self, held: bool) {
        self.held.store(held, Ordering::Release);
    }

    #[cold]
    fn wait_for_release(&self) {
        let start = Instant::now();
        // A writer may be the one that is being waited for.
        while self.held.load(Ordering::Acquire) && !progress::is_writer() {
            sleep(POLL);
            if start.elapsed() >= LONGEST_HOLD {
                self.hold(false);
            }
        }
    }

    pub fn main_destinations(&self) -> impl Iterator<Item = &Destination> {
        self.destinations.iter().filter(|destination| !destination.is_side())
    }

    /// Waits until the calls that began before these outputs were replaced have left them.
    pub fn wait_for_callers(self: &Arc<Self>) -> io::Result<()> {
        // In a forked child, calls that the parent's threads were making never end.
        let limit = if self.epoch == fork_epoch() { progress::stall_timeout() / 2 } else { BRIEF_CALL };
        let mut start = Instant::now();
        let mut flushed = None;
        while Arc::strong_count(self) > 1 && start.elapsed() < limit {
            if flushed.is_none() && start.elapsed() >= BRIEF_CALL {
                let outcome = flushed.insert(each(self.main_destinations(), Monitor::flush));
                if outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::TimedOut) {
                    break;
                }
                start = Instant::now();
            }
            sleep(POLL);
        }
        flushed.unwrap_or(Ok(()))
    }
}

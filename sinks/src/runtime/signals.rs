//! Drains the queues before a signal ends the process.
//!
//! A handler may neither lock nor allocate, so it only wakes a thread that does the draining.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64, Ordering::SeqCst};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use super::progress::{deadline_in, stall_timeout};
use super::shutdown::{self, BRIEF_WAIT};
use super::{Task, fork::PerProcess, hooks};
use crate::os::{self, Signal};

/// A request to stop holds the thread that it has interrupted until the drain has made no progress for this
/// long. That thread may have a lock which the drain needs, such as the allocator's.
const LONGEST_HOLD: Duration = Duration::from_millis(200);
const TOO_SLOW: &[u8] = b"rlog: a signal came, and the queues did not drain in time\n";

/// The program has called [`flush_on_signals`].
static IS_REQUESTED: AtomicBool = AtomicBool::new(false);
/// The default logger has a queue, and its settings allow the drain.
static IS_NEEDED: AtomicBool = AtomicBool::new(false);
static DRAINER: PerProcess<Option<Drainer>> = PerProcess::new();

/// What the handlers share with the draining thread.
#[derive(Debug, Default)]
struct Drainer {
    thread: OnceLock<Thread>,
    /// How many drains were asked for, and how many of those are over.
    asked: AtomicU64,
    done: AtomicU64,
    /// The signal by which the thread is to end the process; 0 for none.
    stop: AtomicI32,
    /// Set whenever the drain for that signal makes progress.
    heartbeat: AtomicBool,
}

/// Has the queues and sinks flushed before SIGTERM, SIGINT, SIGHUP, SIGQUIT, SIGABRT, SIGSEGV or SIGBUS ends the
/// process, or on Windows Ctrl-C does, for at most the stall timeout.
///
/// rlog does that by itself once the default logger has a queue. Call this if only other loggers have one.
/// The program's own handling of a signal wins, whether it is set up before or after.
pub fn flush_on_signals() {
    IS_REQUESTED.store(true, SeqCst);
    install();
}

/// Tells whether the default logger needs the drain.
pub(crate) fn set_needed(is_needed: bool) {
    IS_NEEDED.store(is_needed, SeqCst);
    if is_needed {
        install();
    }
}

fn is_on() -> bool {
    cfg!(any(unix, windows)) && (IS_REQUESTED.load(SeqCst) || IS_NEEDED.load(SeqCst))
}

fn install() {
    static IS_INSTALLED: AtomicBool = AtomicBool::new(false);
    hooks::install();
    revive();
    if !IS_INSTALLED.swap(true, SeqCst) {
        os::catch_fatal_signals(on_signal);
    }
}

/// Starts the draining thread if it is wanted and this process has none, as after a `fork`. Where no
/// thread can be had, callers write for themselves, and a signal has nothing to drain.
pub(crate) fn revive() {
    if is_on() {
        let serve = || DRAINER.get_or_make(|_| None).iter().for_each(Drainer::serve);
        DRAINER.get_or_make(|_| os::spawn("rlog-signals", serve).ok().map(|()| Drainer::default()));
    }
}

/// Runs in the signal handler.
fn on_signal(signal: Signal) -> bool {
    let Some(Some(drainer)) = DRAINER.get().filter(|_| is_on()) else { return false };
    match signal {
        Signal::Stop(number) => {
            shutdown::mark_dying();
            drainer.stop.store(number, SeqCst);
            drainer.ask(LONGEST_HOLD);
            return true;
        }
        Signal::Recovered => {
            shutdown::survive_crash();
            return true;
        }
        Signal::Crash => shutdown::mark_dying(),
        Signal::StackOverflow => shutdown::expect_crash(),
        Signal::Survivable => {}
    }
    if !drainer.ask(stall_timeout()) {
        os::try_write_stderr(TOO_SLOW);
    }
    true
}

impl Drainer {
    /// Asks for a drain, and returns whether that was over before `timeout` had passed without a heartbeat.
    fn ask(&self, timeout: Duration) -> bool {
        let (ticket, mut since) = (self.asked.fetch_add(1, SeqCst) + 1, Instant::now());
        while self.done.load(SeqCst) < ticket && since.elapsed() < timeout {
            if let Some(thread) = self.thread.get() {
                thread.unpark();
            }
            thread::sleep(Duration::from_millis(1));
            if self.heartbeat.swap(false, SeqCst) {
                since = Instant::now();
            }
        }
        self.done.load(SeqCst) >= ticket
    }

    fn serve(&self) {
        let _ = self.thread.set(thread::current());
        loop {
            let asked = self.asked.load(SeqCst);
            match self.stop.load(SeqCst) {
                0 if asked == self.done.load(SeqCst) => thread::park(),
                0 if shutdown::is_dying() => shutdown::drain_at_end(),
                0 => {
                    // The process may well end all the same, so this outlasts the handler's wait, which reports a loss.
                    let time = stall_timeout().saturating_add(BRIEF_WAIT);
                    shutdown::drain_for_pause(deadline_in(time), time);
                }
                signal => self.drain_and_stop(signal),
            }
            self.done.store(asked, SeqCst);
        }
    }

    fn drain_and_stop(&self, signal: i32) -> ! {
        let (drain, deadline) = (Task::spawn(shutdown::drain_at_end), deadline_in(stall_timeout()));
        let mut seen = None;
        while drain.result_within(LONGEST_HOLD / 10).is_none() {
            if Instant::now() >= deadline {
                os::try_write_stderr(TOO_SLOW);
                break;
            }
            let progress = drain.worker.progress();
            self.heartbeat.fetch_or(seen.replace(progress) != Some(progress), SeqCst);
        }
        os::end_by_signal(signal)
    }
}

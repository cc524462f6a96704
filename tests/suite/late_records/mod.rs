//! Records that come once the process is exiting: each is written and flushed, or its loss is told.

#[cfg(unix)]
mod exit_handlers;
mod exiting_sinks;
mod other_threads;
mod passed_on;
mod passes;
#[cfg(unix)]
mod signals;

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock, mpsc};
use std::time::Duration;
use std::{fs, mem, process, thread};

use rlog::sinks::*;
use rlog::{Logger, Record, default_logger, info};

use crate::child::{case, read, wait_until};
use crate::evidence::*;

/// So long that a wait which only the stall timeout ends is a hang.
const NEVER: Duration = Duration::from_secs(1000);
const STILL_PASSING: &str =
    "rlog: sinks or other threads are still logging as the process ends; those records may be lost\n";

/// Behind a queue if the case says so.
fn logger_for(sink: impl LogSink + 'static) -> Logger {
    if case().contains("queued") { Logger::new(BufferedSink::new(sink)) } else { Logger::new(sink) }
}

/// Has `action` done in the drain at exit, before the loggers made earlier are drained and after the later ones.
fn in_the_drain(action: impl FnOnce() + Send + 'static) {
    mem::forget(Logger::new(once_in("flush", || {
        action();
        Ok(())
    })));
}

/// The sum of the counts in errors such as `2 records were lost` and `2 queued records are lost`.
fn told_as_lost(stderr: &str) -> u64 {
    let count = |line: &str| {
        let before = line.split_once(" records ")?.0.trim_end_matches(" queued");
        before.rsplit(' ').next()?.parse::<u64>().ok()
    };
    stderr.lines().filter_map(count).sum()
}

/// A sink that, in `method`, waits for a thread of its own to do `work`.
fn with_a_worker(method: &'static str, work: impl Fn() + Sync + Send + 'static) -> Hooked {
    in_each_method(move |entered| {
        if entered == method {
            thread::scope(|scope| drop(scope.spawn(&work)));
        }
        Ok(())
    })
}

/// Calls a closure when it is flushed, and not after each batch as well, as a sink does by default.
struct OnFlush<F>(F);

impl<F: Fn() + Send + Sync> LogSink for OnFlush<F> {
    fn log(&self, _: &Record<'_>) -> io::Result<()> {
        Ok(())
    }
    fn end_batch(&self) -> io::Result<()> {
        Ok(())
    }
    fn flush(&self) -> io::Result<()> {
        self.0();
        Ok(())
    }
}

/// Takes `time` for each call of `method`, and prints its name.
fn slow_in(method: &'static str, time: Duration) -> Hooked {
    in_each_method(move |entered| {
        if entered == method {
            println!("{method}");
            thread::sleep(time);
        }
        Ok(())
    })
}

fn keep_logging(pause: Duration) {
    thread::spawn(move || {
        loop {
            info!("busy");
            thread::sleep(pause);
        }
    });
}

fn keep_starting_threads(pause: Duration, work: impl Fn() + Copy + Send + 'static) {
    thread::spawn(move || {
        loop {
            thread::spawn(work);
            thread::sleep(pause);
        }
    });
}

/// Logs `through` to a queue whose sink makes an `attempt` and puts it back, so many times, and then gives it to `end`.
fn put_back(times: u64, end: impl LogSink + 'static, attempt: impl Fn() + Send + Sync + 'static) {
    static QUEUE: OnceLock<BufferedSink> = OnceLock::new();
    let attempts = AtomicU64::new(0);
    let retrying = FnSink::new(move |record| {
        attempt();
        if attempts.fetch_add(1, SeqCst) < times { QUEUE.wait().log(record) } else { end.log(record) }
    });
    say(QUEUE.get_or_init(|| BufferedSink::new(retrying)), "through");
}

#[cfg(unix)]
fn terminate() {
    rlog::flush_on_signals();
    unsafe { libc::raise(libc::SIGTERM) };
}

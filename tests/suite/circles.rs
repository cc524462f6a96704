//! A sink or the handler asks for a flush or a close that would wait, through others, for itself.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock, mpsc};
use std::thread;
use std::time::Duration;

use rlog::sinks::*;
use rlog::{Level, Logger, Record, default_logger, info, log_enabled};

use crate::child::{case, wait_until};
use crate::evidence::*;

/// So long that a circle which only the stall timeout ends is a hang.
const NEVER: Duration = Duration::from_secs(1000);

/// Installs a default logger that runs `action` as it is retired, from the place that the case names.
fn retire_with(action: impl FnOnce() + Send + 'static) {
    let sink = if case() == "handler" {
        on_first_error(action);
        failing_in("close")
    } else {
        once_in(&case(), || {
            action();
            Ok(())
        })
    };
    rlog::set_default(Logger::new(sink));
}

const PLACES: [&str; 4] = ["close", "dropped", "drop", "handler"];

#[test]
fn an_old_sink_that_closes_the_default_closes_the_one_that_waits_for_it() {
    static CLOSED: AtomicBool = AtomicBool::new(false);
    let program = child!(|| {
        rlog::set_stall_timeout(NEVER);
        retire_with(|| {
            // By then the new queue's writer is waiting for this sink.
            thread::sleep(Duration::from_millis(100));
            let _ = rlog::close();
        });
        rlog::set_default(Logger::new(BufferedSink::new(once_in("close", || {
            CLOSED.store(true, SeqCst);
            Ok(())
        }))));
        wait_until("the close to take effect", || CLOSED.load(SeqCst));
    });
    for running in PLACES.map(|place| program.launch(place).start()) {
        running.succeed();
    }
}

#[test]
fn an_old_sink_that_closes_a_later_logger_does_not_cost_that_ones_callers_their_order() {
    static ENTERED: AtomicBool = AtomicBool::new(false);
    static CALLING: OnceLock<&str> = OnceLock::new();
    let program = child!(|| {
        rlog::set_stall_timeout(NEVER);
        let (memory, (go, gone)) = (MemorySink::new(), mpsc::channel::<Logger>());
        retire_with(move || {
            ENTERED.store(true, SeqCst);
            let _ = gone.recv().unwrap().close();
        });
        let second = FilterSink::levels(Level::Info.., paced(&memory, Duration::from_millis(150)));
        let third = Logger::new(memory.clone());
        thread::scope(|scope| {
            scope.spawn(|| rlog::set_default(Logger::new(second)));
            wait_until("the first sink to be retired", || ENTERED.load(SeqCst));
            info!("to the second");
            scope.spawn(|| rlog::set_default(third.clone()));
            wait_until("the third logger", || log_enabled!(Level::Debug));
            scope.spawn(|| info!(logger: third, "to the {}", CALLING.get_or_init(|| "third")));
            wait_until("the call", || CALLING.get().is_some());
            // By then that call is waiting for the first two.
            thread::sleep(Duration::from_millis(50));
            scope.spawn(|| rlog::set_default(Logger::new(FilterSink::levels(Level::Info.., NopSink))));
            wait_until("the fourth logger", || !log_enabled!(Level::Debug));
            go.send(third.clone()).unwrap();
        });
        assert_eq!(memory.messages(), ["to the second", "to the third"]);
    });
    for place in PLACES {
        program.launch(place).run();
    }
}

#[test]
fn a_handler_that_hears_of_an_old_sinks_failure_can_flush() {
    let program = child!(|| {
        rlog::set_stall_timeout(NEVER);
        let (memory, (sender, results)) = (MemorySink::new(), mpsc::channel());
        let seen = memory.clone();
        retire_with(move || {
            info!("from the handler");
            let outcome = rlog::flush().map_err(|error| error.kind());
            sender.send((outcome, seen.messages())).unwrap();
        });
        default_logger().set_sink(BufferedSink::new(memory));
        let (outcome, written) = results.recv().unwrap();
        assert_ne!(outcome, Err(io::ErrorKind::WouldBlock));
        assert_eq!(written, ["from the handler"]);
    });
    program.launch("handler").run();
}

#[test]
fn a_sink_in_a_change_may_drop_one_that_flushes_when_asked_for_its_count() {
    child!(|| {
        rlog::set_stall_timeout(NEVER);
        let memory = MemorySink::new();
        let new = memory.clone();
        rlog::set_default(Logger::new(once_in("log", || {
            default_logger().set_sink(new);
            drop(MultiSink::new().with(once_in("dropped", || Ok(rlog::flush()?))));
            Ok(())
        })));
        info!("first");
        info!("second");
        rlog::close().unwrap();
        assert_eq!(memory.messages(), ["second"]);
    })
    .run();
}

#[test]
fn a_circle_of_waits_through_a_change_times_out() {
    static FLUSHING: AtomicBool = AtomicBool::new(false);
    child!(|| {
        rlog::set_stall_timeout(Duration::from_millis(300));
        let (go, gone) = mpsc::channel();
        let queue = Arc::new(BufferedSink::new(once_in("log", || Ok(rlog::flush()?))));
        let awaited = queue.clone();
        let slow_to_flush = once_in("flush", move || {
            FLUSHING.store(true, SeqCst);
            gone.recv().map_err(io::Error::other)
        });
        let waits_for_the_queue = once_in("log", move || {
            default_logger().set_sink(NopSink);
            go.send(()).unwrap();
            awaited.flush()
        });
        rlog::set_default(Logger::new(MultiSink::new().with(slow_to_flush).with(waits_for_the_queue)));
        say(&*queue, "has its sink flush the default");
        wait_until("the flush", || FLUSHING.load(SeqCst));
        info!("has its sink change the default's, and wait");
        let _ = rlog::close();
    })
    .run();
}

/// Holds its lock through each method. At the end of its first batch it flushes the default logger.
#[derive(Default)]
struct Crossing {
    connection: Mutex<()>,
    memory: MemorySink,
    flushing: AtomicBool,
    flushed: OnceLock<Result<(), io::ErrorKind>>,
}

impl LogSink for Crossing {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        let _connection = self.connection.lock();
        self.memory.log(record)
    }

    fn end_batch(&self) -> io::Result<()> {
        let _connection = self.connection.lock();
        if !self.flushing.swap(true, SeqCst) {
            self.flushed.get_or_init(|| rlog::flush().map_err(|error| error.kind()));
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.end_batch()
    }
}

#[test]
fn a_sink_that_waits_with_its_lock_held_for_one_that_logs_to_it_loses_nothing() {
    let program = child!(|| {
        let by_panic = case() == "panic";
        rlog::set_stall_timeout(if by_panic { NEVER } else { Duration::from_millis(200) });
        let (crossing, (go, gone)) = (Arc::new(Crossing::default()), mpsc::channel::<Logger>());
        let seen = crossing.clone();
        rlog::set_default(Logger::new(BufferedSink::new(once_in("log", move || {
            let other = gone.recv().unwrap();
            wait_until("the other sink to flush", || seen.flushing.load(SeqCst));
            info!(logger: other, "across");
            Ok(())
        }))));
        let other = Logger::new(crossing.clone());
        go.send(other.clone()).unwrap();
        info!("has its sink log to the other");
        if by_panic {
            thread::spawn(|| panic!("survived")).join().unwrap_err();
        } else {
            other.flush().unwrap();
        }
        rlog::close().unwrap();
        // Only the program's own call makes the one sink wait for the other.
        let expected = if by_panic { Ok(()) } else { Err(io::ErrorKind::TimedOut) };
        assert_eq!(
            (crossing.flushed.get(), crossing.memory.messages()),
            (Some(&expected), vec!["across".into()])
        );
    });
    for case in ["panic", "flush"] {
        program.launch(case).run();
    }
}

//! Changes of sinks, settings and the default logger, made while threads log and flush.

use std::fs;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use rlog::sinks::*;
use rlog::{Config, Level, Logger, Stream, default_logger, info};

use crate::child::{case, read, wait_until};
#[cfg(unix)]
use crate::child::{fork, reap, rlogs_threads};
use crate::evidence::*;

fn file_logger(path: impl AsRef<std::path::Path>) -> Logger {
    let config = Config::new().file(path).stream(Stream::None).format(pattern("{message}"));
    Logger::builder().config(config).build().unwrap()
}

#[test]
fn flush_covers_all_before_it_and_the_file_keeps_its_order_across_any_change() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("app.log");
    let (log, changes, mut sent) = (file_logger(&path), AtomicU64::new(0), 0);
    thread::scope(|scope| {
        let changer = scope.spawn(|| {
            for n in 0..150 {
                // Some of these keep the queue, and the others need a new one.
                let edit = |config: Config| config.max_bytes(1_000_000_000 + n).crash_safe(n % 8 > 5);
                log.reconfigure(edit).unwrap();
                changes.fetch_add(1, SeqCst);
            }
        });
        let mut bytes = 0;
        while !changer.is_finished() {
            log_numbered(&log, 0, sent..sent + 1);
            bytes += format!("<0:{sent}>\n").len() as u64;
            sent += 1;
            if sent % 3 == 0 {
                log.flush().unwrap();
                assert_eq!(fs::metadata(&path).unwrap().len(), bytes, "after {changes:?} changes");
            }
        }
    });
    log.close().unwrap();
    assert_complete(&read(&path), 1, sent);
}

#[cfg(unix)]
#[test]
fn a_file_keeps_its_queue_and_writer_when_its_settings_change() {
    let program = child!(|| {
        let log = file_logger("app.log");
        let writers = || {
            let writers = rlogs_threads().into_iter().filter(|status| status.contains("rlog-writer"));
            writers
                .flat_map(|status| status.lines().find(|line| line.starts_with("Pid:")).map(String::from))
                .collect::<Vec<_>>()
        };
        wait_until("the writer", || writers().len() == 1);
        let before = writers();
        info!(logger: log, "a");
        log.reconfigure(|config| config.format(pattern("{message}!")).generations(9)).unwrap();
        info!(logger: log, "b");
        assert_eq!(writers(), before);
    });
    program.run();
    assert_eq!(program.read("app.log"), "a\nb!\n");
}

#[cfg(feature = "log")]
#[test]
fn no_record_vanishes_while_the_default_is_replaced() {
    child!(|| {
        let (written, stop) = (Arc::new(AtomicU64::new(0)), AtomicBool::new(false));
        let make = || {
            let written = written.clone();
            Logger::new(BufferedSink::new(FnSink::new(move |_| {
                written.fetch_add(1, SeqCst);
                Ok(())
            })))
        };
        rlog::set_default(make());
        rlog::install_log_bridge().unwrap();
        let flood = |call: fn()| (0..).take_while(|_| !stop.load(SeqCst)).map(|_| call()).count() as u64;
        let sent: u64 = thread::scope(|scope| {
            let calls: [fn(); 4] = [
                || log::info!("x"),
                || log::info!("y"),
                || info!("z"),
                || info!(logger: default_logger().child("c"), "c"),
            ];
            let floods: Vec<_> =
                calls.repeat(2).into_iter().map(|call| scope.spawn(move || flood(call))).collect();
            for _ in 0..250 {
                thread::sleep(Duration::from_millis(1));
                rlog::set_default(make());
            }
            stop.store(true, SeqCst);
            floods.into_iter().map(|flood| flood.join().unwrap()).sum()
        });
        rlog::close().unwrap();
        assert_eq!(written.load(SeqCst), sent);
    })
    .run();
}

#[test]
fn a_change_never_holds_up_the_callers_of_a_dropping_queue_and_keeps_their_order() {
    let program = child!(|| {
        static HURRY: AtomicBool = AtomicBool::new(false);
        let memory = MemorySink::new();
        let shared = memory.clone();
        let slow = FnSink::new(move |record| {
            if !HURRY.load(SeqCst) {
                thread::sleep(Duration::from_millis(20));
            }
            shared.log(record)
        });
        let dropping = || BufferedSink::builder().overflow(Overflow::Drop);
        // The new sink has other levels, which shows when it is in force.
        let successor =
            FilterSink::levels(Level::Info.., dropping().capacity_bytes(2048).build(memory.clone()));
        rlog::set_default(Logger::new(dropping().build(slow)));
        log_numbered(&default_logger(), 0, 0..10_000);
        thread::spawn(|| match case().as_str() {
            "set_sink" => default_logger().set_sink(successor),
            _ => rlog::set_default(Logger::new(successor)),
        });
        wait_until("the change", || !rlog::is_debug_enabled());
        // Far more than the new queue holds. A call that waited would end the hold, and the order with it.
        log_numbered(&default_logger(), 0, 10_000..11_000);
        HURRY.store(true, SeqCst);
        rlog::flush().unwrap();
        assert_complete(&memory.messages().join("\n"), 1, 11_000);
    });
    for case in ["set_sink", "set_default"] {
        program.launch(case).run();
    }
}

#[test]
fn a_replaced_loggers_closures_are_released_though_its_threads_live_on() {
    child!(|| {
        let token = Arc::new(());
        let (in_field, in_sink, in_format) = (token.clone(), token.clone(), token.clone());
        let format = rlog::Format::custom(move |_, _| Ok(_ = &in_format));
        let sink = FnSink::new(move |_| Ok(_ = &in_sink));
        let logger =
            Logger::builder().config(Config::new().format(format)).sink(BufferedSink::new(sink)).build();
        rlog::set_default(logger.unwrap().with_lazy_field("n", move || Arc::strong_count(&in_field)));
        info!("makes this thread remember the default");
        thread::spawn(|| rlog::set_default(Logger::new(NopSink))).join().unwrap();
        wait_until("the closures to be dropped", || Arc::strong_count(&token) == 1);
    })
    .run();
}

#[test]
fn loggers_in_any_number_share_a_call_site_each_with_its_own_level() {
    let (root, memory) = memory_logger();
    let loggers: Vec<_> = (0..50).map(|n| root.child(&format!("n{n}"))).collect();
    for step in [3, 7] {
        let rules: String = (0..50).step_by(step).map(|n| format!(",n{n}=DEBUG")).collect();
        root.set_level(&format!("INFO{rules}")).unwrap();
        for _ in 0..2 {
            for (n, logger) in loggers.iter().enumerate() {
                rlog::debug!(logger: logger, "{n}");
            }
            assert_eq!(memory.messages(), (0..50).step_by(step).map(|n| n.to_string()).collect::<Vec<_>>());
            memory.take();
        }
    }
}

#[test]
fn a_new_queue_does_not_wait_for_an_old_sink_that_is_stuck() {
    child!(|| {
        rlog::set_stall_timeout(Duration::from_secs(1000));
        rlog::set_default(Logger::new(BufferedSink::new(Valve::default())));
        info!("stuck");
        let memory = MemorySink::new();
        let successor = Logger::new(FilterSink::levels(Level::Info.., BufferedSink::new(memory.clone())));
        thread::spawn(|| rlog::set_default(successor));
        wait_until("the change", || !rlog::is_debug_enabled());
        info!("new");
        wait_until("the record", || memory.messages() == ["new"]);
        unsafe { libc::_exit(0) }
    })
    .run();
}

#[cfg(unix)]
#[test]
fn a_change_that_another_holds_up_or_makes_is_refused_and_a_child_is_free_of_both() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_millis(100));
        let (log, [from_edit, meanwhile]) = (Logger::new(NopSink), [MemorySink::new(), MemorySink::new()]);
        let first = MemorySink::new();
        log.set_sink(first.clone());
        log.reconfigure(|config| (log.set_sink(from_edit.clone()), config).1).unwrap();
        info!(logger: log, "one");
        let in_edit = std::sync::Barrier::new(2);
        thread::scope(|scope| {
            scope.spawn(|| log.reconfigure(|config| (in_edit.wait(), in_edit.wait(), config).2).unwrap());
            in_edit.wait();
            reap(fork(|| log.set_level("WARN").unwrap()));
            log.set_sink(meanwhile.clone());
            in_edit.wait();
        });
        info!(logger: log, "two");
        assert_eq!(first.messages(), ["one", "two"]);
        assert!(from_edit.messages().is_empty() && meanwhile.messages().is_empty());
    });
    assert_eq!(program.run().stderr.matches("rlog: a change is refused").count(), 2);
}

/// It hangs for good when it is flushed or closed.
struct NeverDone;

impl LogSink for NeverDone {
    fn log(&self, _: &rlog::Record<'_>) -> std::io::Result<()> {
        Ok(())
    }

    fn flush(&self) -> std::io::Result<()> {
        hang()
    }
}

#[test]
fn the_old_defaults_queues_are_accounted_for_even_if_the_helper_that_closes_them_is_stuck() {
    child!(|| {
        rlog::set_stall_timeout(Duration::from_millis(300));
        let stuck_queue = || BufferedSink::new(Valve::default());
        let old = Logger::new(MultiSink::new().with(NeverDone).with(stuck_queue()).with(stuck_queue()));
        rlog::set_default(old.clone());
        info!("in both queues");
        rlog::set_default(Logger::new(NopSink));
        assert!(rlog::flush().is_err());
        assert_eq!(old.stats().dropped, 2);
    })
    .run();
}

/// Its `close` waits for the valve, and it tells on which thread it was dropped.
struct Watched(Valve, mpsc::Sender<thread::ThreadId>);

impl LogSink for Watched {
    fn log(&self, _: &rlog::Record<'_>) -> std::io::Result<()> {
        Ok(())
    }

    fn close(&self) -> std::io::Result<()> {
        say(&self.0, "closing");
        Ok(())
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        let _ = self.1.send(thread::current().id());
    }
}

#[cfg(unix)]
#[test]
fn a_thread_that_gives_up_on_old_sinks_is_not_left_to_drop_them() {
    child!(|| {
        rlog::set_stall_timeout(Duration::from_millis(300));
        let (valve, (tell, dropped_on)) = (Valve::default(), mpsc::channel());
        let queue = BufferedSink::new(Watched(valve.clone(), tell));
        let log = Logger::new(MultiSink::new().with(Watched(valve.clone(), mpsc::channel().0)).with(queue));
        // While this thread tells that it gave up on the queue, all the others finish with it.
        rlog::set_error_handler(move |_| {
            valve.open();
            wait_until("rlog's threads to end", || rlogs_threads().is_empty());
        });
        log.set_sink(NopSink);
        assert_ne!(dropped_on.recv().unwrap(), thread::current().id());
    })
    .run();
}

/// It keeps its records until it is closed.
struct Hoarding(MemorySink, BufferedSink);

impl LogSink for Hoarding {
    fn log(&self, record: &rlog::Record<'_>) -> std::io::Result<()> {
        self.0.log(record)
    }

    fn close(&self) -> std::io::Result<()> {
        self.0.take().iter().try_for_each(|record| self.1.log(&record.as_record())).and(self.1.close())
    }

    fn wrapped_sink(&self) -> Option<&dyn LogSink> {
        Some(&self.1)
    }
}

#[test]
fn going_back_to_a_default_that_is_still_draining_costs_the_one_between_nothing() {
    child!(|| {
        // Two helpers that waited for each other would outlast the test's deadline.
        rlog::set_stall_timeout(Duration::from_secs(1000));
        let (valve, hoard, written) = (Valve::default(), MemorySink::new(), MemorySink::new());
        let first = Logger::new(BufferedSink::new(valve.clone()));
        let between = Logger::new(Hoarding(hoard.clone(), BufferedSink::new(written.clone())));
        rlog::set_default(first.clone());
        thread::scope(|scope| {
            info!("held up");
            scope.spawn(|| rlog::set_default(between.clone()));
            wait_until("the change", || (info!("kept"), !hoard.messages().is_empty()).1);
            scope.spawn(|| rlog::set_default(first.clone()));
            thread::sleep(Duration::from_millis(100));
            valve.open();
        });
        wait_until("the record", || written.messages() == ["kept"]);
    })
    .run();
}

#[test]
fn flush_close_and_the_next_default_wait_for_the_one_between_after_going_back() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_secs(1000));
        let (valve, memory) = (Valve::default(), MemorySink::new());
        // Each default has other levels than the one before, which shows when it is in force.
        let from_info = |sink| Logger::new(FilterSink::levels(Level::Info.., sink));
        let first = from_info(BufferedSink::new(valve.clone()));
        let between = Logger::new(paced(&memory, Duration::from_millis(10)));
        let replace = |logger: Logger, shows_debug| {
            thread::spawn(|| rlog::set_default(logger));
            wait_until("the change", || rlog::is_debug_enabled() == shows_debug);
        };
        rlog::set_default(first.clone());
        if case().ends_with("draining") {
            info!("held up");
        }
        replace(between, true);
        log_numbered(&default_logger(), 0, 0..50);
        replace(first, false);
        valve.open();
        if case().starts_with("next") {
            replace(Logger::new(paced(&memory, Duration::ZERO)), true);
            log_numbered(&default_logger(), 0, 50..51);
        }
        if case().starts_with("close") { rlog::close() } else { rlog::flush() }.unwrap();
        assert_complete(&memory.messages().join("\n"), 1, 50 + u64::from(case().starts_with("next")));
    });
    for call in ["flush", "close", "next"] {
        for first in ["closed", "draining"] {
            program.launch(&format!("{call}, {first}")).run();
        }
    }
}

#[test]
fn a_default_that_is_closing_enables_no_level_that_it_hid() {
    child!(|| {
        for _ in 0..200 {
            rlog::set_default(Logger::new(FilterSink::levels(Level::Info.., Valve::default())));
            let closing = thread::spawn(rlog::close);
            while !closing.is_finished() {
                assert!(!rlog::is_debug_enabled());
            }
        }
    })
    .run();
}

#[test]
fn a_thread_that_has_only_changed_a_level_is_not_told_again_of_a_failure() {
    let log = Logger::new(failing_in("log"));
    let turn = std::sync::Barrier::new(2);
    thread::scope(|scope| {
        let changer = scope.spawn(|| {
            log.set_level("INFO").unwrap();
            turn.wait();
            turn.wait();
            log.flush()
        });
        turn.wait();
        info!(logger: log, "refused");
        let heard = log.flush();
        turn.wait();
        assert_eq!((heard.is_err(), changer.join().unwrap()), (true, Ok(())));
    });
}

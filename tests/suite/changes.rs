//! Changes of sinks, settings and the default logger, made while threads log and flush.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

use rlog::sinks::*;
use rlog::{Config, Logger, Stream, default_logger, info};

use crate::child::{case, read, rlogs_threads, wait_until};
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
            let floods = calls.map(|call| scope.spawn(move || flood(call)));
            for _ in 0..100 {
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
        let (old, new) = (Valve::default(), Valve::default());
        let dropping = |valve: &Valve| BufferedSink::builder().overflow(Overflow::Drop).build(valve.clone());
        // The new sink differs only in its levels, which shows when it is in force.
        let successor = FilterSink::levels(rlog::Level::Info.., dropping(&new));
        new.open();
        rlog::set_stall_timeout(std::time::Duration::from_secs(1000));
        rlog::set_default(Logger::new(dropping(&old)));
        info!("old");
        let change = thread::spawn(|| match case().as_str() {
            "set_sink" => default_logger().set_sink(successor),
            _ => rlog::set_default(Logger::new(successor)),
        });
        wait_until("the change", || !rlog::is_debug_enabled());
        let sleeps = || {
            read("/proc/thread-self/status")
                .lines()
                .find(|line| line.starts_with("voluntary_ctxt"))
                .map(String::from)
        };
        // The first call looks the logger up, and may meet the changing thread at a lock.
        let calls = |numbers| log_numbered(&default_logger(), 0, numbers);
        wait_until("calls that never sleep", || {
            let before = sleeps();
            info!("new");
            sleeps() == before
        });
        calls(0..100);
        assert!(new.memory.records().is_empty() && !change.is_finished(), "the old records come first");
        old.open();
        rlog::flush().unwrap();
        assert_eq!(
            (old.memory.messages(), count(&new.memory.messages().join("\n"))),
            (vec!["old".into()], 100)
        );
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

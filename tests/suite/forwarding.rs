//! A logger as a sink of another.

use std::io;
use std::time::Duration;

use rlog::sinks::*;
use rlog::{Config, Level, Logger, default_logger, info};

use crate::child::case;
use crate::evidence::*;

#[test]
fn a_flush_covers_a_chain_of_loggers_and_a_close_leaves_a_shared_one_open() {
    for queued in [false, true] {
        let memory = MemorySink::new();
        let last = Logger::new(paced(&memory, Duration::from_millis(1)));
        let wrap = |inner| if queued { Logger::new(BufferedSink::new(inner)) } else { Logger::new(inner) };
        let first = wrap(wrap(wrap(last.clone())));
        log_numbered(&first, 0, 0..50);
        first.flush().unwrap();
        assert_complete(&memory.messages().join("\n"), 1, 50);
        log_numbered(&first, 0, 50..100);
        first.close().unwrap();
        assert_complete(&memory.messages().join("\n"), 1, 100);
        log_numbered(&last, 0, 100..101);
        last.close().unwrap();
        assert_complete(&memory.messages().join("\n"), 1, 101);
    }
}

#[test]
fn the_inner_logger_applies_its_own_rules_secrets_and_fields() {
    let memory = MemorySink::new();
    let inner =
        Logger::builder().config(Config::new().level(Level::Warn)).sink(memory.clone()).build().unwrap();
    let outer = Logger::new(inner.with_field("zone", "eu"));
    assert!(!outer.is_enabled(Level::Info));
    info!(logger: outer, "hidden");
    rlog::warn!(logger: outer, password = "hunter2"; "shown");
    inner.set_level("INFO").unwrap();
    info!(logger: outer, "now shown");
    assert_eq!(
        text_of(&memory, "{message} {fields}"),
        "shown zone=eu password=[redacted]\nnow shown zone=eu\n"
    );
}

#[test]
fn the_outer_logger_counts_the_inner_ones_losses_and_hears_once_of_its_failure() {
    let inner = Logger::new(BufferedSink::new(failing_in("log")));
    let outer = Logger::new(BufferedSink::new(inner.clone()));
    info!(logger: outer, "refused");
    assert_eq!(outer.flush().unwrap_err().to_string(), "refused");
    assert_eq!((outer.flush(), outer.stats().dropped, inner.stats().dropped), (Ok(()), 1, 1));
}

#[test]
fn a_flush_gives_up_on_an_inner_logger_that_stalls() {
    let valve = Valve::default();
    let stuck = BufferedSink::builder().stall_timeout(Duration::from_millis(100)).build(valve.clone());
    let outer = Logger::new(Logger::new(stuck));
    info!(logger: outer, "waits");
    assert_eq!(outer.flush().unwrap_err().kind(), io::ErrorKind::TimedOut);
    valve.open();
    assert_eq!((outer.flush(), valve.memory.messages().len()), (Ok(()), 1));
}

#[test]
fn the_exit_follows_a_record_to_the_default_logger_and_its_sink_may_log() {
    let program = child!(|| {
        let audit = Logger::new(BufferedSink::new(default_logger()));
        let chatty = FnSink::new(|record| Ok(_ = (record.message() == "forwarded").then(|| info!("logged"))));
        rlog::set_default(Logger::new(BufferedSink::new(
            MultiSink::new().with(chatty).with(Buffering::default()),
        )));
        info!(logger: audit, "forwarded");
        std::process::exit(0)
    });
    assert_eq!(
        (program.run().stderr.as_str(), program.read("flushed").as_str()),
        ("", "forwarded\nlogged\n")
    );
}

#[test]
fn a_logger_among_its_own_sinks_is_reported_and_starts_no_loop() {
    let program = child!(|| {
        let memory = MemorySink::new();
        let sinks = MultiSink::new().with(memory.clone()).with(default_logger());
        rlog::set_default(if case() == "queued" {
            Logger::new(BufferedSink::new(sinks))
        } else {
            Logger::new(sinks)
        });
        info!("once");
        assert!(rlog::close().is_err());
        assert_eq!(memory.messages(), ["once"]);
    });
    for case in ["direct", "queued"] {
        assert!(program.launch(case).run().stderr.contains("a logger is among its own sinks"), "{case}");
    }
}

#[cfg(unix)]
#[test]
fn a_fork_waits_for_what_a_queue_forwards_to_a_logger_that_was_made_later() {
    let program = child!(|| {
        let slow = FnSink::new(|_| {
            std::thread::sleep(Duration::from_millis(1));
            Ok(())
        });
        let audit = Logger::new(BufferedSink::new(default_logger()));
        let sinks = MultiSink::new().with(slow).with(bare_file(".").open().unwrap());
        rlog::set_default(Logger::new(BufferedSink::new(sinks)));
        log_numbered(&audit, 0, 0..100);
        crate::child::fork(|| crate::child::exit_at_once());
        crate::child::exit_at_once()
    });
    program.run();
    assert_complete(&program.read("app.log"), 1, 100);
}

#[test]
fn a_new_default_that_has_the_old_one_as_a_sink_is_reported() {
    let program = child!(|| {
        let old = Logger::new(MemorySink::new());
        rlog::set_default(old.clone());
        rlog::set_default(Logger::new(old));
        info!("lost");
        assert_eq!(rlog::stats().dropped, 1);
    });
    assert!(program.run().stderr.contains("used as a sink has been closed"));
}

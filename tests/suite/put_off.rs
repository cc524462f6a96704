//! What a sink or the handler has begun on one of rlog's threads is over before the program goes on.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fs, process, thread};

use rlog::sinks::*;
use rlog::{Logger, Record, default_logger, info};

use crate::child::{case, wait_until};
use crate::evidence::*;

/// Has `handler` called once, for the failure of a sink, in the call and on the thread that the case names.
fn fail_with(handler: impl FnOnce() + Send + 'static) {
    on_first_trouble(handler);
    let case = case();
    let (thread, call) = case.split_once(' ').unwrap();
    let sink = failing_in(if call == "change" { "close" } else { "flush" });
    rlog::set_default(if thread == "writer" {
        Logger::new(BufferedSink::new(sink))
    } else {
        Logger::new(sink)
    });
    match call {
        "flush" => _ = rlog::flush(),
        "close" => _ = rlog::close(),
        "change" => default_logger().set_sink(MemorySink::new()),
        _ => return,
    }
    fs::write("returned", "").unwrap();
}

const CASES: [&str; 7] = [
    "helper close",
    "helper change",
    "helper exit",
    "writer flush",
    "writer close",
    "writer change",
    "writer exit",
];

#[test]
fn a_handler_that_has_waited_for_rlog_is_not_cut_off() {
    let program = child!(|| fail_with(|| {
        let _ = (rlog::stats(), rlog::flush());
        thread::sleep(Duration::from_millis(100));
        fs::write("alert", if fs::exists("returned").unwrap() { "late" } else { "in time" }).unwrap();
    }));
    for case in CASES {
        let program = program.fresh();
        program.launch(case).run();
        assert_eq!(program.read("alert"), "in time", "{case}");
    }
}

#[test]
fn a_handler_that_closes_and_exits_decides_the_status() {
    let program = child!(|| fail_with(|| {
        let _ = rlog::close();
        thread::sleep(Duration::from_millis(100));
        process::exit(3);
    }));
    for case in CASES.into_iter().filter(|case| !case.ends_with("exit")) {
        assert_eq!(program.launch(case).start().wait().status.code(), Some(3), "{case}");
    }
}

#[test]
fn a_handler_that_tries_for_ever_holds_up_no_call_and_no_exit() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_secs(1000));
        fail_with(|| {
            loop {
                let _ = (rlog::stats(), rlog::flush());
                thread::sleep(Duration::from_millis(10));
            }
        });
        drop(memory_logger());
    });
    for (case, running) in CASES.map(|case| (case, program.launch(case).start())) {
        let stderr = running.succeed().stderr;
        assert_eq!(
            stderr.matches("before a call by a sink or the error handler").count(),
            1,
            "{case}: {stderr}"
        );
    }
}

#[test]
fn close_waits_for_the_record_of_a_handler_that_has_flushed() {
    static FLUSHED: AtomicBool = AtomicBool::new(false);
    child!(|| {
        rlog::set_error_handler(|_| {
            let _ = rlog::flush();
            FLUSHED.store(true, SeqCst);
            thread::sleep(Duration::from_millis(100));
            info!("from the handler");
        });
        let memory = MemorySink::new();
        rlog::set_default(Logger::new(BufferedSink::new(
            MultiSink::new().with(failing_in("log")).with(memory.clone()),
        )));
        info!("refused by one");
        wait_until("the handler to flush", || FLUSHED.load(SeqCst));
        let _ = rlog::close();
        assert!(memory.messages().contains(&"from the handler".into()));
    })
    .run();
}

#[test]
fn a_handler_that_logs_and_flushes_is_not_told_of_its_own_losses_for_ever() {
    let program = child!(|| {
        rlog::set_error_handler(|error| {
            println!("{error}");
            info!("{error}");
            let _ = rlog::flush();
        });
        rlog::set_default(Logger::new(BufferedSink::new(FnSink::new(|_| Err(io::Error::other("refused"))))));
        info!("lost");
    });
    assert_eq!(program.run().stdout.matches("lost in the end").count(), 1);
}

#[test]
fn what_an_old_sink_logs_as_it_closes_is_written_before_what_follows_the_change() {
    const RECORDS: u64 = 5000;
    let program = child!(|| {
        rlog::set_default(Logger::new(once_in("close", || {
            (0..RECORDS).for_each(|number| info!("{:2000}<0:{number}>", ""));
            Ok(())
        })));
        let change = || {
            let file = bare_file(".").max_bytes(1 << 30).open().unwrap();
            default_logger().set_sink(BufferedSink::builder().capacity_bytes(64 << 10).build(file));
            info!("<0:{RECORDS}>");
            process::exit(0)
        };
        if case() == "program" {
            change();
        }
        rlog::set_error_handler(move |_| change());
        let _ = Logger::new(failing_in("flush")).flush();
    });
    for case in ["program", "handler"] {
        let program = program.fresh();
        program.launch(case).run();
        assert_complete(&program.read("app.log"), 1, RECORDS + 1);
    }
}

#[test]
fn a_close_that_a_sink_asks_for_at_exit_is_carried_out() {
    let program = child!(|| {
        let closing = once_in("close", || {
            thread::sleep(Duration::from_millis(100));
            fs::write("closed", "yes")
        });
        rlog::set_default(Logger::new(
            MultiSink::new().with(once_in("flush", || Ok(rlog::close()?))).with(closing),
        ));
    });
    program.run();
    assert_eq!(program.read("closed"), "yes");
}

#[test]
fn a_flush_that_waits_for_old_sinks_does_not_stand_for_their_later_ones() {
    /// Notes whether a record has come since the last flush.
    struct Buffering(AtomicBool);
    impl LogSink for Buffering {
        fn log(&self, _: &Record<'_>) -> io::Result<()> {
            self.0.store(true, SeqCst);
            Ok(())
        }
        fn flush(&self) -> io::Result<()> {
            self.0.store(false, SeqCst);
            Ok(())
        }
    }
    child!(|| {
        let leaving = || {
            once_in("close", || {
                info!("leaving");
                Ok(rlog::flush()?)
            })
        };
        rlog::set_default(Logger::new(leaving()));
        default_logger().add_sink(leaving());
        let new = Arc::new(Buffering(false.into()));
        default_logger().set_sink(new.clone());
        assert!(!new.0.load(SeqCst));
    })
    .run();
}

#[test]
fn close_covers_what_a_sink_passes_on_to_another_logger_and_flushes() {
    child!(|| {
        for method in ["flush", "close", "dropped", "drop"] {
            let memory = MemorySink::new();
            let other = Logger::new(paced(&memory, Duration::from_millis(100)));
            let target = other.clone();
            let log = Logger::new(once_in(method, move || {
                info!(logger: target, "passed on");
                Ok(target.flush()?)
            }));
            log.close().unwrap();
            assert_eq!(memory.messages(), ["passed on"], "{method}");
        }
    })
    .run();
}

#[test]
fn a_slow_sink_is_waited_for_while_it_takes_what_an_old_one_logged() {
    child!(|| {
        rlog::set_stall_timeout(Duration::from_millis(500));
        rlog::set_default(Logger::new(once_in("close", || {
            (0..75).for_each(|_| info!("leaving"));
            Ok(())
        })));
        let memory = MemorySink::new();
        let written = memory.clone();
        default_logger().set_sink(FnSink::new(move |record| {
            thread::sleep(Duration::from_millis(20));
            written.log(record)
        }));
        rlog::close().unwrap();
        assert_eq!(memory.messages().len(), 75);
    })
    .run();
}

#[test]
fn a_sink_that_logs_to_another_logger_and_then_ends_it_loses_no_record() {
    let ends: [fn(Logger); 2] = [drop, |other| other.close().unwrap()];
    for end in ends {
        let memory = MemorySink::new();
        let other = Logger::new(paced(&memory, Duration::from_millis(20)));
        info!(logger: other, "earlier");
        let (other, written) = (std::sync::Mutex::new(Some(other)), memory.clone());
        let log = Logger::new(FnSink::new(move |_| {
            let other = other.lock().unwrap().take().unwrap();
            info!(logger: other, "last words");
            end(other);
            assert_eq!(written.messages(), ["earlier"]);
            Ok(())
        }));
        info!(logger: log, "go");
        assert_eq!(memory.messages(), ["earlier", "last words"]);
        log.close().unwrap();
    }
}

#[test]
fn a_sinks_close_of_a_logger_that_it_has_logged_to_gives_up_on_a_flush_that_hangs() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_millis(100));
        let stuck = in_each_method(|method| if method == "flush" { hang() } else { Ok(()) });
        // Its own limit is shorter, so it is the wait for the queue that gives up.
        let queue = BufferedSink::builder().stall_timeout(Duration::from_millis(20));
        let other = if case() == "queued" { Logger::new(queue.build(stuck)) } else { Logger::new(stuck) };
        let log = Logger::new(FnSink::new(move |_| {
            info!(logger: other, "last words");
            Ok(other.close()?)
        }));
        info!(logger: log, "go");
        assert_eq!(log.close().unwrap_err().kind(), io::ErrorKind::TimedOut);
    });
    for case in ["direct", "queued"] {
        program.launch(case).run();
    }
}

#[test]
fn a_sinks_close_of_a_logger_that_it_has_logged_to_flushes_the_console_too() {
    let program = child!(|| {
        rlog::enable_default_for_service();
        let log = Logger::new(FnSink::new(|_| {
            info!("last words");
            rlog::close().unwrap();
            crate::child::exit_at_once()
        }));
        (0..300).for_each(|number| rlog::warn!("<0:{number}>"));
        info!(logger: log, "go");
    });
    for _ in 0..10 {
        assert_complete(&program.launch("").start().wait().stdout, 1, 300);
    }
}

#[test]
fn one_call_of_a_sink_may_flush_or_close_any_number_of_loggers() {
    let program = child!(|| {
        let calls = Arc::new(Mutex::new(Vec::new()));
        let tenant = |number: usize| {
            let calls = calls.clone();
            Logger::new(in_each_method(move |method| {
                if method != "dropped" {
                    calls.lock().unwrap().push((number, method == "log"));
                }
                Ok(())
            }))
        };
        let tenants: Vec<_> = (0..5000).map(tenant).collect();
        let log = Logger::new(FnSink::new(move |_| {
            for tenant in &tenants {
                info!(logger: tenant, "first");
                let _ = tenant.flush();
                info!(logger: tenant, "second");
                let _ = if case() == "flush" { tenant.flush() } else { tenant.close() };
            }
            Ok(())
        }));
        let small_stack = thread::Builder::new().stack_size(512 << 10);
        let _log = small_stack.spawn(move || (info!(logger: log, "go"), log)).unwrap().join().unwrap();
        let calls = calls.lock().unwrap().clone();
        assert_eq!(calls.iter().filter(|(_, is_record)| *is_record).count(), 10_000);
        let last_calls = BTreeMap::from_iter(calls);
        assert_eq!(last_calls.iter().find(|(_, is_record)| **is_record), None);
    });
    for case in ["flush", "close"] {
        program.launch(case).run();
    }
}

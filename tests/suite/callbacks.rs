//! The error handler, and sinks that are being retired, call rlog.

use std::io;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, process, thread};

use rlog::sinks::*;
use rlog::{Logger, default_logger, info};

use crate::child::{case, wait_until};
use crate::evidence::*;

/// Has `handler` called once, for the failure of a sink, in the call and on the thread that the case names.
fn fail_with(handler: impl FnOnce() + Send + 'static) {
    on_first_error(handler);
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
        assert_eq!(stderr, "rlog: refused\n", "{case}");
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
    let ends: [fn(Logger); 2] =
        [drop, |other| assert_eq!(other.close().unwrap_err().kind(), io::ErrorKind::WouldBlock)];
    for end in ends {
        let memory = MemorySink::new();
        let other = Logger::new(paced(&memory, Duration::from_millis(20)));
        info!(logger: other, "earlier");
        let other = Mutex::new(Some(other));
        let log = Logger::new(FnSink::new(move |_| {
            let other = other.lock().unwrap().take().unwrap();
            info!(logger: other, "last words");
            end(other);
            Ok(())
        }));
        info!(logger: log, "go");
        wait_until("the records", || memory.messages() == ["earlier", "last words"]);
        log.close().unwrap();
    }
}

#[test]
fn a_sinks_flush_or_reopen_of_its_own_logger_does_nothing_and_of_another_waits() {
    child!(|| {
        for queued in [false, true] {
            let (calls, written) = (MemorySink::new(), MemorySink::new());
            let (noted, seen) = (calls.clone(), written.clone());
            let other = Logger::new(paced(&written, Duration::from_millis(100)));
            info!(logger: other, "slow");
            let sink = OnlyAsked(in_each_method(move |method| {
                say(&noted, method);
                if method == "log" {
                    rlog::flush().and(default_logger().reopen()).and(other.flush())?;
                    say(&noted, &seen.messages().concat());
                }
                Ok(())
            }));
            rlog::set_default(if queued { Logger::new(BufferedSink::new(sink)) } else { Logger::new(sink) });
            info!("go");
            rlog::flush().unwrap();
            assert_eq!(calls.messages(), ["log", "slow", "flush"]);
        }
    })
    .run();
}

/// Is not flushed after each batch.
struct OnlyAsked(Hooked);

impl LogSink for OnlyAsked {
    fn log(&self, record: &rlog::Record<'_>) -> io::Result<()> {
        self.0.log(record)
    }
    fn end_batch(&self) -> io::Result<()> {
        Ok(())
    }
    fn wrapped_sink(&self) -> Option<&dyn LogSink> {
        Some(&self.0)
    }
}

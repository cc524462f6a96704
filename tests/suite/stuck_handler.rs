//! An error handler that does not return costs no record, and holds up no queue, close or exit for long.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc;
use std::time::Duration;
use std::{process, thread};

use rlog::sinks::*;
use rlog::{Logger, info};

use crate::child::{case, read, wait_until};
use crate::evidence::*;

/// A queue that refuses one record, before 500 for `app.log`. Returns once the handler has been called and hangs.
fn behind_a_stuck_handler() -> Logger {
    static CALLED: AtomicBool = AtomicBool::new(false);
    rlog::set_error_handler(|_| {
        CALLED.store(true, SeqCst);
        hang()
    });
    let file = bare_file(".").open().unwrap();
    let log = Logger::new(BufferedSink::new(FnSink::new(move |record| match record.message() {
        "bad" => Err(io::Error::other("refused")),
        _ => file.log(record),
    })));
    info!(logger: log, "bad");
    wait_until("the handler", || CALLED.load(SeqCst));
    log_numbered(&log, 0, 0..500);
    log
}

#[test]
fn no_writer_waits_for_the_handler() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_secs(1000));
        let log = behind_a_stuck_handler();
        match case().as_str() {
            "flush" => assert_eq!(log.flush().unwrap_err().to_string(), "refused"),
            "close" => assert_eq!(log.close().unwrap_err().to_string(), "refused"),
            "nothing" => wait_until("the records", || count(&read("app.log")) == 500),
            _ => process::exit(0),
        }
        assert_eq!((count(&read("app.log")), log.stats().dropped), (500, 1));
    });
    for case in ["exit", "flush", "close", "nothing"] {
        let program = program.fresh();
        assert!(program.launch(case).run().stderr.contains("rlog: refused"), "{case}");
        assert_complete(&program.read("app.log"), 1, 500);
    }
}

#[cfg(unix)]
#[test]
fn a_fatal_signal_drains_the_queue_behind_it() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_secs(1000));
        rlog::flush_on_signals();
        let _log = behind_a_stuck_handler();
        unsafe { libc::raise(libc::SIGTERM) };
    });
    program.launch("").start().wait();
    assert_complete(&program.read("app.log"), 1, 500);
}

#[test]
fn close_gives_up_on_a_sink_and_then_on_the_handler() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_millis(200));
        rlog::set_error_handler(|_| hang());
        let stuck =
            in_each_method(|method| if ["flush", "close"].contains(&method) { hang() } else { Ok(()) });
        let kind = match case().as_str() {
            "direct" => Logger::new(stuck).close().unwrap_err().kind(),
            "queued" => Logger::new(BufferedSink::new(stuck)).close().unwrap_err().kind(),
            _ => BufferedSink::new(stuck).close().unwrap_err().kind(),
        };
        assert_eq!(kind, io::ErrorKind::TimedOut);
    });
    for running in ["direct", "queued", "no logger"].map(|case| program.launch(case).start()) {
        assert!(running.succeed().stderr.contains("rlog: a sink made no progress"));
    }
}

#[cfg(unix)]
#[test]
fn a_later_exit_handlers_call_ends_and_leaves_the_status() {
    let program = child!(|| {
        crate::child::after_the_drain(|| info!("late"));
        rlog::set_error_handler(|_| if case() == "exits" { process::exit(3) } else { hang() });
        rlog::set_default(Logger::new(failing_in("log")));
    });
    for running in ["hangs", "exits"].map(|case| program.launch(case).start()) {
        assert!(running.succeed().stderr.contains("rlog: refused"));
    }
}

#[test]
fn stderr_has_the_errors_until_the_handler_has_returned_or_been_replaced() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_secs(1));
        let fail = |text: String| {
            let log = Logger::new(BufferedSink::new(once_in("log", || Err(io::Error::other(text)))));
            info!(logger: log, "lost");
            log.close().unwrap_err();
        };
        let (valve, (sender, heard)) = (Valve::default(), mpsc::channel());
        let (held, to_first) = (valve.clone(), sender.clone());
        rlog::set_error_handler(move |error| {
            to_first.send(error.to_string()).unwrap();
            say(&held, "waits");
        });
        fail("first".into());
        fail("second".into());
        if case() == "replaced" {
            rlog::set_error_handler(move |error| sender.send(error.to_string()).unwrap());
        } else {
            valve.open();
            wait_until("the handler to go on", || !valve.memory.messages().is_empty());
            thread::sleep(Duration::from_millis(500));
        }
        fail("third".into());
        assert_eq!(heard.try_iter().collect::<Vec<_>>(), ["first", "third"]);
    });
    for running in ["returned", "replaced"].map(|case| program.launch(case).start()) {
        assert_eq!(running.succeed().stderr, "rlog: first\nrlog: second\n");
    }
}

#[test]
fn stderr_has_the_error_of_a_handler_that_the_end_of_the_process_cuts_off() {
    let program = child!(|| {
        rlog::set_error_handler(|_| {
            let _ = rlog::flush();
            hang()
        });
        rlog::set_default(Logger::new(BufferedSink::new(failing_in("flush"))));
        let _ = rlog::flush();
    });
    assert!(program.run().stderr.contains("rlog: refused"));
}

#[test]
fn a_handler_that_is_under_way_gets_its_time_from_the_start_of_the_exit() {
    static IS_LATE: AtomicBool = AtomicBool::new(false);
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_secs(1000));
        on_first_error(|| {
            thread::sleep(Duration::from_millis(2200));
            IS_LATE.store(true, SeqCst);
            thread::sleep(Duration::from_millis(300));
            println!("alert sent");
        });
        rlog::set_default(Logger::new(BufferedSink::new(failing_in("log"))));
        info!("refused");
        wait_until("the handler", || IS_LATE.load(SeqCst));
    });
    assert!(program.run().stdout.contains("alert sent"));
}

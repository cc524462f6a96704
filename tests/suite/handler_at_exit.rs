//! What the error handler hears, and what it may cost, once the process is exiting.

use std::io;
use std::time::Duration;
use std::{fs, mem, process, thread};

use rlog::sinks::*;
use rlog::{Logger, info};

use crate::child::case;
use crate::evidence::*;

#[test]
fn a_handler_that_exits_while_the_process_does_leaves_the_status() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_millis(300));
        rlog::set_error_handler(|_| {
            if case() == "flushes" {
                let _ = rlog::flush();
            }
            process::exit(3)
        });
        rlog::set_default(Logger::new(BufferedSink::new(failing_in("flush"))));
    });
    for running in ["flushes", "exits at once"].map(|case| program.launch(case).start()) {
        running.succeed();
    }
}

#[test]
fn a_handler_that_never_returns_at_exit_costs_no_queued_record() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_secs(1000));
        rlog::set_error_handler(|_| if case() == "exits" { process::exit(3) } else { hang() });
        let valve = Valve::default();
        let (file, held) = (bare_file(".").open().unwrap(), valve.clone());
        let log = Logger::new(BufferedSink::new(FnSink::new(move |record| match record.message() {
            "bad" => held.log(record).and(Err(io::Error::other("refused"))),
            _ => file.log(record),
        })));
        info!(logger: log, "bad");
        log_numbered(&log, 0, 0..500);
        // Drained first, so the failure comes once the exit has begun.
        let _opener = Logger::new(once_in("flush", move || {
            valve.open();
            Ok(())
        }));
        process::exit(0)
    });
    for case in ["exits", "hangs"] {
        let program = program.fresh();
        let stderr = program.launch(case).run().stderr;
        assert_complete(&program.read("app.log"), 1, 500);
        // On Windows a second exit reaches rlog's hook, which then knows that the handler has had the error.
        assert_eq!(stderr.contains("rlog: refused"), case == "hangs" || cfg!(unix), "{case}: {stderr}");
    }
}

#[cfg(unix)]
#[test]
fn the_handler_hears_of_a_record_that_fails_after_the_last_drain() {
    let program = child!(|| {
        crate::child::after_the_drain(|| info!("refused"));
        on_first_error(|| {
            let _ = rlog::flush();
            thread::sleep(Duration::from_millis(200));
            fs::write("alert", "heard").unwrap();
        });
        rlog::set_default(Logger::new(BufferedSink::new(failing_in("log"))));
    });
    program.run();
    assert_eq!(program.read("alert"), "heard");
}

#[test]
fn an_error_at_exit_goes_to_stderr_if_the_handler_does_not_return() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_millis(200));
        rlog::set_error_handler(|error| {
            if error.kind() == io::ErrorKind::TimedOut {
                thread::sleep(Duration::from_millis(400));
            }
            println!("called");
            eprintln!("handled: {error}");
        });
        // Drained last, and on a helper.
        let _failing = Logger::new(failing_in("flush"));
        let stuck = || BufferedSink::new(Valve::default());
        let queues = [stuck(), stuck()];
        queues.iter().for_each(|queue| say(queue, "lost"));
        let _held = (case() == "locked").then(|| io::stderr().lock());
        process::exit(0)
    });
    for (case, calls, line) in [("slow", 3, "handled: "), ("locked", 1, "rlog: ")] {
        let ended = program.launch(case).run();
        let told =
            ["a sink made", "refused"].map(|text| ended.stderr.matches(&format!("{line}{text}")).count());
        assert_eq!((ended.stdout.matches("called").count(), told), (calls, [2, 1]), "{ended:?}");
    }
}

#[test]
fn the_handler_hears_of_another_queues_failure_when_a_sink_ends_the_process() {
    let program = child!(|| {
        on_first_error(|| {
            thread::sleep(Duration::from_millis(200));
            fs::write("alert", "heard").unwrap();
        });
        let _failing = Logger::new(BufferedSink::new(failing_in("flush")));
        info!(logger: Logger::new(FnSink::new(|_| process::exit(0))), "go");
        unreachable!()
    });
    program.run();
    assert_eq!(program.read("alert"), "heard");
}

#[test]
fn what_the_handler_logs_at_exit_reaches_a_sink_that_is_drained_later() {
    let program = child!(|| {
        let alerts = Logger::new(Buffering::default());
        on_first_error(move || {
            thread::sleep(Duration::from_millis(200));
            info!(logger: alerts, "heard");
            // Its end would flush it.
            mem::forget(alerts);
        });
        let sink = failing_in("flush");
        let _failing =
            if case() == "writer" { Logger::new(BufferedSink::new(sink)) } else { Logger::new(sink) };
        process::exit(0)
    });
    for case in ["writer", "helper"] {
        let program = program.fresh();
        program.launch(case).run();
        assert_eq!(program.read("flushed"), "heard\n", "{case}");
    }
}

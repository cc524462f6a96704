//! Exit, panic, signals and fork.

use std::time::Duration;
use std::{fs, process, thread};

use rlog::sinks::{BufferedSink, FnSink, LogSink};
use rlog::{Logger, default_logger, info};

use crate::child::{case, wait_until};
#[cfg(unix)]
use crate::child::{fork, reap};
use crate::evidence::*;

/// A queue that is sure to be behind when the process ends.
pub fn install_lagging_logger() {
    let file = bare_file(".").open().unwrap();
    rlog::set_default(Logger::new(BufferedSink::new(FnSink::new(move |record| {
        if record.message() == "<0:0>" {
            thread::sleep(Duration::from_millis(200));
        }
        file.log(record)
    }))));
    log_numbered(&default_logger(), 0, 0..1000);
}

#[test]
fn exit_without_close_writes_everything_and_keeps_the_status() {
    let program = child!(|| {
        extern "C" fn later_exit_handler() {
            log_numbered(&default_logger(), 0, 1000..1001);
        }
        unsafe { libc::atexit(later_exit_handler) };
        install_lagging_logger();
        let by_hand = Logger::new(BufferedSink::new(bare_file("other").open().unwrap()));
        log_numbered(&by_hand, 0, 0..50_000);
        match case().as_str() {
            "main" => process::exit(7),
            _ => drop(thread::spawn(|| process::exit(7)).join()),
        }
    });
    for case in ["main", "thread"] {
        let program = program.fresh();
        assert_eq!(program.launch(case).start().wait().status.code(), Some(7));
        // There `process::exit` runs no exit handler of the C runtime's.
        assert_complete(&program.read("app.log"), 1, if cfg!(windows) { 1000 } else { 1001 });
        assert_complete(&program.read("other/app.log"), 1, 50_000);
    }
}

#[cfg(any(target_os = "linux", windows))]
#[test]
fn a_second_exit_neither_cuts_the_drain_short_nor_changes_the_status() {
    fn end(way: &str, status: i32) -> ! {
        // A `main` that returns ends in the C runtime's `exit`.
        if way == "return" { unsafe { libc::exit(status) } } else { process::exit(status) }
    }
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_secs(60));
        let (first, second) = case().leak().split_once(' ').unwrap();
        rlog::set_default(Logger::new(once_in("flush", move || {
            thread::spawn(move || end(second, 3));
            // On Windows, longer than the second would wait with no drain under way.
            thread::sleep(Duration::from_millis(if cfg!(windows) { 7000 } else { 500 }));
            fs::write("flushed", "whole")
        })));
        info!("held by the sink");
        end(first, 7)
    });
    // On Linux it is `std` that makes the second wait, and these calls of C's `exit` would go around it.
    let cases: &[_] =
        if cfg!(windows) { &["exit exit", "return exit", "exit return"] } else { &["exit exit"] };
    let programs: Vec<_> = cases.iter().map(|_| program.fresh()).collect();
    let running: Vec<_> = cases.iter().zip(&programs).map(|(case, it)| it.launch(case).start()).collect();
    for ((case, program), running) in cases.iter().zip(&programs).zip(running) {
        let status = running.wait().status.code();
        assert_eq!((status, program.read("flushed").as_str()), (Some(7), "whole"), "{case}");
    }
}

#[test]
fn a_panic_is_logged_after_the_earlier_records_and_shown_once() {
    let program = child!(|| {
        let standard = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            standard(panic);
            eprintln!("the program's own hook");
            if case() == "abort" {
                process::abort();
            }
        }));
        if case() != "no set-up" {
            rlog::enable_default_for_utility();
        }
        log_numbered(&default_logger(), 0, 0..20_000);
        panic!("out of {}", "cheese");
    });
    for case in ["unwind", "abort", "no set-up"] {
        let program = program.fresh();
        let (ended, log) =
            (program.launch(case).env("RLOG_FORMATTER", "full").start().wait(), program.read("app.log"));
        assert_complete(&log, 1, 20_000);
        let last = log.lines().last().unwrap();
        assert!(last.contains(" CRIT  process.rs:") && last.ends_with("out of cheese"), "{last}");
        assert_eq!((ended.stdout + &ended.stderr).matches("out of cheese").count(), 1);
        assert!(ended.stderr.contains("the program's own hook"));
    }
}

#[cfg(unix)]
#[test]
fn a_child_forked_while_threads_log_logs_and_exits() {
    let program = child!(|| {
        rlog::enable_default_for_utility();
        thread::scope(|scope| {
            scope.spawn(|| log_from_threads(&default_logger(), 3, 20_000));
            for round in 0..20 {
                reap(fork(|| {
                    log_numbered(&default_logger(), 3, round * 1000..(round + 1) * 1000);
                    if round % 2 == 0 {
                        rlog::close().unwrap();
                    }
                }));
            }
        });
    });
    for crash_safe in ["no", "yes"] {
        let program = program.fresh();
        let launch = program
            .launch("")
            .env("RLOG_CRASH_SAFE", crash_safe)
            .env("RLOG_MAX_BYTES", "500KB")
            .env("RLOG_GENERATIONS", "99");
        assert_eq!(launch.run().stderr, "");
        assert_complete(&generations(&program.folder).concat(), 4, 20_000);
        assert!(names(&program.folder).iter().all(|name| !name.starts_with('.')));
    }
}

#[cfg(unix)]
#[test]
fn a_daemon_keeps_earlier_records_and_its_live_conf_file() {
    let program = child!(|| {
        rlog::enable_default_for_service();
        let probe = || rlog::log_enabled!(rlog::Level::Debug);
        assert!(!probe());
        log_numbered(&default_logger(), 0, 0..5000);
        for _ in 0..2 {
            if unsafe { libc::fork() } != 0 {
                unsafe { libc::_exit(0) };
            }
        }
        (3..100).for_each(|descriptor| _ = unsafe { libc::close(descriptor) });
        fs::write("app.conf", "RLOG_LOG_LEVEL = DEBUG\n").unwrap();
        wait_until("the reload", probe);
        log_numbered(&default_logger(), 0, 5000..6000);
        info!("the daemon is done");
    })
    .with_conf();
    program.launch("").env("RLOG_CONF_CHECK_INTERVAL", "0.02").run();
    wait_until("the daemon", || program.read("app.log").contains("the daemon is done"));
    assert_complete(&program.read("app.log"), 1, 6000);
}

#[cfg(unix)]
#[test]
fn no_descriptor_leaks_across_exec() {
    let program = child!(|| {
        rlog::enable_default_for_service();
        rlog::flush().unwrap();
        reap(fork(|| {
            drop(std::os::unix::process::CommandExt::exec(
                process::Command::new("/bin/ls").args(["-l", "/proc/self/fd"]),
            ))
        }));
    });
    let listing = program.launch("").env("RLOG_CRASH_SAFE", "yes").run().stdout;
    assert!(listing.contains("/dev/null") && !listing.contains("app.log"), "{listing}");
}

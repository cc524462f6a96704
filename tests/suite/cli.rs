//! The preset for command-line tools, and the hook around the console.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::{fs, io, io::BufRead};

use rlog::{debug, error, info, trace, warn};
use serde_json::Value as Json;

#[cfg(unix)]
use crate::child::rlogs_threads;
use crate::child::{Launch, Program, case};
use crate::evidence::*;
use crate::examples::example;
#[cfg(unix)]
use crate::terminal;

fn plain(program: &Program, case: &str) -> Launch {
    program.launch(case).without_file()
}

#[test]
fn the_verbosity_picks_the_level() {
    let program = child!(|| {
        rlog::enable_default_for_cli(case().parse().unwrap());
        trace!(depth: 3, "t");
        debug!("d");
        info!("i");
        warn!("w");
        error!("e");
        rlog::critical!("c");
    });
    let shown =
        |launch: Launch| launch.run().stderr.lines().map(|line| &line[line.len() - 1..]).collect::<String>();
    let expected = [
        (i32::MIN, ""),
        (-3, ""),
        (-2, "ec"),
        (-1, "wec"),
        (0, "iwec"),
        (1, "diwec"),
        (2, "tdiwec"),
        (9, "tdiwec"),
    ];
    for (verbosity, expected) in expected {
        assert_eq!(shown(plain(&program, &verbosity.to_string())), expected);
    }
    let ended = plain(&program, "-2").run();
    assert_eq!((&*ended.stdout, &*ended.stderr), ("", "ERROR suite::cli: e\nCRIT  suite::cli: c\n"));
    assert!(names(&program.folder).is_empty());
    let timed = plain(&program, "-2").env("RLOG_TIME_FORMAT", "[%Y]").run().stderr;
    assert!(timed.starts_with("[2"), "{timed}");
}

#[cfg(unix)]
#[test]
fn it_never_starts_a_thread_unless_a_setting_asks() {
    static STARTED: AtomicU32 = AtomicU32::new(0);
    /// Rust numbers its threads in turn, so this counts those that have come and gone too.
    fn next_thread() -> u32 {
        let id = format!("{:?}", std::thread::spawn(|| ()).thread().id());
        id.trim_matches(|c: char| !c.is_ascii_digit()).parse().unwrap()
    }
    extern "C" fn count() {
        fs::write("threads", (next_thread() - STARTED.load(SeqCst) - 1).to_string()).unwrap();
    }
    let program = child!(|| {
        STARTED.store(next_thread(), SeqCst);
        // Registered first, so it runs after rlog's own hook.
        unsafe { libc::atexit(count) };
        rlog::enable_default_for_cli(0);
        info!("working");
        rlog::set_level("DEBUG").unwrap();
        rlog::flush().unwrap();
        match &*case() {
            "close" => rlog::close().unwrap(),
            "watched" => crate::child::wait_until("the watcher", || rlogs_threads().len() == 1),
            _ => {}
        }
    });
    for case in ["exit", "close"] {
        assert_eq!(plain(&program, case).run().stderr, "INFO  suite::cli: working\n");
        assert_eq!(program.read("threads"), "0", "{case}");
    }
    plain(&program, "watched").env("RLOG_CONF_FILE", "app.conf").run();
    assert_ne!(program.read("threads"), "0");
}

#[cfg(unix)]
#[test]
fn a_closed_pipe_is_no_error_and_the_file_carries_on() {
    let program = child!(|| {
        unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
        rlog::set_error_handler(|_| std::process::abort());
        rlog::enable_default_for_cli(0);
        log_numbered(&rlog::default_logger(), 0, 0..100);
        assert_eq!((rlog::flush(), rlog::close(), rlog::stats().dropped), (Ok(()), Ok(()), 100));
    });
    for launch in [plain(&program, ""), program.launch("")] {
        let (_, unread) = io::pipe().unwrap();
        launch.stderr(unread).run();
    }
    assert_complete(&program.read("app.log"), 1, 100);
}

#[test]
fn each_record_is_written_once_whatever_the_hook_does() {
    let program = child!(|| {
        rlog::set_error_handler(|_| ());
        std::panic::set_hook(Box::new(|_| ()));
        rlog::enable_default_for_cli(0);
        rlog::set_console_hook(|write| (eprint!("("), write(), eprint!(")")).2);
        info!("around");
        rlog::set_console_hook(|_| ());
        info!("forgotten");
        rlog::set_console_hook(|write| (write(), write()).1);
        info!("twice");
        rlog::set_console_hook(|_| panic!());
        info!("panicked");
        rlog::set_console_hook(|write| {
            rlog::set_console_hook(|write| write());
            info!("from the hook");
            write();
        });
        info!("before");
    });
    let shown = program.launch("").env("RLOG_FORMATTER", "{message}").run().stderr;
    assert_eq!(shown, "(around\n)forgotten\ntwice\npanicked\nbefore\nfrom the hook\n");
    assert!(program.read("app.log").ends_with(&shown.replace(['(', ')'], "")));
}

#[test]
fn a_panic_is_a_record_on_a_console_that_programs_read() {
    let program = child!(|| {
        if case() == "queued" {
            rlog::enable_default_for_service()
        } else {
            rlog::enable_default_for_cli(0)
        }
        std::thread::spawn(|| panic!("boom")).join().unwrap_err();
    });
    for case in ["", "queued"] {
        let with = |format| {
            program.launch(case).env("RLOG_LOG_STREAM", "stdout").env("RLOG_CONSOLE_FORMATTER", format).run()
        };
        let record: Json = serde_json::from_str(&with("json").stdout).unwrap();
        assert!(
            record["level"] == "CRITICAL"
                && record["msg"].as_str().unwrap().ends_with("boom")
                && record["time"].is_string()
        );
        assert!(with("logfmt").stdout.contains("level=CRITICAL"));
        let for_people = with("pretty");
        assert_eq!((&*for_people.stdout, for_people.stderr.matches("boom").count()), ("", 1));
    }
}

#[cfg(unix)]
#[test]
fn the_example_leaves_no_stale_bar_on_a_terminal() {
    let folder = tempfile::tempdir().unwrap();
    let written = terminal::written(|terminal| {
        let mut cli = example("cli", &folder);
        assert!(
            cli.arg("-v")
                .env("TERM", "xterm")
                .env("RLOG_LOG_FILE", "cli.log")
                .stderr(terminal)
                .status()
                .unwrap()
                .success()
        );
    });
    assert!(written.contains("3/6"), "the bar was never drawn: {written:?}");
    let mut screen =
        vt100::Parser::new(terminal::SIZE.0.try_into().unwrap(), terminal::SIZE.1.try_into().unwrap(), 0);
    screen.process(written.as_bytes());
    let screen = screen.screen().contents();
    let is_logs = |line: &str| {
        ["DEBUG cli", "INFO  cli", "WARN  cli", "ERROR cli", "caused by:"]
            .iter()
            .any(|start| line.trim_start().starts_with(start))
    };
    assert!(screen.trim_end().lines().all(|line| is_logs(line) && !line.contains("/6")), "{screen}");
    // A cause is one more line on the screen, and the start line is one more in the file.
    assert_eq!(screen.trim_end().lines().count(), 15);
    assert_eq!(crate::child::read(folder.path().join("cli.log")).lines().count(), 15);

    let quiet = example("cli", &folder).arg("-qq").output().unwrap();
    assert!(quiet.stderr.starts_with(b"ERROR cli: skipped elm") && quiet.stderr.lines().count() == 1);
}

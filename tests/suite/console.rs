//! Terminals, pipes and broken standard streams.

use std::fs::File;
use std::io;
#[cfg(unix)]
use std::os::fd::AsRawFd;

use rlog::sinks::ConsoleSink;
use rlog::{Level, Logger, default_logger, error, info, warn};

use crate::child::{Launch, case, wait_until};
use crate::evidence::*;

#[cfg(unix)]
fn on_a_terminal(launch: Launch) -> String {
    crate::terminal::written(|terminal| drop(launch.stdout(terminal).run()))
}

#[cfg(unix)]
#[test]
fn colour_is_for_terminals_only() {
    let program = child!(|| {
        rlog::enable_default_for_utility();
        rlog::audit!("fine");
        warn!("odd");
        error!("bad");
        println!("end");
    });
    let shown = on_a_terminal(program.launch("").env("TERM", "xterm"));
    let lines: Vec<_> = shown.lines().collect();
    assert!(lines[0].contains("mAUDIT \x1b[0m") && lines[0].ends_with("fine"), "{shown:?}");
    assert!(lines[1].starts_with("\x1b[38;5;173m") && lines[1].ends_with("odd\x1b[0m"));
    assert!(lines[2].starts_with("\x1b[38;5;167m"));
    for (name, value) in [("NO_COLOR", "1"), ("TERM", "dumb")] {
        assert!(!on_a_terminal(program.launch("").env(name, value)).contains('\x1b'));
    }
    let (reader, writer) = io::pipe().unwrap();
    program.launch("").stdout(writer).run();
    let piped = io::read_to_string(reader).unwrap();
    assert!(piped.contains("odd") && !piped.contains('\x1b'));
    assert!(program.launch("").env("CLICOLOR_FORCE", "1").run().stdout.contains("\x1b[38;5;173m"));
    assert!(!program.read("app.log").contains('\x1b'));
}

#[cfg(unix)]
#[test]
fn a_broken_or_unread_stdout_leaves_the_services_callers_and_file_alone() {
    let program = child!(|| {
        if case() == "closed" {
            unsafe { libc::close(1) };
        }
        rlog::enable_default_for_service();
        (0..100_000).for_each(|n| warn!("<0:{n}>"));
        rlog::close().unwrap();
        assert!(rlog::stats().dropped > 0);
    });
    let ((_unread, stuck), (_, broken)) = (io::pipe().unwrap(), io::pipe().unwrap());
    let full = || File::create("/dev/full").unwrap();
    let outputs: [(_, std::process::Stdio); 4] = [
        ("unread", stuck.into()),
        ("broken", broken.into()),
        ("full", full().into()),
        ("closed", full().into()),
    ];
    for (case, stdout) in outputs {
        let program = program.fresh();
        program.launch(case).stdout(stdout).stderr(full()).run();
        assert_complete(&program.read("app.log"), 1, 100_000);
        assert_eq!(announced(&program.read("app.log")), 0, "only the sink that lost records is told");
    }
}

#[cfg(unix)]
#[test]
fn a_non_blocking_stdout_gets_every_line_whole_and_once() {
    let program = child!(|| {
        rlog::Preset::Console.enable();
        log_numbered(&default_logger(), 0, 0..20_000);
    });
    let (reader, writer) = io::pipe().unwrap();
    unsafe { libc::fcntl(writer.as_raw_fd(), libc::F_SETFL, libc::O_NONBLOCK) };
    let running = program.launch("").without_file().stdout(writer).start();
    wait_until("a full pipe", || {
        let mut waiting: libc::c_int = 0;
        unsafe { libc::ioctl(reader.as_raw_fd(), libc::FIONREAD, &mut waiting) };
        waiting > 60_000
    });
    let text = io::read_to_string(reader).unwrap();
    running.succeed();
    assert_complete(&text, 1, 20_000);
    assert!(text.lines().all(|line| line.matches("INFO").count() == 1));
}

#[test]
fn the_captured_console_is_kept_by_the_test_harness() {
    if std::env::var_os("TEST_CAPTURE").is_some() {
        return info!(logger: Logger::new(ConsoleSink::captured(Level::Info)), "only for this test");
    }
    let run = |flag| {
        let mut harness = std::process::Command::new(std::env::current_exe().unwrap());
        let harness = harness
            .args(["the_captured_console", flag])
            .env("TEST_CAPTURE", "1")
            .env_remove("RUST_TEST_NOCAPTURE");
        String::from_utf8(harness.output().unwrap().stdout).unwrap().contains("only for this test")
    };
    assert_eq!((run("--quiet"), run("--show-output")), (false, true));
}

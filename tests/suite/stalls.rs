//! A slow console, a distant collector or compression never holds the program up for long.
//!
//! Each slow thing here would take far longer than a test's deadline, so no test measures time.

use std::io::{self, Read};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::time::Duration;
use std::{fs, panic, process, thread};

use rlog::{default_logger, warn};

use crate::child::{case, exit_at_once, fork, read, reap, rlogs_threads, wait_until};
use crate::evidence::*;

const WARNINGS: u64 = 20_000;

/// A pipe whose reader keeps making progress, and needs ten minutes for the [`WARNINGS`].
fn slow_console() -> io::PipeWriter {
    let (mut reader, writer) = io::pipe().unwrap();
    thread::spawn(move || {
        while reader.read(&mut [0; 4096]).is_ok_and(|read| read > 0) {
            thread::sleep(Duration::from_millis(300));
        }
    });
    writer
}

fn fill_the_console() {
    rlog::enable_default_for_service();
    (0..WARNINGS).for_each(|number| warn!("{:400}<0:{number}>", ""));
}

#[test]
fn a_caught_panic_and_a_forking_spawn_hardly_wait_for_a_slow_console() {
    let program = child!(|| {
        panic::set_hook(Box::new(|_| ()));
        fill_the_console();
        for _ in 0..100 {
            panic::catch_unwind(|| panic!("one request failed")).unwrap_err();
            unsafe { process::Command::new("/bin/true").pre_exec(|| Ok(())).status().unwrap() };
        }
        exit_at_once()
    });
    program.launch("").stdout(slow_console()).run();
    assert_eq!(program.read("app.log").matches("one request failed").count(), 100);
}

#[test]
fn the_first_fork_waits_for_the_console_since_the_parent_may_be_leaving() {
    let program = child!(|| {
        rlog::set_console_hook(|write| (thread::sleep(Duration::from_millis(200)), write()).1);
        rlog::enable_default_for_service();
        warn!("about to daemonise");
        reap(fork(|| exit_at_once()));
        exit_at_once()
    });
    assert!(program.run().stdout.contains("about to daemonise"));
}

#[test]
fn a_slow_console_gets_one_stall_timeout_and_what_it_misses_is_reported() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_secs(2));
        fill_the_console();
        match case().as_str() {
            "flush" => rlog::flush().and(default_logger().reopen()).unwrap(),
            "close" => rlog::close().unwrap(),
            "set_default" => rlog::enable_default_for_cli(0),
            "signal" => _ = unsafe { libc::raise(libc::SIGTERM) },
            _ => {}
        }
    });
    let start = |case| {
        let program = program.fresh();
        (case, program.launch(case).stdout(slow_console()).start(), program)
    };
    for (case, running, program) in ["exit", "flush", "close", "set_default", "signal"].map(start) {
        let ended = running.wait();
        assert!(ended.status.success() || ended.status.signal() == Some(libc::SIGTERM), "{case}: {ended:?}");
        assert!(ended.stderr.contains("records for a console or a collector are lost"), "{case}: {ended:?}");
        assert_complete(&program.read("app.log"), 1, WARNINGS);
    }
}

#[test]
fn neither_a_logger_that_forwards_nor_a_change_during_a_flush_waits_for_a_slow_console() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_secs(1000));
        fill_the_console();
        drop(rlog::Logger::new(default_logger()));
        thread::spawn(rlog::flush);
        // By then that flush is waiting for the console.
        thread::sleep(Duration::from_millis(500));
        default_logger().reconfigure(|config| config.file("moved.log")).unwrap();
        rlog::error!("after the change");
        wait_until("the record", || read("moved.log").contains("after the change"));
        exit_at_once()
    });
    program.launch("").stdout(slow_console()).run();
}

#[test]
fn an_edit_of_the_level_of_a_stuck_console_strands_no_thread() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_millis(200));
        fill_the_console();
        let writers = || rlogs_threads().iter().filter(|status| status.contains("rlog-writer")).count();
        for level in ["ERROR", "INFO", "NONE", "WARN"].repeat(2) {
            fs::write("app.conf", format!("RLOG_CONSOLE_LEVEL = {level}\n")).unwrap();
            rlog::update_env();
            rlog::error!("sticks too");
        }
        assert_eq!(writers(), 2);
        exit_at_once()
    })
    .with_conf();
    let (_unread, stuck) = io::pipe().unwrap();
    program.launch("").stdout(stuck).run();
}

#[cfg(feature = "otlp")]
#[test]
fn the_thread_that_a_stop_interrupts_does_not_run_on_while_a_collector_is_waited_for() {
    use crate::receiver::{Answer, Receiver};
    let program = child!(|| {
        rlog::enable_default_for_service();
        rlog::info!("for the collector");
        unsafe { libc::raise(libc::SIGINT) };
        println!("committed");
    });
    let distant = Receiver::new(vec![Answer::Late(Duration::from_secs(1)); 2]);
    let ended = program.launch("").env("RLOG_SHIP_TO", distant.address()).start().wait();
    assert_eq!((ended.status.signal(), ended.stdout.as_str()), (Some(libc::SIGINT), ""));
    assert!(distant.text_from(0).contains("for the collector"));
}

#[cfg(feature = "otlp")]
#[test]
fn caught_panics_share_their_round_trips_to_a_collector() {
    use crate::receiver::{Answer, Receiver};
    let program = child!(|| {
        panic::set_hook(Box::new(|_| ()));
        rlog::enable_default_for_service();
        for number in 0..100 {
            log_numbered(&default_logger(), 0, number..number + 1);
            panic::catch_unwind(|| panic!("one request failed")).unwrap_err();
        }
    });
    let distant = Receiver::new(vec![Answer::Late(Duration::from_millis(200)); 250]);
    assert_eq!(program.launch("").env("RLOG_SHIP_TO", distant.address()).run().stderr, "");
    assert_complete(&distant.text_from(0), 1, 100);
}

#[cfg(feature = "gzip")]
mod compression {
    use super::*;

    /// Starts the service preset beside an old file that takes hours to compress. It has no blocks on the disk.
    fn start_compressing() {
        rlog::set_stall_timeout(Duration::from_secs(1000));
        fs::File::create("app.1.log").unwrap().set_len(1 << 40).unwrap();
        rlog::Config::from(rlog::Preset::Service).compress(true).enable().unwrap();
        wait_until("the compression", || names(".").iter().any(|name| name.contains(".gz-")));
    }

    #[test]
    fn no_change_and_no_writer_waits_for_it() {
        child!(|| {
            start_compressing();
            let edits: [fn(rlog::Config) -> rlog::Config; 2] =
                [|keeps_queue| keeps_queue.generations(5), |new_queue| new_queue.crash_safe(false)];
            for (number, edit) in (0..).zip(edits) {
                default_logger().reconfigure(edit).unwrap();
                log_numbered(&default_logger(), 0, number..number + 1);
                rlog::flush().unwrap();
            }
            rlog::enable_default_for_service();
            assert_complete(&read("app.log"), 1, 2);
        })
        .run();
    }

    #[test]
    fn the_end_of_the_process_leaves_it_to_the_next_start() {
        let program = child!(|| {
            if case() == "next" {
                fs::File::options().write(true).open("app.1.log").unwrap().set_len(10).unwrap();
                rlog::Config::from(rlog::Preset::Service).compress(true).enable().unwrap();
                return rlog::close().unwrap();
            }
            start_compressing();
            rlog::info!("last");
            if case() == "signal" {
                unsafe { libc::raise(libc::SIGTERM) };
            }
        });
        for case in ["exit", "signal"] {
            let program = program.fresh();
            assert_eq!(program.launch(case).start().wait().stderr, "");
            assert!(program.read("app.log").ends_with("last\n"));
            program.launch("next").run();
            assert_eq!(names(&program.folder), ["app.1.log.gz", "app.log"]);
        }
    }

    #[test]
    fn close_waits_for_what_a_replaced_sink_began() {
        child!(|| {
            fs::File::create("app.1.log").unwrap().set_len(200 << 20).unwrap();
            rlog::Config::from(rlog::Preset::Service).compress(true).enable().unwrap();
            wait_until("the compression", || names(".").iter().any(|name| name.contains(".gz")));
            default_logger().reconfigure(|config| config.generations(5)).unwrap();
            rlog::enable_default_for_service();
            rlog::close().unwrap();
            assert_eq!(names("."), ["app.1.log.gz", "app.log"]);
        })
        .run();
    }

    #[cfg(target_os = "linux")]
    #[test]
    fn a_backlog_lists_the_folder_no_more_often_than_one_file_does() {
        let listings = |files: u32| {
            let folder = tempfile::tempdir().unwrap();
            (1..=files).for_each(|number| {
                fs::write(folder.path().join(format!("app.{number}.log")), "old\n").unwrap()
            });
            let path = std::ffi::CString::new(folder.path().to_str().unwrap()).unwrap();
            let mut events = unsafe {
                let watcher = libc::inotify_init1(libc::IN_NONBLOCK | libc::IN_CLOEXEC);
                // With the closes, so that no two openings are merged into one event.
                libc::inotify_add_watch(watcher, path.as_ptr(), libc::IN_OPEN | libc::IN_CLOSE);
                <fs::File as std::os::fd::FromRawFd>::from_raw_fd(watcher)
            };
            rlog::sinks::LogSink::close(&bare_file(&folder).generations(99).compress(true).open().unwrap())
                .unwrap();
            let mut bytes = vec![0; 1 << 20];
            let length = events.read(&mut bytes).unwrap();
            assert_eq!(generations(&folder).concat(), "old\n".repeat(files as usize));
            let opened = (libc::IN_OPEN | libc::IN_ISDIR).to_ne_bytes();
            bytes[..length].chunks(16).filter(|event| event[4..8] == opened).count()
        };
        assert_eq!(listings(30), listings(1));
    }
}

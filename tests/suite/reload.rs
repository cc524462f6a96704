//! The conf file, changed while the program runs.

use std::fs::{self, File};
#[cfg(unix)]
use std::os::unix::fs::symlink;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, UNIX_EPOCH};

use rlog::{Level, debug, default_logger, info};

use crate::child::{Ended, Program, read, wait_until};
use crate::evidence::*;

fn watching(program: &Program) -> Ended {
    program.launch("").env("RLOG_CONF_FILE", "app.conf").env("RLOG_CONF_CHECK_INTERVAL", "0.01").run()
}

fn replace(text: impl AsRef<[u8]>) {
    fs::write("next.conf", text).unwrap();
    // Windows may refuse while the watcher is reading the file.
    wait_until("the rename", || fs::rename("next.conf", "app.conf").is_ok());
}

#[track_caller]
fn wait_for_level(level: Level) {
    wait_until("the level", || default_logger().level() == Some(level));
}

#[test]
fn a_late_file_a_rename_and_a_deletion_change_the_level() {
    let program = child!(|| {
        rlog::enable_default_for_service();
        let site = |n| debug!("<0:{n}>");
        site(0);
        fs::write("app.conf", "RLOG_LOG_LEVEL = DEBUG\n").unwrap();
        // The call that was filtered out is the only one made, and it must come to life by itself.
        wait_until("a record", || (site(1), count(&read("app.log")) > 0).1);
        replace("RLOG_LOG_LEVEL = ERROR\n");
        wait_for_level(Level::Error);
        site(2);
        fs::remove_file("app.conf").unwrap();
        wait_for_level(Level::Info);
    });
    watching(&program);
    assert!(numbers(&program.read("app.log"))[&0].iter().all(|&n| n == 1));
}

#[cfg(unix)]
#[test]
fn a_two_level_symlink_swap_with_the_same_size_and_time_is_seen() {
    watching(&child!(|| {
        for (folder, level) in [("one", "DEBUG"), ("two", "ERROR")] {
            fs::create_dir(folder)
                .and_then(|()| fs::write(format!("{folder}/conf"), format!("RLOG_LOG_LEVEL={level}")))
                .unwrap();
            File::open(format!("{folder}/conf")).unwrap().set_modified(UNIX_EPOCH).unwrap();
        }
        symlink("one", "data").and_then(|()| symlink("data/conf", "app.conf")).unwrap();
        assert_eq!(default_logger().level(), Some(Level::Debug));
        symlink("two", "next").and_then(|()| fs::rename("next", "data")).unwrap();
        wait_for_level(Level::Error);
    }));
}

#[test]
fn garbage_and_half_written_files_leave_the_last_good_settings_and_are_told_once() {
    watching(
        &child!(|| {
            static TOLD: AtomicU64 = AtomicU64::new(0);
            rlog::set_error_handler(|_| _ = TOLD.fetch_add(1, SeqCst));
            replace("RLOG_LOG_LEVEL = DEBUG\n");
            wait_for_level(Level::Debug);
            let broken: [&[u8]; 3] =
                [b"\x7fELF\x01\x00\xff", b"RLOG_CALLER_INFO = no\nRLOG_LOG_LEVEL = WA", b"{\"level\": "];
            for (told, text) in (1..).zip(broken) {
                replace(text);
                wait_until("the report", || TOLD.load(SeqCst) == told);
                rlog::update_env();
                assert_eq!((default_logger().level(), TOLD.load(SeqCst)), (Some(Level::Debug), told));
            }
            let mut truncated = File::create("app.conf").unwrap();
            rlog::update_env();
            assert_eq!(default_logger().level(), Some(Level::Debug));
            std::io::Write::write_all(&mut truncated, b"RLOG_LOG_LEVEL = WARN\n").unwrap();
            wait_for_level(Level::Warn);
        })
        .with_conf(),
    );
}

#[cfg(unix)]
#[test]
fn an_interval_of_zero_starts_no_watcher_and_set_conf_file_applies_at_once() {
    child!(|| {
        let threads = || fs::read_dir("/proc/self/task").unwrap().count();
        let before = threads();
        fs::write("other.conf", "RLOG_LOG_LEVEL = DEBUG").unwrap();
        rlog::set_conf_file("other.conf");
        assert!(rlog::is_debug_enabled());
        assert_eq!(threads(), before);
    })
    .launch("")
    .without_file()
    .env("RLOG_CONF_CHECK_INTERVAL", "0")
    .run();
}

#[test]
fn destinations_and_formats_switch_under_load_with_each_record_in_one_place() {
    let program = child!(|| {
        rlog::enable_default_for_log_server();
        let done = AtomicBool::new(false);
        let flood = |source| {
            (0..)
                .take_while(|_| !done.load(SeqCst))
                .inspect(|&n| log_numbered(&default_logger(), source, n..n + 1))
                .count()
        };
        thread::scope(|scope| {
            let floods = [0, 1, 2].map(|source| scope.spawn(move || flood(source)));
            let steps = [
                ("app.log", "json", "{\""),
                ("b.log", "json", "{\""),
                ("b.log", "logfmt", "date="),
                ("c.log", "full", "INFO  "),
            ];
            for (file, format, sign) in steps {
                replace(format!(
                    "!RLOG_LOG_FILE = {file}\nRLOG_FORMATTER = {format}\nRLOG_CRASH_SAFE = {}\n",
                    format == "json"
                ));
                wait_until("the switch", || {
                    (thread::sleep(Duration::from_millis(20)), read(file).contains(sign)).1
                });
            }
            done.store(true, SeqCst);
            let sent = floods.map(|flood| flood.join().unwrap() as u64);
            rlog::close().unwrap();
            let found = numbers(&["app.log", "b.log", "c.log"].map(read).concat());
            assert!((0..).zip(sent).all(|(source, sent)| found[&source].iter().copied().eq(0..sent)));
        });
    })
    .with_conf();
    assert_eq!(watching(&program).stderr, "");
}

#[test]
fn set_output_lasts_until_the_destination_settings_change() {
    let program = child!(|| {
        rlog::set_output(File::create("writer").unwrap());
        info!("one");
        replace("RLOG_FORMATTER = {message}!\nRLOG_LOG_LEVEL = DEBUG\n");
        wait_for_level(Level::Debug);
        info!("two");
        replace("RLOG_LOG_STREAM = stdout\n");
        wait_for_level(Level::Info);
        info!("three");
    })
    .with_conf();
    let ended = watching(&program);
    assert!(
        program.read("writer").ends_with(": one\ntwo!\n")
            && ended.stdout.ends_with(": three\n")
            && ended.stderr.is_empty()
    );
    assert_eq!(program.read("app.log"), ended.stdout);
}

//! Rotation by time, under a clock that is set.

use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use rlog::sinks::{BufferedSink, LogSink, Period};
use rlog::{Level, Logger, Record, info};

use crate::evidence::*;

const DAY: i64 = 86_400;

/// Sets the clock to noon, so many days from today.
#[cfg(unix)]
fn set_day(days: i64) {
    let error = unsafe { &*libc::dlsym(libc::RTLD_DEFAULT, c"clock_error".as_ptr()).cast::<AtomicI64>() };
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64 - error.load(SeqCst);
    error.store(days * DAY + DAY / 2 - now % DAY, SeqCst);
    // A thread trusts its last reading for a moment.
    std::thread::sleep(Duration::from_millis(2));
}

#[cfg(unix)]
#[test]
fn periods_follow_a_clock_that_was_ahead_and_is_corrected() {
    let program = child!(|| {
        set_day(365);
        let file = bare_file(".").rotate(Period::Daily).generations(99).open().unwrap();
        let log = Logger::new(BufferedSink::new(file));
        for day in [365, 1, 2, 3] {
            set_day(day);
            info!(logger: log, "{day}");
            info!(logger: log, "{day}");
            log.flush().unwrap();
        }
    });
    program.launch_with_faults("").run();
    assert_eq!(generations(&program.folder), ["365\n365\n", "1\n1\n", "2\n2\n", "3\n3\n"]);
}

#[test]
fn after_a_restart_a_file_has_the_period_of_its_records_and_not_of_their_writing() {
    let folder = tempfile::tempdir().unwrap();
    for (text, days_ago) in [("old", 3), ("also old", 3), ("new", 0)] {
        let file = bare_file(&folder).rotate(Period::Daily).open().unwrap();
        static NOW: std::sync::LazyLock<SystemTime> = std::sync::LazyLock::new(SystemTime::now);
        file.log(&Record::new(*NOW - Duration::from_secs(days_ago * DAY as u64), Level::Info, text)).unwrap();
    }
    assert_eq!(generations(&folder), ["old\nalso old\n", "new\n"]);
}

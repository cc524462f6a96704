//! Sinks that wrap or feed others.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, UNIX_EPOCH};

use rlog::sinks::*;
use rlog::{Level, Logger, Record, debug, error, info, warn};

use crate::evidence::*;

/// A sink that fails while the flag is set.
fn flaky(text: &'static str) -> (impl LogSink, Arc<AtomicBool>, MemorySink) {
    let (down, memory) = (Arc::new(AtomicBool::new(true)), MemorySink::new());
    let (flag, inner) = (down.clone(), memory.clone());
    (
        FnSink::new(
            move |record| if flag.load(SeqCst) { Err(io::Error::other(text)) } else { inner.log(record) },
        ),
        down,
        memory,
    )
}

#[test]
fn one_failing_child_starves_no_other_and_alone_gets_the_notice() {
    for queued in [false, true] {
        let ((bad, down, recovered), good) = (flaky("down"), MemorySink::new());
        let multi = MultiSink::new().with(bad).with(good.clone());
        let log = if queued { Logger::new(BufferedSink::new(multi)) } else { Logger::new(multi) };
        log_numbered(&log, 0, 0..5);
        assert_eq!(log.flush().unwrap_err().to_string(), "down");
        down.store(false, SeqCst);
        log_numbered(&log, 0, 5..6);
        log.close().unwrap();
        assert_eq!((good.records().len(), log.stats().dropped), (6, 5));
        assert_eq!(
            text_of(&recovered, "{level} {message} {fields}"),
            "WARN rlog lost records dropped=5\nINFO <0:5>\n"
        );
    }
}

#[test]
fn filters_route_by_level_and_by_predicate() {
    let [low, high, db] = std::array::from_fn(|_| MemorySink::new());
    let routes = MultiSink::new()
        .with(FilterSink::levels(..Level::Warn, low.clone()))
        .with(FilterSink::levels(Level::Warn.., high.clone()))
        .with(FilterSink::when(|record| record.logger() == Some("db"), db.clone()));
    let log = Logger::new(BufferedSink::new(routes));
    info!(logger: log, "a");
    warn!(logger: log.child("db"), "b");
    debug!(logger: log, "c");
    log.close().unwrap();
    assert_eq!([low, high, db].map(|sink| sink.messages().concat()), ["ac", "b", "b"]);
}

#[test]
fn failover_adds_the_errors_and_goes_back() {
    let ((first, down, primary), (second, ..), spare) = (flaky("one"), flaky("two"), MemorySink::new());
    let log = Logger::new(FailoverSink::new().with(first).with(second).with(spare.clone()));
    info!(logger: log, k = 1; "a");
    down.store(false, SeqCst);
    info!(logger: log, "b");
    assert_eq!(text_of(&spare, "{message} {fields}"), "a k=1 failover_err_0=one failover_err_1=two\n");
    assert_eq!((primary.messages().concat().as_str(), log.stats().dropped), ("b", 0));
}

#[test]
fn a_rate_limit_is_for_each_call_site_and_reports_what_it_held_back() {
    let memory = MemorySink::new();
    let limited = RateLimitSink::new(2, Duration::from_secs(10), memory.clone());
    for (second, line) in [(0, 1), (1, 1), (2, 1), (3, 2), (4, 1), (10, 1)] {
        limited
            .log(
                &Record::new(UNIX_EPOCH + Duration::from_secs(second), Level::Warn, "x")
                    .with_location("a.rs", line),
            )
            .unwrap();
    }
    assert_eq!(
        (text_of(&memory, "{line}{fields}").as_str(), limited.dropped()),
        ("1\n1\n2\n1 suppressed=2\n1\n", 2)
    );
}

#[test]
fn a_flight_recorder_writes_its_last_records_when_an_error_comes() {
    let memory = MemorySink::new();
    let log = Logger::new(FlightRecorderSink::new(2, memory.clone()));
    (0..5).for_each(|n| debug!(logger: log, "{n}"));
    info!(logger: log, "i");
    (0..2).for_each(|_| error!(logger: log, "e"));
    assert_eq!(memory.messages().concat(), "i34ee");
}

#[test]
fn a_full_dropping_channel_counts_its_losses() {
    let (sink, records) = ChannelSink::new(2, Overflow::Drop);
    let log = Logger::new(sink);
    log_numbered(&log, 0, 0..5);
    assert!(log.close().is_err());
    assert_eq!((records.iter().count(), log.stats().dropped), (2, 3));
}

#[test]
fn a_channel_with_a_timed_block_waits_for_room_and_then_refuses() {
    let record = rlog::Record::now(rlog::Level::Info, "sent");
    let channel = |millis| ChannelSink::new(1, Overflow::BlockFor(std::time::Duration::from_millis(millis)));
    let ((patient, records), (hasty, _unread)) = (channel(60_000), channel(10));
    let reader = std::thread::spawn(move || records.iter().count());
    (0..100).for_each(|_| patient.log(&record).unwrap());
    patient.close().unwrap();
    assert_eq!(reader.join().unwrap(), 100);
    hasty.log(&record).unwrap();
    assert_eq!(hasty.log(&record).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
}

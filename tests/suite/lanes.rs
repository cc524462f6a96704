//! Many threads at one queue: its bound, its order, and its clock.

use std::sync::{Barrier, Mutex};
use std::thread;
use std::time::{Duration, SystemTime};

use rlog::sinks::{BufferedSink, FnSink, LogSink, MemorySink, Overflow};
use rlog::{Logger, info};

use crate::evidence::*;

#[test]
#[cfg_attr(windows, ignore = "Wine takes minutes to start 22,000 threads")]
fn idle_and_short_lived_threads_hold_none_of_the_queue() {
    child!(|| {
        let valve = Valve::default();
        // Nothing is written until the end, so every record has to fit.
        let log = Logger::new(BufferedSink::builder().overflow(Overflow::Drop).build(valve.clone()));
        let idle = Barrier::new(2001);
        let small = || thread::Builder::new().stack_size(64 << 10);
        thread::scope(|scope| {
            for _ in 0..2000 {
                let log_and_stay = || {
                    info!(logger: log, "idle");
                    idle.wait();
                    idle.wait();
                };
                small().spawn_scoped(scope, log_and_stay).unwrap();
            }
            idle.wait();
            for _ in 0..20_000 {
                small().spawn_scoped(scope, || info!(logger: log, "brief")).unwrap().join().unwrap();
            }
            log_numbered(&log, 0, 0..30_000);
            let dropped = log.stats().dropped;
            log_numbered(&log, 1, 0..100_000);
            idle.wait();
            assert_eq!(dropped, 0);
        });
        valve.open();
        log.close().unwrap();
        assert!(
            (52_000..(4 << 20) / 60).contains(&valve.memory.records().len()),
            "the bound is the whole queue's"
        );
    })
    .run();
}

#[test]
fn calls_keep_their_order_across_threads_while_others_flood() {
    let memory = MemorySink::new();
    let kept = memory.clone();
    let sink = FnSink::new(move |record| if record.message() == "noise" { Ok(()) } else { kept.log(record) });
    let (log, next) = (Logger::new(BufferedSink::new(sink)), Mutex::new(0));
    let take_turns = || {
        for _ in 0..5000 {
            info!(logger: log, "noise");
            let mut next = next.lock().unwrap();
            log_numbered(&log, 0, *next..*next + 1);
            *next += 1;
        }
    };
    thread::scope(|scope| (0..12).for_each(|_| drop(scope.spawn(take_turns))));
    log.close().unwrap();
    assert_complete(&memory.messages().join("\n"), 1, 60_000);
}

#[test]
fn a_sink_that_orders_records_itself_has_that_order_kept_by_its_queue() {
    let memory = MemorySink::new();
    let (queue, next) = (BufferedSink::new(memory.clone()), Mutex::new(0));
    let log = Logger::new(FnSink::new(move |record| {
        let mut next = next.lock().unwrap();
        *next += 1;
        queue.log(&record.with_message(&format!("<0:{}>", *next - 1)))
    }));
    log_from_threads(&log, 4, 20_000);
    log.close().unwrap();
    crate::child::wait_until("the queue", || memory.records().len() == 80_000);
    assert_complete(&memory.messages().join("\n"), 1, 80_000);
}

#[test]
fn a_records_time_is_the_systems() {
    let (log, memory) = memory_logger();
    let slack = Duration::from_micros(3);
    for _ in 0..20_000 {
        let (before, (), after) = (SystemTime::now(), info!(logger: log, "now"), SystemTime::now());
        assert!((before - slack..after + slack).contains(&memory.take()[0].as_record().time()));
    }
}

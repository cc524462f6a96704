//! The queue's guarantees: order, bounds, loss counts, flush, close and waking.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fs, io, thread};

use rlog::sinks::{BufferedSink, FnSink, LogSink, MemorySink, Overflow};
use rlog::{Logger, Record, error, info};

#[cfg(unix)]
use crate::child::rlogs_threads;
use crate::child::{case, wait_until};
use crate::evidence::*;

#[test]
fn eight_threads_lose_nothing_across_many_rotations() {
    let folder = tempfile::tempdir().unwrap();
    let log = Logger::new(BufferedSink::new(
        bare_file(&folder).max_bytes(100_000).generations(1000).open().unwrap(),
    ));
    log_from_threads(&log, 8, 100_000);
    log.close().unwrap();
    let files = generations(&folder);
    assert!(files.len() > 50 && files.iter().all(|file| file.len() <= 100_000));
    assert_complete(&files.concat(), 8, 100_000);
}

#[test]
fn a_call_that_returned_first_comes_first_on_any_thread() {
    let memory = MemorySink::new();
    let (log, next) =
        (Logger::new(BufferedSink::builder().capacity_bytes(8192).build(memory.clone())), Mutex::new(0));
    let take_turn = |_| {
        let mut next = next.lock().unwrap();
        log_numbered(&log, 0, *next..*next + 1);
        *next += 1;
    };
    thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(|| (0..5000).for_each(take_turn)))));
    log.close().unwrap();
    assert_complete(&memory.messages().join("\n"), 1, 20_000);
}

#[test]
fn every_part_of_a_record_survives_the_queue() {
    let (direct, queued) = (MemorySink::new(), MemorySink::new());
    let queue = BufferedSink::builder().capacity_bytes(4096).build(queued.clone());
    let log = Logger::new(rlog::sinks::MultiSink::new().with(direct.clone()).with(queue));
    for n in 0..200u32 {
        rlog::trace!(logger: log.child("db"), depth: n, n, f = 0.5, big = u128::MAX, s = "é"; "{}", "x".repeat(n as usize * 7));
        error!(logger: log, target: &n.to_string(), "late target");
        info!(logger: log, "same site");
    }
    log.close().unwrap();
    let all = "{time} {level} {logger} {target} {file} {line} {function} {thread} {message} {fields}";
    assert_eq!(text_of(&queued, all), text_of(&direct, all));
    assert_eq!(queued.records()[597].as_record().depth(), Some(199));
}

#[test]
fn written_and_dropped_add_up_to_sent_and_the_sink_is_told() {
    let valve = Valve::default();
    let log = Logger::new(
        BufferedSink::builder().capacity_bytes(16 << 10).overflow(Overflow::Drop).build(valve.clone()),
    );
    log_from_threads(&log, 4, 5000);
    valve.open();
    let text = || text_of(&valve.memory, "{message} {fields}");
    wait_until("a notice with no flush", || announced(&text()) > 0);
    log_numbered(&log, 4, 0..20_000);
    log.close().unwrap();
    assert_eq!(count(&text()) + log.stats().dropped, 40_000);
    assert_eq!(announced(&text()), log.stats().dropped);
    assert!(
        numbers(&text()).range(..4).map(|(_, kept)| kept.len()).sum::<usize>() < (16 << 10) / 44,
        "the queue is bounded"
    );
}

#[test]
fn a_lone_record_reaches_its_sink_flushed_with_no_help() {
    #[derive(Default)]
    struct Buffering(AtomicU64, AtomicU64);
    impl LogSink for Buffering {
        fn log(&self, _: &Record<'_>) -> io::Result<()> {
            self.0.fetch_add(1, SeqCst);
            Ok(())
        }
        fn flush(&self) -> io::Result<()> {
            self.1.store(self.0.load(SeqCst), SeqCst);
            Ok(())
        }
    }
    let sink = Arc::new(Buffering::default());
    let log = Logger::new(BufferedSink::new(sink.clone()));
    let mut random = fastrand::Rng::with_seed(2);
    for sent in 1..=40 {
        // The pauses straddle the moment at which the writer falls asleep.
        thread::sleep(Duration::from_micros(random.u64(0..60_000)));
        info!(logger: log, "lone");
        wait_until("the record", || sink.1.load(SeqCst) == sent);
    }
}

#[cfg(unix)]
#[test]
fn an_idle_writer_makes_no_wake_ups() {
    child!(|| {
        let log = Logger::new(BufferedSink::new(MemorySink::new()));
        info!(logger: log, "once");
        let switches = || {
            let writers = rlogs_threads().into_iter();
            writers
                .flat_map(|status| {
                    status.lines().find(|line| line.starts_with("voluntary_ctxt")).map(String::from)
                })
                .collect::<Vec<_>>()
        };
        wait_until("a second with no wake-up", || {
            let before = switches();
            thread::sleep(Duration::from_secs(1));
            before.len() == 1 && switches() == before
        });
    })
    .run();
}

#[test]
fn flush_returns_with_all_earlier_records_while_four_threads_flood() {
    for overflow in [Overflow::Block, Overflow::Drop] {
        let (marks, stop) = (Arc::new(AtomicU64::new(0)), AtomicBool::new(false));
        let seen = marks.clone();
        let sink = FnSink::new(move |record| {
            seen.fetch_add((record.message() == "mark").into(), SeqCst);
            Ok(())
        });
        let log =
            Logger::new(BufferedSink::builder().capacity_bytes(64 << 10).overflow(overflow).build(sink));
        thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    while !stop.load(SeqCst) {
                        log_numbered(&log, 0, 0..100)
                    }
                });
            }
            let late = (1..=30).find(|&sent| {
                info!(logger: log, "mark");
                log.flush().is_err() || (overflow == Overflow::Block && marks.load(SeqCst) != sent)
            });
            stop.store(true, SeqCst);
            assert_eq!(late, None);
        });
    }
}

/// The parts of the protocol that the model checker cannot see into. `STRESS_ROUNDS` makes the run longer.
#[test]
fn flush_close_and_waking_hold_under_seeded_stress() {
    for seed in 0..std::env::var("STRESS_ROUNDS").map_or(400, |rounds| rounds.parse().unwrap()) {
        let mut random = fastrand::Rng::with_seed(seed);
        let overflow = if random.bool() { Overflow::Block } else { Overflow::Drop };
        let seen = Arc::new([const { AtomicU64::new(0) }; 4]);
        let counts = seen.clone();
        let sink = FnSink::new(move |record| {
            if let Some((source, number)) = record.message().trim_end().split_once(':') {
                let before = counts[source.parse::<usize>().unwrap()].fetch_add(1, SeqCst);
                assert!(overflow == Overflow::Drop || before == number.parse::<u64>().unwrap());
            }
            Ok(())
        });
        let queue =
            BufferedSink::builder().capacity_bytes(1 << random.u32(10..16)).overflow(overflow).build(sink);
        let caller = |source: usize, mut random: fastrand::Rng| {
            let mut accepted = 0;
            for _ in 0..random.u32(1..300) {
                let (text, level) = (
                    format!("{source}:{accepted}{:1$}", "", 1 << random.u32(0..12)),
                    rlog::Level::ALL[random.usize(..7)],
                );
                match random.u32(0..400) {
                    0 => queue.close().unwrap(),
                    1..20 => {
                        queue.flush().unwrap();
                        assert!(
                            overflow == Overflow::Drop || seen[source].load(SeqCst) == accepted,
                            "seed {seed}"
                        );
                    }
                    20..40 => thread::yield_now(),
                    _ => accepted += u64::from(queue.log(&Record::now(level, &text)).is_ok()),
                }
            }
            accepted
        };
        let accepted: u64 = thread::scope(|scope| {
            let callers: Vec<_> = (0..4)
                .map(|source| (source, random.fork()))
                .map(|(source, random)| scope.spawn(move || caller(source, random)))
                .collect();
            callers.into_iter().map(|caller| caller.join().unwrap()).sum()
        });
        queue.close().unwrap();
        assert_eq!(
            seen.iter().map(|count| count.load(SeqCst)).sum::<u64>() + queue.dropped(),
            accepted,
            "seed {seed}"
        );
    }
}

#[test]
fn close_from_two_threads_during_logging_loses_no_record_that_had_returned() {
    for _ in 0..30 {
        let memory = MemorySink::new();
        let (log, returned) = (
            Logger::new(BufferedSink::builder().capacity_bytes(2048).build(memory.clone())),
            AtomicU64::new(0),
        );
        thread::scope(|scope| {
            scope.spawn(|| {
                (0..3000).for_each(|n| (log_numbered(&log, 0, n..n + 1), returned.store(n + 1, SeqCst)).1)
            });
            wait_until("some records", || returned.load(SeqCst) > 50);
            let (before, log, memory) = (returned.load(SeqCst), &log, &memory);
            for _ in 0..2 {
                scope.spawn(move || {
                    log.close().unwrap();
                    assert!(memory.records().len() as u64 >= before);
                });
            }
        });
        assert_complete(&memory.messages().join("\n"), 1, memory.records().len() as u64);
        assert_eq!(memory.records().len() as u64 + log.stats().dropped, 3000);
    }
}

#[cfg(unix)]
#[test]
fn five_hundred_rounds_of_open_and_close_leave_no_thread_or_descriptor() {
    let program = child!(|| {
        let held =
            || ["/proc/self/task", "/proc/self/fd"].map(|folder| fs::read_dir(folder).unwrap().count());
        // The thread that drains on signals stays.
        rlog::flush_on_signals();
        let before = held();
        for round in 0..500 {
            rlog::enable_default_for_service();
            log_numbered(&rlog::default_logger(), 0, round..round + 1);
            if round % 2 == 1 {
                rlog::close().unwrap();
                info!("<1:0> is after the close");
            }
        }
        wait_until("threads and descriptors to be gone", || held() == before);
    });
    program.run();
    assert_complete(&program.read("app.log"), 1, 500);
}

#[test]
fn a_sink_that_hangs_is_given_up_and_the_loss_reported() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_millis(300));
        if case() == "direct" {
            struct Stuck;
            impl LogSink for Stuck {
                fn log(&self, _: &Record<'_>) -> io::Result<()> {
                    Ok(())
                }
                fn flush(&self) -> io::Result<()> {
                    loop {
                        thread::park()
                    }
                }
            }
            return assert_eq!(Logger::new(Stuck).close().unwrap_err().kind(), io::ErrorKind::TimedOut);
        }
        let hangs_at_ten = |record: &Record<'_>| loop {
            if record.message() != "<0:10>" {
                break Ok(());
            }
            thread::park();
        };
        rlog::set_default(Logger::new(BufferedSink::new(FnSink::new(hangs_at_ten))));
        log_numbered(&rlog::default_logger(), 0, 0..100);
        if case() == "close" {
            assert_eq!(rlog::close().unwrap_err().kind(), io::ErrorKind::TimedOut);
            assert_eq!(rlog::stats().dropped, 90);
        }
    });
    for (case, told) in [
        ("close", "90 queued records are lost"),
        ("exit", "90 queued records are lost"),
        ("direct", "no progress"),
    ] {
        let stderr = program.launch(case).run().stderr;
        assert!(stderr.starts_with("rlog: ") && stderr.contains(told), "{case}: {stderr}");
    }
}

#[test]
fn a_slow_sink_that_makes_progress_loses_nothing() {
    let memory = MemorySink::new();
    let inner = memory.clone();
    let slow = FnSink::new(move |record| {
        thread::sleep(Duration::from_millis(30));
        inner.log(record)
    });
    let log = Logger::new(BufferedSink::builder().stall_timeout(Duration::from_secs(1)).build(slow));
    log_numbered(&log, 0, 0..80);
    log.close().unwrap();
    assert_complete(&memory.messages().join("\n"), 1, 80);
}

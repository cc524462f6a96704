//! Written + dropped = accepted, whatever the sinks are nested in and whatever becomes of them.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{io, thread};

use rlog::sinks::*;
use rlog::{Fields, Level, Logger, Record, Value, default_logger, info};

use crate::child::{case, wait_until};
use crate::evidence::*;

fn down() -> impl LogSink {
    FnSink::new(|_| Err(io::Error::other("down")))
}

fn impatient() -> BufferedSinkBuilder {
    BufferedSink::builder().stall_timeout(Duration::from_millis(200))
}

/// Takes ten records, and then waits for the valve.
fn stuck_at_ten(valve: &Valve, written: &MemorySink) -> impl LogSink + use<> {
    let (valve, written) = (valve.clone(), written.clone());
    FnSink::new(move |record| {
        if record.message() == "<0:10>" {
            valve.log(record)?;
        }
        written.log(record)
    })
}

/// Forwards all but `log` in the one way that there is.
struct Wrapper<S>(S);

impl<S: LogSink> LogSink for Wrapper<S> {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        self.0.log(record)
    }

    fn wrapped_sink(&self) -> Option<&dyn LogSink> {
        Some(&self.0)
    }
}

/// Takes a batch in one call, which lasts `each` for each record and `once` more.
struct Database {
    each: Duration,
    once: Duration,
    rows: Arc<AtomicU64>,
    calls: Arc<AtomicU64>,
}

impl LogSink for Database {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        Ok(self.log_batch(&[*record])?)
    }

    fn log_batch(&self, records: &[Record<'_>]) -> Result<(), Loss> {
        thread::sleep(self.once + self.each * records.len() as u32);
        self.rows.fetch_add(records.len() as u64, SeqCst);
        self.calls.fetch_add(1, SeqCst);
        Ok(())
    }
}

#[test]
fn a_slow_sink_that_takes_batches_loses_nothing_and_one_that_pays_by_the_call_gets_large_ones() {
    for (each, once, most_calls) in [(2, 0, 1500), (0, 40, 40)] {
        let (rows, calls) = (Arc::<AtomicU64>::default(), Arc::<AtomicU64>::default());
        let [each, once] = [each, once].map(Duration::from_millis);
        let database = Database { each, once, rows: rows.clone(), calls: calls.clone() };
        let log = Logger::new(BufferedSink::builder().stall_timeout(Duration::from_secs(1)).build(database));
        log_numbered(&log, 0, 0..1500);
        log.close().unwrap();
        assert_eq!((rows.load(SeqCst), log.stats().dropped), (1500, 0));
        assert!(calls.load(SeqCst) <= most_calls, "{calls:?} calls");
    }
}

/// Takes the place of the C library's, in this program alone.
#[cfg(target_os = "linux")]
#[unsafe(no_mangle)]
extern "C" fn fdatasync(descriptor: libc::c_int) -> libc::c_int {
    if std::env::var_os("SLOW_DISK").is_some() {
        std::fs::write("synced", "").unwrap();
        thread::sleep(Duration::from_millis(900));
    }
    unsafe { libc::syscall(libc::SYS_fdatasync, descriptor) as libc::c_int }
}

#[cfg(target_os = "linux")]
#[test]
fn a_sync_that_outlasts_the_stall_timeout_is_waited_for() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_millis(300));
        let file = bare_file(".").sync(true).max_bytes(500).open().unwrap();
        let log = if case() == "queued" { Logger::new(BufferedSink::new(file)) } else { Logger::new(file) };
        log_numbered(&log, 0, 0..100);
        log.close().unwrap();
    });
    for case in ["queued", "direct"] {
        let program = program.fresh();
        assert_eq!(program.launch(case).env("SLOW_DISK", "yes").run().stderr, "");
        assert_complete(&generations(&program.folder).concat(), 1, 100);
        assert!(program.path("synced").exists());
    }
}

#[test]
fn a_sink_that_is_given_up_is_counted_exactly_in_any_nesting_and_again_if_it_wakes() {
    type Nest = fn(Box<dyn LogSink>) -> Box<dyn LogSink>;
    let nestings: [Nest; 7] = [
        |sink| Box::new(impatient().build(sink)),
        |sink| Box::new(impatient().build(MultiSink::new().with(sink))),
        |sink| Box::new(impatient().build(FilterSink::when(|_| true, FailoverSink::new().with(sink)))),
        |sink| Box::new(impatient().build(impatient().capacity_bytes(1024).build(sink))),
        |sink| Box::new(impatient().build(Wrapper(FlightRecorderSink::new(1, sink)))),
        |sink| Box::new(MultiSink::new().with(impatient().build(sink))),
        |sink| Box::new(RateLimitSink::new(1000, Duration::MAX, impatient().build(sink))),
    ];
    for (index, nest) in nestings.into_iter().enumerate() {
        let (valve, memory) = (Valve::default(), MemorySink::new());
        let log = Logger::new(nest(Box::new(stuck_at_ten(&valve, &memory))));
        let written = || count(&memory.messages().join("\n"));
        log_numbered(&log, 0, 0..100);
        assert_eq!(log.close().unwrap_err().kind(), io::ErrorKind::TimedOut, "nesting {index}");
        assert_eq!((written(), log.stats().dropped), (10, 90), "nesting {index}");
        valve.open();
        wait_until("the late records", || written() > 10 && written() + log.stats().dropped == 100);
    }
}

#[test]
fn the_count_behind_a_wrapper_stays_true_after_the_wrapper_is_dropped() {
    /// Has lost seven of its own.
    struct ByHand<S>(S, Arc<()>);

    impl<S: LogSink> LogSink for ByHand<S> {
        fn log(&self, record: &Record<'_>) -> io::Result<()> {
            self.0.log(record)
        }
        fn close(&self) -> io::Result<()> {
            self.0.close()
        }
        fn dropped(&self) -> u64 {
            7 + self.0.dropped()
        }
        fn wrapped_sink(&self) -> Option<&dyn LogSink> {
            Some(&self.0)
        }
    }

    for depth in 0..3 {
        let (valve, memory, alive) = (Valve::default(), MemorySink::new(), Arc::new(()));
        let by_hand = ByHand(impatient().build(stuck_at_ten(&valve, &memory)), alive.clone());
        let watched = Arc::downgrade(&by_hand.1);
        drop(alive);
        let log = match depth {
            0 => Logger::new(by_hand),
            1 => Logger::new(Wrapper(by_hand)),
            _ => Logger::new(Wrapper(MultiSink::new().with(Wrapper(by_hand)))),
        };
        let written = || count(&memory.messages().join("\n"));
        log_numbered(&log, 0, 0..100);
        log.set_sink(NopSink);
        let _ = log.flush();
        wait_until("the wrapper to be dropped", || watched.strong_count() == 0);
        assert_eq!((written(), log.stats().dropped), (10, 97), "depth {depth}");
        valve.open();
        wait_until("the late records", || written() > 10 && written() + log.stats().dropped == 107);
    }
}

#[test]
fn a_wrapper_that_names_its_sink_forwards_levels_flushes_and_losses() {
    let (valve, folder) = (Valve::default(), tempfile::tempdir().unwrap());
    let sinks = MultiSink::new().with(valve.clone()).with(bare_file(&folder).open().unwrap());
    let queue = BufferedSink::builder().capacity_bytes(2048).overflow(Overflow::Drop).build(sinks);
    let log = Logger::new(Wrapper(FilterSink::levels(Level::Info.., queue)));
    assert_eq!(log.level(), Some(Level::Info));
    log_numbered(&log, 0, 0..500);
    valve.open();
    log.flush().unwrap();
    let dropped = log.stats().dropped;
    assert!(dropped > 0 && count(&valve.memory.messages().join("\n")) + dropped == 500);
    std::fs::remove_file(folder.path().join("app.log")).unwrap();
    log.reopen().unwrap();
    assert_eq!(names(&folder), ["app.log"]);
}

#[test]
fn what_a_fallback_drops_is_counted() {
    let (valve, folder) = (Valve::default(), tempfile::tempdir().unwrap());
    std::fs::write(folder.path().join("plain"), "").unwrap();
    let spare = BufferedSink::builder().capacity_bytes(2048).overflow(Overflow::Drop).build(valve.clone());
    let log = Logger::new(bare_file(folder.path().join("plain")).fallback(spare).open().unwrap());
    log_numbered(&log, 0, 0..500);
    valve.open();
    log.close().unwrap();
    assert_eq!(count(&valve.memory.messages().join("\n")) + log.stats().dropped, 500);
}

#[test]
fn a_notice_that_is_lost_or_held_back_is_not_counted() {
    let inner: [Box<dyn LogSink>; 3] = [
        Box::new(BufferedSink::new(down())),
        Box::new(RateLimitSink::new(1, Duration::MAX, down())),
        Box::new(BufferedSink::new(MultiSink::new().with(BufferedSink::new(down())))),
    ];
    for sink in inner {
        let log =
            Logger::new(BufferedSink::builder().capacity_bytes(1024).overflow(Overflow::Drop).build(sink));
        log_numbered(&log, 0, 0..5000);
        assert!(log.close().is_err());
        assert_eq!(log.stats().dropped, 5000);
    }
}

#[test]
fn counts_and_the_failure_outlive_a_sink_that_the_handler_replaces() {
    child!(|| {
        let (valve, spare, once) = (Valve::default(), MemorySink::new(), AtomicBool::new(false));
        let (gate, replacement) = (valve.clone(), spare.clone());
        rlog::set_default(Logger::new(BufferedSink::new(FnSink::new(move |record| {
            gate.log(record).and(Err(io::Error::other("disk full")))
        }))));
        rlog::set_error_handler(move |_| {
            if !once.swap(true, SeqCst) {
                default_logger().set_sink(replacement.clone());
                info!("switched");
            }
        });
        log_numbered(&default_logger(), 0, 0..5000);
        valve.open();
        wait_until("the switch", || spare.messages() == ["switched"]);
        assert_eq!(
            (rlog::close().unwrap_err().to_string().as_str(), rlog::stats().dropped),
            ("disk full", 5000)
        );
    })
    .run();
}

#[test]
fn a_failure_reaches_the_program_whoever_else_flushed() {
    let program = child!(|| {
        let queue = Arc::new(BufferedSink::new(down()));
        rlog::set_default(Logger::new(queue.clone()));
        info!("lost");
        match case().as_str() {
            "thread" => assert!(thread::spawn(rlog::flush).join().unwrap().is_err()),
            "sink" => assert!(queue.flush().is_err()),
            "panic" => assert!(std::panic::catch_unwind(|| panic!()).is_err()),
            _ => rlog::enable_default_for_log_server(),
        }
        assert_eq!(rlog::flush().unwrap_err().to_string(), "down");
    });
    for case in ["thread", "sink", "panic", "preset"] {
        program.launch(case).run();
    }
}

#[test]
fn a_failure_is_heard_once_and_not_by_a_thread_that_came_later() {
    let (failing, memory) = (AtomicBool::new(true), MemorySink::new());
    let log = Logger::new(FnSink::new(move |record| {
        if failing.swap(false, SeqCst) { Err(io::Error::other("once")) } else { memory.log(record) }
    }));
    info!(logger: log, "lost");
    assert!(log.flush().is_err());
    thread::scope(|scope| scope.spawn(|| (info!(logger: log, "kept"), log.flush()).1).join().unwrap())
        .unwrap();
    log.close().unwrap();
}

#[test]
fn a_sinks_own_count_is_asked_for_and_kept() {
    #[derive(Default)]
    struct Sampler(Mutex<u64>);
    impl LogSink for Sampler {
        fn log(&self, _: &Record<'_>) -> io::Result<()> {
            *self.0.lock().unwrap() += 1;
            Ok(())
        }
        fn dropped(&self) -> u64 {
            *self.0.lock().unwrap()
        }
    }
    let log = Logger::new(Sampler::default());
    log_numbered(&log, 0, 0..3);
    assert_eq!(log.stats().dropped, 3);
    log_numbered(&log, 0, 3..5);
    log.set_sink(BufferedSink::new(Sampler::default()));
    log_numbered(&log, 0, 5..9);
    log.close().unwrap();
    assert_eq!(log.stats().dropped, 9);
}

#[test]
fn a_panic_in_a_predicate_a_writer_or_a_lazy_field_costs_only_its_own_record() {
    struct Picky(Arc<Mutex<Vec<u8>>>);
    impl io::Write for Picky {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            assert!(!String::from_utf8_lossy(bytes).contains("<0:70>"));
            self.0.lock().unwrap().write(bytes)
        }
        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let (bytes, calls) = (Arc::<Mutex<Vec<u8>>>::default(), AtomicU64::new(0));
    let writer = WriterSink::new(Picky(bytes.clone())).format(pattern("{message} {fields}"));
    let filter =
        FilterSink::when(|record| record.message() != "<0:50>" || panic!("in the predicate"), writer);
    let log = Logger::new(BufferedSink::new(filter))
        .with_lazy_field("lazy", move || assert_ne!(calls.fetch_add(1, SeqCst), 90));
    log_numbered(&log, 0, 0..100);
    assert!(log.close().is_err());
    let text = String::from_utf8(bytes.lock().unwrap().clone()).unwrap();
    assert!(numbers(&text)[&0].iter().copied().eq((0..100).filter(|n| ![50, 70].contains(n))), "{text}");
    assert!(text.contains("<0:90> lazy=\"[formatting failed]\"\n") && log.stats().dropped == 2);
}

#[test]
fn no_list_of_fields_outgrows_what_a_page_can_describe() {
    let (key, mut fields) = ("k".repeat(60_000), Fields::new());
    // Far enough past the limit to show it; past 4 GiB the length would wrap.
    for n in 0..1000 {
        fields.push(&format!("{n}{key}"), n);
    }
    for _ in 0..3 {
        fields.append(fields.clone().iter());
    }
    let memory = MemorySink::new();
    let queue = BufferedSink::new(memory.clone());
    queue.log(&Record::now(Level::Info, "é").with_fields(&fields)).unwrap();
    say(&queue, "next");
    queue.close().unwrap();
    let kept = memory.records();
    let size: usize = kept[0].as_record().fields().map(|(key, _)| key.len()).sum();
    assert!(size < 18 << 20 && kept[0].as_record().field("fields") == Some(Value::Str("[truncated]")));
    assert_eq!(memory.messages(), ["é", "next"]);
}

#[test]
fn a_repeated_key_keeps_its_last_place_and_value_in_lists_of_any_length() {
    let mut random = fastrand::Rng::with_seed(12);
    for _ in 0..300 {
        let (mut fields, mut model, keys) = (Fields::new(), Vec::new(), random.u32(1..150));
        for value in 0..random.i64(0..200) {
            let key = format!("k{}", random.u32(0..keys));
            match random.bool() {
                true => fields.push(&key, value),
                false => fields.append(Fields::new().with(&key, -1).with(&key, value).iter()),
            }
            model.retain(|(other, _)| *other != key);
            model.push((key, value));
        }
        assert!(fields.iter().eq(model.iter().map(|(key, value)| (key.as_str(), Value::I64(*value)))));
    }
}

#[test]
fn a_batch_that_fails_at_two_depths_counts_each_record_once() {
    /// Refuses some records itself, and passes on the others.
    struct Picky(MultiSink);
    impl LogSink for Picky {
        fn log(&self, record: &Record<'_>) -> io::Result<()> {
            if record.message() == "outer" { Err(io::Error::other("picky")) } else { self.0.log(record) }
        }
        fn wrapped_sink(&self) -> Option<&dyn LogSink> {
            Some(&self.0)
        }
    }
    for messages in [["outer", "inner", "inner"], ["inner", "outer", "inner"], ["inner", "outer", "outer"]] {
        let down = FnSink::new(|_| Err(io::Error::other("down")));
        let sink = MultiSink::new().with(Picky(MultiSink::new().with(down)));
        let loss = sink.log_batch(&messages.map(|message| Record::now(Level::Info, message))).unwrap_err();
        assert_eq!((loss.records, sink.dropped()), (3, 3), "{messages:?}");
    }
}

#[test]
fn wrappers_that_share_a_sink_and_read_it_twice_are_counted_exactly() {
    /// Has lost a hundred of its own.
    struct Gauged(Arc<dyn LogSink>);

    impl LogSink for Gauged {
        fn log(&self, record: &Record<'_>) -> io::Result<()> {
            self.0.log(record)
        }
        fn dropped(&self) -> u64 {
            std::hint::black_box(self.0.dropped());
            100 + self.0.dropped()
        }
        fn wrapped_sink(&self) -> Option<&dyn LogSink> {
            Some(&self.0)
        }
    }

    let shared = Arc::new(BufferedSink::new(rlog::sinks::FnSink::new(|_| Err(io::Error::other("full")))));
    (0..10).for_each(|_| say(&*shared, "lost"));
    shared.flush().unwrap_err();
    let log = Logger::new(NopSink);
    for wrappers in 1..20 {
        log.set_sink(Gauged(shared.clone()));
        assert_eq!(log.stats().dropped, 10 + 100 * wrappers);
        // This sums up the wrappers that are gone.
        let _ = log.flush();
    }
}

#[test]
fn losses_whose_notice_cannot_arrive_are_told_on_stderr_at_close_and_at_exit() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_millis(500));
        let (valve, case) = (Valve::default(), case());
        let dropping = BufferedSink::builder().capacity_bytes(4096).overflow(Overflow::Drop);
        let (held, fails) = (valve.clone(), case.starts_with("failing"));
        let sink = FnSink::new(move |record| {
            held.log(record)?;
            if fails {
                return Err(io::Error::other("down"));
            }
            println!("{}", record.message());
            Ok(())
        });
        rlog::set_default(Logger::new(match case.split_once(", ").unwrap().0 {
            "failing" => dropping.build(MultiSink::new().with(sink)),
            "deaf to warnings" => dropping.build(FilterSink::levels(Level::Error.., sink)),
            _ => dropping.build(sink),
        }));
        for number in 0..1000 {
            rlog::error!("<0:{number}>");
        }
        if !case.starts_with("hung") {
            valve.open();
        }
        if case.ends_with("close") {
            let _ = rlog::close();
        }
    });
    for sink in ["hung", "failing", "deaf to warnings"] {
        for ending in ["close", "exit"] {
            let ended = program.launch(&format!("{sink}, {ending}")).run();
            let words: Vec<_> = ended.stderr.split_whitespace().collect();
            let counts = words.windows(2).filter(|pair| ["records", "queued"].contains(&pair[1]));
            let told: u64 = counts.filter_map(|pair| pair[0].parse::<u64>().ok()).sum();
            assert_eq!(count(&ended.stdout) + told, 1000, "{sink}, {ending}: {}", ended.stderr);
        }
    }
}

#[test]
fn what_a_sink_refused_is_told_once_though_it_hangs_in_the_notice() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_millis(300));
        static HANGS: AtomicBool = AtomicBool::new(false);
        let sink = FnSink::new(|_| if HANGS.load(SeqCst) { hang() } else { Err(io::Error::other("down")) });
        rlog::set_default(match case().split_once(", ").unwrap().0 {
            "bare" => Logger::new(sink),
            "multi" => Logger::new(MultiSink::new().with(sink)),
            _ => Logger::new(BufferedSink::new(MultiSink::new().with(sink))),
        });
        log_numbered(&rlog::default_logger(), 0, 0..7);
        wait_until("the losses", || rlog::stats().dropped == 7);
        HANGS.store(true, SeqCst);
        if case().ends_with("close") {
            assert!(rlog::close().is_err());
        }
    });
    for sink in ["bare", "multi", "queued"] {
        for ending in ["close", "exit"] {
            let stderr = program.launch(&format!("{sink}, {ending}")).run().stderr;
            assert_eq!(
                stderr.matches("7 records were lost in the end").count(),
                1,
                "{sink}, {ending}: {stderr}"
            );
        }
    }
}

#[test]
fn what_a_rate_limit_held_back_is_not_blamed_on_a_sink_that_hangs_beside_it() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_millis(300));
        let limited = RateLimitSink::new(2, Duration::MAX, MemorySink::new());
        let log = Logger::new(BufferedSink::new(MultiSink::new().with(limited).with(FnSink::new(
            |record| {
                if record.message() == "last" { hang() } else { Ok(()) }
            },
        ))));
        log_numbered(&log, 0, 0..100);
        log.flush().unwrap();
        assert_eq!(log.stats().dropped, 98);
        info!(logger: log, "last");
        assert!(log.close().is_err());
    });
    let stderr = program.run().stderr;
    assert!(stderr.contains("made no progress") && !stderr.contains("lost in the end"), "{stderr}");
}

#[test]
fn a_sink_that_wants_no_warnings_is_not_given_the_notice() {
    #[derive(Debug)]
    struct ErrorsOnly(MemorySink);
    impl LogSink for ErrorsOnly {
        fn log(&self, record: &Record<'_>) -> io::Result<()> {
            if record.message() == "refused" { Err(io::Error::other("down")) } else { self.0.log(record) }
        }

        fn is_enabled(&self, level: Level) -> bool {
            level >= Level::Error
        }
    }
    let program = child!(|| {
        let memory = MemorySink::new();
        let log = Logger::new(ErrorsOnly(memory.clone()));
        rlog::error!(logger: log, "refused");
        rlog::error!(logger: log, "taken");
        assert!(log.close().is_err());
        assert_eq!(memory.messages(), ["taken"]);
    });
    assert!(program.run().stderr.contains("1 records were lost in the end"));
}

#[test]
fn a_panic_in_a_sinks_drop_is_an_error_and_no_record() {
    let program = child!(|| {
        let (log, memory) = memory_logger();
        rlog::set_default(log);
        drop(MultiSink::new().with(once_in("drop", || panic!("too late"))));
        rlog::close().unwrap();
        assert_eq!(memory.messages(), [""; 0]);
    });
    assert!(program.run().stderr.lines().any(|line| line.starts_with("rlog: ") && line.contains("too late")));
}

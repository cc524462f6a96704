//! Changes and closes during which the process, its writers or one caller stand still.

use std::fs;
use std::os::unix::thread::JoinHandleExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rlog::sinks::*;
use rlog::{Level, Logger, Record, default_logger, info};

use crate::child::{case, fork, reap, wait_until};
use crate::evidence::*;

static PAUSED: AtomicBool = AtomicBool::new(false);

extern "C" fn stay(_: libc::c_int) {
    PAUSED.store(true, SeqCst);
    while PAUSED.load(SeqCst) {
        thread::sleep(Duration::from_millis(1));
    }
}

/// Keeps `caller` in a signal handler, wherever it has got to in a moment, until [`PAUSED`] is cleared.
fn pause<T>(caller: &JoinHandle<T>) {
    thread::sleep(Duration::from_millis(2));
    unsafe {
        libc::signal(libc::SIGUSR1, stay as extern "C" fn(_) as libc::sighandler_t);
        libc::pthread_kill(caller.as_pthread_t() as _, libc::SIGUSR1);
    }
    wait_until("the pause", || PAUSED.load(SeqCst));
}

#[test]
fn a_process_that_is_stopped_in_a_change_keeps_its_order() {
    let program = child!(|| {
        let (memory, is_armed) = (MemorySink::new(), Arc::new(AtomicBool::new(false)));
        let (shared, armed) = (memory.clone(), is_armed.clone());
        let log = Logger::new(BufferedSink::new(FnSink::new(move |record| {
            if armed.swap(false, SeqCst) {
                thread::sleep(Duration::from_millis(100));
                fs::write("stopping", "").unwrap();
                unsafe { libc::raise(libc::SIGSTOP) };
            }
            thread::sleep(Duration::from_millis(20));
            shared.log(record)
        })));
        log_numbered(&log, 0, 0..50);
        thread::scope(|scope| {
            scope.spawn(|| log.set_sink(FilterSink::levels(Level::Info.., paced(&memory, Duration::ZERO))));
            wait_until("the change", || !log.is_enabled(Level::Debug));
            log_numbered(&log, 0, 50..51);
            is_armed.store(true, SeqCst);
        });
        log.close().unwrap();
        assert_complete(&memory.messages().join("\n"), 1, 51);
    });
    let mut running = program.launch("").start();
    wait_until("the stop", || program.path("stopping").exists());
    while running.is_alive() {
        thread::sleep(Duration::from_millis(1500));
        running.child.signal(libc::SIGCONT);
    }
    running.succeed();
}

#[test]
fn a_caller_that_is_paused_in_its_call_through_a_change_keeps_its_order() {
    /// From the end of a long pause to the end of its change.
    static LATE: AtomicBool = AtomicBool::new(false);
    static DONE: AtomicBool = AtomicBool::new(false);
    static WRITTEN: AtomicU64 = AtomicU64::new(0);
    static MISPLACED: AtomicU64 = AtomicU64::new(0);
    static NEWEST: AtomicU64 = AtomicU64::new(0);
    fn next_sink() -> BufferedSink {
        let (this, was_slow) = (NEWEST.fetch_add(1, SeqCst) + 1, AtomicBool::new(false));
        BufferedSink::new(FnSink::new(move |record| {
            if LATE.load(SeqCst) && this != NEWEST.load(SeqCst) && !was_slow.swap(true, SeqCst) {
                thread::sleep(Duration::from_millis(100));
            }
            let number: u64 = record.message().parse().unwrap();
            MISPLACED.fetch_add((number != WRITTEN.fetch_add(1, SeqCst)).into(), SeqCst);
            Ok(())
        }))
    }
    child!(|| {
        rlog::set_stall_timeout(Duration::from_secs(1000));
        rlog::set_default(Logger::new(next_sink()));
        let call = |n: &u64| {
            info!("{n}");
            // A new queue that fills up stops waiting for the old one.
            if LATE.load(SeqCst) {
                thread::sleep(Duration::from_millis(1));
            }
        };
        let caller = thread::spawn(move || (0..).take_while(|_| !DONE.load(SeqCst)).inspect(call).count());
        // The signal lands anywhere, and only some places hold a change up.
        let mut held_up = 0;
        while held_up < 3 {
            pause(&caller);
            let (change, start) = (thread::spawn(|| default_logger().set_sink(next_sink())), Instant::now());
            wait_until("the change", || change.is_finished() || start.elapsed().as_millis() > 1500);
            LATE.store(!change.is_finished(), SeqCst);
            PAUSED.store(false, SeqCst);
            change.join().unwrap();
            held_up += u32::from(LATE.swap(false, SeqCst));
        }
        DONE.store(true, SeqCst);
        let calls = caller.join().unwrap() as u64;
        rlog::close().unwrap();
        assert_eq!((WRITTEN.load(SeqCst), MISPLACED.load(SeqCst)), (calls, 0));
    })
    .run();
}

#[test]
fn a_fork_in_a_change_keeps_the_order() {
    let program = child!(|| {
        // The `fork` stops all writers for as long as it waits for this one.
        let stuck =
            (case() == "beside a stuck sink").then(|| Logger::new(BufferedSink::new(Valve::default())));
        let memory = MemorySink::new();
        let (old, last) = (memory.clone(), Mutex::new(Instant::now()));
        let log = Logger::new(BufferedSink::new(FnSink::new(move |record| {
            // Its first record after the `fork` must not win the race with the end of the new queue's wait.
            let was_kept_out = last.lock().unwrap().elapsed() > Duration::from_millis(500);
            thread::sleep(Duration::from_millis(if was_kept_out { 400 } else { 20 }));
            *last.lock().unwrap() = Instant::now();
            old.log(record)
        })));
        // Enough to outlast the drain before the `fork`.
        log_numbered(&log, 0, 0..150);
        thread::scope(|scope| {
            scope.spawn(|| log.set_sink(FilterSink::levels(Level::Info.., paced(&memory, Duration::ZERO))));
            wait_until("the change", || !log.is_enabled(Level::Debug));
            log_numbered(&log, 0, 150..151);
            if let Some(stuck) = &stuck {
                info!(logger: stuck, "for good");
            }
            reap(fork(|| unsafe { libc::_exit(0) }));
        });
        log.close().unwrap();
        assert_complete(&memory.messages().join("\n"), 1, 151);
        unsafe { libc::_exit(0) }
    });
    for case in ["alone", "beside a stuck sink"] {
        program.launch(case).run();
    }
}

#[test]
fn a_writer_that_a_fork_keeps_waiting_is_not_taken_for_stalled() {
    child!(|| {
        rlog::set_stall_timeout(Duration::from_millis(600));
        let (stuck, memory) = (Logger::new(BufferedSink::new(Valve::default())), MemorySink::new());
        let queue = Arc::new(paced(&memory, Duration::from_millis(20)));
        let log = Logger::new(queue.clone());
        info!(logger: stuck, "for good");
        log_numbered(&log, 0, 0..200);
        thread::scope(|scope| {
            scope.spawn(|| reap(fork(|| unsafe { libc::_exit(0) })));
            queue.close().unwrap();
        });
        assert_complete(&memory.messages().join("\n"), 1, 200);
        unsafe { libc::_exit(0) }
    })
    .run();
}

/// Text whose first reader stays in a signal handler until [`PAUSED`] is cleared.
fn text_that_pauses() -> &'static str {
    static TEXT: AtomicU64 = AtomicU64::new(0);
    const PAGE: usize = 1 << 16;
    extern "C" fn on_fault(signal: libc::c_int) {
        stay(signal);
        unsafe { libc::mprotect(TEXT.load(SeqCst) as _, PAGE, libc::PROT_READ) };
    }
    unsafe {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANON;
        let text = libc::mmap(std::ptr::null_mut(), PAGE, libc::PROT_NONE, flags, -1, 0);
        TEXT.store(text as _, SeqCst);
        for signal in [libc::SIGSEGV, libc::SIGBUS] {
            libc::signal(signal, on_fault as extern "C" fn(_) as libc::sighandler_t);
        }
        str::from_utf8_unchecked(std::slice::from_raw_parts(text.cast(), 100))
    }
}

/// Keeps whoever logs "late" in a lane of the queue.
struct Trap(BufferedSink);

impl LogSink for Trap {
    fn log(&self, record: &Record<'_>) -> std::io::Result<()> {
        let text = if record.message() == "late" { text_that_pauses() } else { record.message() };
        self.0.log(&record.with_message(text))
    }

    fn wrapped_sink(&self) -> Option<&dyn LogSink> {
        Some(&self.0)
    }
}

#[test]
fn close_gives_up_on_a_caller_that_stays_in_its_lane_and_its_record_is_still_written() {
    static CLOSED: AtomicBool = AtomicBool::new(false);
    struct Closable(MemorySink);
    impl LogSink for Closable {
        fn log(&self, record: &Record<'_>) -> std::io::Result<()> {
            self.0.log(record)
        }

        fn close(&self) -> std::io::Result<()> {
            CLOSED.store(true, SeqCst);
            Ok(())
        }
    }
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_millis(300));
        let memory = MemorySink::new();
        let sink = Trap(BufferedSink::new(Closable(memory.clone())));
        sink.log(&Record::now(Level::Info, "early")).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| sink.log(&Record::now(Level::Info, "late")).unwrap());
            wait_until("the pause", || PAUSED.load(SeqCst));
            assert_eq!(sink.close().unwrap_err().kind(), std::io::ErrorKind::TimedOut);
            assert_eq!(memory.messages().len(), 1);
            PAUSED.store(false, SeqCst);
        });
        wait_until("the writer to close the sink", || CLOSED.load(SeqCst));
        assert_eq!(memory.messages().len(), 2);
        sink.close().unwrap();
        assert_eq!(sink.dropped(), 0);
    });
    assert_eq!(program.run().stderr.matches("flushed but not closed").count(), 1);
}

#[test]
fn a_logger_gives_up_on_a_caller_that_stays_in_its_lane() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_millis(300));
        let memory = MemorySink::new();
        let log = Logger::new(Trap(BufferedSink::new(memory.clone())));
        thread::scope(|scope| {
            scope.spawn(|| ["early", "late"].map(|text| info!(logger: log, "{text}")));
            wait_until("the pause", || PAUSED.load(SeqCst));
            if case() == "change" {
                log.set_sink(MemorySink::new());
            }
            assert!(log.close().is_err());
            assert_eq!(memory.messages(), ["early"]);
            PAUSED.store(false, SeqCst);
        });
        wait_until("the late record", || memory.messages().len() == 2);
    });
    for case in ["close", "change"] {
        program.launch(case).run();
    }
}

#[test]
fn a_stuck_sinks_records_are_counted_though_a_caller_stays_in_their_lane() {
    child!(|| {
        rlog::set_stall_timeout(Duration::from_millis(300));
        let sink = Trap(BufferedSink::new(Valve::default()));
        let log = |text| sink.log(&Record::now(Level::Info, text));
        let (closed, after) = thread::scope(|scope| {
            let caller = scope.spawn(|| {
                ["early"; 100].into_iter().chain(["late"]).try_for_each(log).unwrap();
                log("after")
            });
            wait_until("the pause", || PAUSED.load(SeqCst));
            let closed = sink.close();
            PAUSED.store(false, SeqCst);
            (closed, caller.join().unwrap())
        });
        assert_eq!((closed.is_err(), sink.dropped(), after.is_err()), (true, 100, true));
    })
    .run();
}

#[cfg(target_os = "linux")]
#[test]
fn new_queues_sleep_while_the_old_sink_drains() {
    fn wakings() -> u128 {
        let mut usage: libc::rusage = unsafe { std::mem::zeroed() };
        assert_eq!(unsafe { libc::getrusage(libc::RUSAGE_SELF, &mut usage) }, 0);
        usage.ru_nvcsw as u128
    }
    child!(|| {
        const QUEUES: u128 = 10;
        let log = Logger::new(paced(&MemorySink::new(), Duration::from_millis(20)));
        let new = (0..QUEUES).fold(MultiSink::new(), |new, _| new.with(BufferedSink::new(MemorySink::new())));
        log_numbered(&log, 0, 0..50);
        let (start, before) = (Instant::now(), wakings());
        log.set_sink(new);
        // Polling for the old sink would take the cores that it needs to finish.
        let each_second = (wakings() - before) * 1000 / start.elapsed().as_millis() / QUEUES;
        assert!(each_second < 300, "{each_second} wakings a second for each queue");
    })
    .run();
}

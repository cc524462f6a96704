//! Every wait has its bound, and the user's code may do anything while others wait for it.

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};
use std::{fs, panic, thread};

use rlog::sinks::*;
use rlog::{Level, Logger, Record, default_logger, info};

use crate::child::{case, fork, read, reap, wait_until};
use crate::evidence::*;

fn hang() -> ! {
    loop {
        thread::park()
    }
}

/// Hangs in the method that the case names, with its lock held.
#[derive(Default)]
struct Hanging(Mutex<()>);

impl Hanging {
    fn enter(&self, method: &str) -> io::Result<()> {
        let _connection = self.0.lock();
        if case().ends_with(method) { hang() } else { Ok(()) }
    }
}

impl LogSink for Hanging {
    fn log(&self, _: &Record<'_>) -> io::Result<()> {
        self.enter("log")
    }
    fn flush(&self) -> io::Result<()> {
        self.enter("flush")
    }
    fn close(&self) -> io::Result<()> {
        self.enter("close")
    }
    fn dropped(&self) -> u64 {
        self.enter("dropped").map_or(1, |()| 0)
    }
}

impl Drop for Hanging {
    fn drop(&mut self) {
        let _ = self.enter("drop");
    }
}

#[test]
fn close_and_stats_return_whichever_method_hangs_and_other_queues_are_drained() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_millis(300));
        let hanging: Box<dyn LogSink> = if case().starts_with("queued") {
            Box::new(BufferedSink::new(Hanging::default()))
        } else {
            Box::new(Hanging::default())
        };
        let memory = MemorySink::new();
        rlog::set_default(Logger::new(
            MultiSink::new().with(hanging).with(BufferedSink::new(memory.clone())),
        ));
        info!("one");
        let closed = rlog::close();
        assert!(
            case().ends_with("dropped") || closed.is_err_and(|error| error.kind() == io::ErrorKind::TimedOut)
        );
        assert_eq!(
            (memory.messages(), rlog::stats().dropped),
            (vec!["one".into()], (case() == "queued log").into())
        );
    });
    let cases = [
        "queued log",
        "queued flush",
        "queued close",
        "queued dropped",
        "queued drop",
        "flush",
        "close",
        "dropped",
        "drop",
    ];
    for running in cases.map(|case| program.launch(case).start()) {
        running.succeed();
    }
}

#[test]
fn close_returns_while_a_change_or_the_conf_watcher_is_stuck() {
    let program = child!(|| {
        static STUCK: AtomicBool = AtomicBool::new(false);
        fn stick() -> ! {
            STUCK.store(true, SeqCst);
            hang()
        }
        rlog::enable_default_for_service();
        if case() == "edit" {
            thread::spawn(|| default_logger().reconfigure(|_| stick()));
        } else {
            rlog::set_error_handler(|_| stick());
            fs::write("app.conf", "RLOG_LOG_LEVEL = LOUD\n").unwrap();
        }
        wait_until("it to stick", || STUCK.load(SeqCst));
        info!("kept");
        rlog::close().unwrap();
        assert!(read("app.log").ends_with("kept\n"));
    });
    for case in ["edit", "handler"] {
        program.launch(case).env("RLOG_CONF_CHECK_INTERVAL", "0.01").run();
    }
}

#[test]
fn flush_and_close_do_their_work_in_a_handler_on_the_writer_thread() {
    let program = child!(|| {
        let (valve, (sender, results)) = (Valve::default(), mpsc::channel());
        let (gate, memory) = (valve.clone(), valve.memory.clone());
        rlog::set_default(Logger::new(BufferedSink::new(FnSink::new(move |record| {
            match record.message() {
                "bad" => gate.log(record).and(Err(io::Error::other("refused"))),
                _ => gate.log(record),
            }
        }))));
        rlog::set_error_handler(move |_| {
            let outcome = if case() == "flush" { rlog::flush() } else { rlog::close() };
            sender.send((outcome.unwrap_err().to_string(), count(&memory.messages().join("\n")))).unwrap();
        });
        info!("bad");
        log_numbered(&default_logger(), 0, 0..5000);
        valve.open();
        assert_eq!(results.recv().unwrap(), ("refused".into(), 5000));
    });
    for case in ["flush", "close"] {
        program.launch(case).run();
    }
}

#[test]
fn a_sink_that_closes_its_logger_is_told_that_it_cannot_wait_and_the_close_follows() {
    child!(|| {
        for queued in [false, true] {
            let (sender, outcomes) = mpsc::channel();
            let sink =
                FnSink::new(move |_| Ok(sender.send(rlog::close().map_err(|error| error.kind())).unwrap()));
            rlog::set_default(if queued { Logger::new(BufferedSink::new(sink)) } else { Logger::new(sink) });
            info!("last");
            assert_eq!(outcomes.iter().collect::<Vec<_>>(), [Err(io::ErrorKind::WouldBlock)]);
            assert_eq!(default_logger().level(), None);
        }
    })
    .run();
}

#[test]
fn a_lazy_field_may_log() {
    child!(|| {
        let memory = MemorySink::new();
        rlog::set_default(
            Logger::new(memory.clone()).with_lazy_field("tenant", || (info!("looking it up"), 7).1),
        );
        info!("hello");
        assert_eq!(text_of(&memory, "{message} {fields}"), "looking it up\nhello tenant=7\n");
    })
    .run();
}

#[test]
fn a_panic_goes_on_though_the_queue_never_empties() {
    child!(|| {
        let slow = FnSink::new(|_| Ok(thread::sleep(Duration::from_millis(20))));
        rlog::set_default(Logger::new(BufferedSink::new(slow)));
        // Over half an hour of work, so only a panic that gives up beats the test's deadline.
        thread::spawn(|| log_numbered(&default_logger(), 0, 0..u64::MAX));
        log_numbered(&default_logger(), 1, 0..20_000);
        assert!(panic::catch_unwind(|| panic!("one request failed")).is_err());
        unsafe { libc::_exit(0) }
    })
    .run();
}

#[test]
fn the_record_of_a_panic_is_written_though_the_queue_is_full() {
    let program = child!(|| {
        let (file, valve) = (bare_file(".").open().unwrap(), Valve::default());
        let sinks = MultiSink::new().with(valve.clone()).with(file);
        // It opens only after rlog's hook is done.
        panic::set_hook(Box::new(move |_| valve.open()));
        rlog::set_default(Logger::new(
            BufferedSink::builder().capacity_bytes(2048).overflow(Overflow::Drop).build(sinks),
        ));
        log_numbered(&default_logger(), 0, 0..500);
        panic!("the reason");
    });
    program.launch("").start().wait();
    assert_eq!(program.read("app.log").matches("the reason").count(), 1);
}

#[test]
fn exit_ends_when_no_queue_has_anything_left() {
    let program = child!(|| {
        let audit = Logger::new(BufferedSink::new(FnSink::new(|record| {
            thread::sleep(Duration::from_millis(1));
            Ok(info!("{}", record.message()))
        })));
        rlog::set_default(Logger::new(BufferedSink::new(bare_file(".").open().unwrap())));
        log_numbered(&audit, 0, 0..100);
        std::process::exit(0);
    });
    program.run();
    assert_complete(&program.read("app.log"), 1, 100);
}

#[test]
fn a_child_whose_writer_was_in_use_at_the_fork_counts_its_loss() {
    struct Stuck(mpsc::Sender<()>);
    impl Write for Stuck {
        fn write(&mut self, _: &[u8]) -> io::Result<usize> {
            self.0.send(()).unwrap();
            hang()
        }
        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let program = child!(|| {
        let (entered, in_use) = mpsc::channel();
        match case().as_str() {
            "set_output" => rlog::set_output(Stuck(entered)),
            _ => rlog::set_default(Logger::new(BufferedSink::new(WriterSink::new(Stuck(entered))))),
        }
        thread::spawn(|| rlog::error!("parent"));
        in_use.recv().unwrap();
        reap(fork(|| {
            info!("child");
            assert!(rlog::close().unwrap_err().to_string().contains("forked"));
            assert_eq!(rlog::stats().dropped, 1);
        }));
        unsafe { libc::_exit(0) }
    });
    for running in ["set_output", "queued"].map(|case| program.launch(case).start()) {
        running.succeed();
    }
}

#[test]
fn blocked_callers_are_said_once_to_be_stalled_and_lose_nothing() {
    let program = child!(|| {
        let valve = Valve::default();
        let queue = BufferedSink::builder().capacity_bytes(1024).stall_timeout(Duration::from_millis(50));
        let log = Logger::new(queue.build(valve.clone()));
        thread::scope(|scope| {
            scope.spawn(|| log_from_threads(&log, 3, 100));
            wait_until("the message", || read("stderr").contains("stalled"));
            valve.open();
        });
        wait_until("the records", || valve.memory.records().len() == 300);
    });
    program.launch("").stderr(fs::File::create(program.path("stderr")).unwrap()).run();
    assert_eq!(program.read("stderr").matches("callers are stalled").count(), 1);
}

#[test]
fn a_timed_block_waits_once_and_then_drops_until_there_is_room() {
    let (valve, patience) = (Valve::default(), Duration::from_millis(200));
    let log = Logger::new(
        BufferedSink::builder()
            .capacity_bytes(1024)
            .overflow(Overflow::BlockFor(patience))
            .build(valve.clone()),
    );
    let start = Instant::now();
    // If each of them waited, this would take over half an hour.
    log_numbered(&log, 0, 0..10_000);
    assert!(start.elapsed() >= patience);
    valve.open();
    log.close().unwrap();
    assert_eq!(count(&valve.memory.messages().join("\n")) + log.stats().dropped, 10_000);

    let (written, long) = (Arc::new(AtomicU64::new(0)), Overflow::BlockFor(Duration::from_secs(60)));
    let counter = written.clone();
    let sink = FnSink::new(move |_| Ok(_ = counter.fetch_add(1, SeqCst)));
    log_numbered(
        &Logger::new(BufferedSink::builder().capacity_bytes(1024).overflow(long).build(sink)),
        0,
        0..2000,
    );
    assert_eq!(written.load(SeqCst), 2000);

    let (channel, _unread) = ChannelSink::new(0, Overflow::BlockFor(Duration::from_millis(5)));
    assert_eq!(channel.log(&Record::now(Level::Info, "")).unwrap_err().kind(), io::ErrorKind::WouldBlock);
}

#[test]
fn the_overflow_setting_takes_a_time() {
    let program = child!(|| {
        rlog::enable_default_for_log_server();
        // Nobody reads the pipe once it is full.
        log_numbered(&default_logger(), 0, 0..200_000);
        assert!(rlog::stats().dropped > 0);
        unsafe { libc::_exit(0) }
    });
    let (_unread, stuck) = io::pipe().unwrap();
    assert_eq!(
        program
            .launch("")
            .env("RLOG_LOG_FILE", "/dev/stdout")
            .env("RLOG_OVERFLOW", "20ms")
            .stdout(stuck)
            .run()
            .stderr,
        ""
    );
}

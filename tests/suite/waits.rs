//! Every wait has its bound, and the user's code may do anything while others wait for it.

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};
use std::{fs, panic, thread};

use rlog::sinks::*;
use rlog::{Logger, Record, default_logger, info};

use crate::child::{case, exit_at_once, read, wait_until};
#[cfg(unix)]
use crate::child::{forbid_threads, fork, reap};
use crate::evidence::*;

/// Hangs in the method that the case names, with its lock held.
fn hanging_sink() -> Hooked {
    let connection = Mutex::new(());
    in_each_method(move |method| {
        let _connection = connection.lock();
        if case().ends_with(method) { hang() } else { Ok(()) }
    })
}

#[test]
fn close_and_stats_return_whichever_method_hangs_and_other_queues_are_drained() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_millis(300));
        let hanging: Box<dyn LogSink> = if case().starts_with("queued") {
            Box::new(BufferedSink::new(hanging_sink()))
        } else {
            Box::new(hanging_sink())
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
    })
    .with_conf();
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
            let sink = FnSink::new(move |_| {
                sender.send(rlog::close().map_err(|error| error.kind())).map_err(io::Error::other)
            });
            rlog::set_default(if queued { Logger::new(BufferedSink::new(sink)) } else { Logger::new(sink) });
            info!("last");
            assert_eq!(outcomes.iter().collect::<Vec<_>>(), [Err(io::ErrorKind::WouldBlock)]);
            info!("after the close");
            assert_eq!(rlog::stats().dropped, 1);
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
        let slow = FnSink::new(|_| {
            thread::sleep(Duration::from_millis(100));
            Ok(())
        });
        rlog::set_default(Logger::new(BufferedSink::new(slow)));
        // One page is minutes of work, so only a panic that gives up beats the test's deadline.
        static SENT: AtomicU64 = AtomicU64::new(0);
        thread::spawn(|| {
            loop {
                info!("<0:{}>", SENT.fetch_add(1, SeqCst))
            }
        });
        wait_until("a full queue", || {
            let before = SENT.load(SeqCst);
            thread::sleep(Duration::from_millis(100));
            before > 40_000 && SENT.load(SeqCst) == before
        });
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
            info!("{}", record.message());
            Ok(())
        })));
        rlog::set_default(Logger::new(BufferedSink::new(bare_file(".").open().unwrap())));
        log_numbered(&audit, 0, 0..100);
        std::process::exit(0);
    });
    program.run();
    assert_complete(&program.read("app.log"), 1, 100);
}

#[cfg(unix)]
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
        exit_at_once()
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
    let (valve, timeout) = (Valve::default(), Duration::from_millis(200));
    let log =
        Logger::new(BufferedSink::builder().capacity_bytes(1024).block_for(timeout).build(valve.clone()));
    let start = Instant::now();
    // If each of them waited, this would take over half an hour.
    log_numbered(&log, 0, 0..10_000);
    assert!(start.elapsed() >= timeout);
    valve.open();
    log.close().unwrap();
    assert_eq!(count(&valve.memory.messages().join("\n")) + log.stats().dropped, 10_000);

    let (written, long) = (Arc::new(AtomicU64::new(0)), Duration::from_secs(60));
    let counter = written.clone();
    let sink = FnSink::new(move |_| Ok(_ = counter.fetch_add(1, SeqCst)));
    log_numbered(
        &Logger::new(BufferedSink::builder().capacity_bytes(1024).block_for(long).build(sink)),
        0,
        0..2000,
    );
    assert_eq!(written.load(SeqCst), 2000);
}

#[cfg(unix)]
#[test]
fn the_overflow_setting_takes_a_time() {
    let program = child!(|| {
        rlog::enable_default_for_log_server();
        // Nobody reads the pipe once it is full.
        log_numbered(&default_logger(), 0, 0..200_000);
        assert!(rlog::stats().dropped > 0);
        exit_at_once()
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

#[cfg(unix)]
#[test]
fn a_handler_can_flush_during_a_collectors_outage() {
    child!(|| {
        let (sender, found) = mpsc::channel();
        rlog::set_error_handler(move |_| {
            log_numbered(&default_logger(), 0, 0..100);
            let _ = sender.send((rlog::flush(), count(&read("app.log"))));
        });
        let nobody = std::env::current_dir().unwrap().join("nobody");
        let config = rlog::Config::from(rlog::Preset::LogServer)
            .ship_to(format!("unix://{}", nobody.display()).parse().unwrap());
        rlog::set_default(Logger::builder().config(config).build().unwrap());
        info!("finds the collector down");
        assert_eq!(found.recv().unwrap(), (Ok(()), 100));
    })
    .run();
}

#[test]
fn a_writer_or_an_edit_can_flush_another_logger() {
    struct Forward(Logger);
    impl Write for Forward {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            Ok(bytes.len())
        }
        fn flush(&mut self) -> io::Result<()> {
            Ok(self.0.flush()?)
        }
    }
    let other = Logger::new(BufferedSink::new(FnSink::new(|_| Err(io::Error::other("reached")))));
    let log = Logger::new(WriterSink::new(Forward(other.clone())));
    info!(logger: other, "lost");
    info!(logger: log, "flushes the other");
    assert_eq!(log.flush().unwrap_err().to_string(), "reached");
    log.reconfigure(|config| (assert_eq!(other.close().unwrap_err().to_string(), "reached"), config).1)
        .unwrap();
}

#[cfg(unix)]
#[test]
fn a_record_logged_after_a_handler_began_the_exit_is_written() {
    let program = child!(|| {
        crate::child::after_the_drain(|| info!("bye"));
        rlog::set_default(Logger::new(BufferedSink::new(bare_file(".").open().unwrap())));
        rlog::set_error_handler(|_| std::process::exit(0));
        rlog::set_conf_file("/dev/zero");
        unreachable!()
    });
    program.run();
    assert_eq!(program.read("app.log"), "bye\n");
}

#[cfg(unix)]
#[test]
fn with_no_thread_to_be_had_callers_write_and_count_for_themselves() {
    struct Lossy;
    impl LogSink for Lossy {
        fn log(&self, _: &Record<'_>) -> io::Result<()> {
            Ok(())
        }
        fn dropped(&self) -> u64 {
            7
        }
    }
    let program = child!(|| {
        let (memory, logger) = (MemorySink::new(), std::sync::OnceLock::new());
        let start = std::sync::Barrier::new(4);
        thread::scope(|scope| {
            for source in 0..3 {
                let (start, logger) = (&start, &logger);
                scope.spawn(move || (start.wait(), log_numbered(logger.wait(), source, 0..2000)));
            }
            forbid_threads();
            logger.get_or_init(|| {
                Logger::new(MultiSink::new().with(BufferedSink::new(memory.clone())).with(Lossy))
            });
            start.wait();
        });
        assert_complete(&memory.messages().join("\n"), 3, 2000);
        let log = logger.wait();
        log.set_sink(BufferedSink::new(memory.clone()));
        info!(logger: log, "after a change");
        assert_eq!(
            (log.flush(), log.close(), log.stats().dropped, memory.records().len()),
            (Ok(()), Ok(()), 7, 6001)
        );
    });
    assert!(program.run().stderr.contains("callers write for themselves"));
}

/// Runs `act` for each record. Its levels are fixed, so calls take the shortest way to a queue before it.
struct Acting<F>(F);

impl<F: Fn(&Record<'_>) + Send + Sync> LogSink for Acting<F> {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        self.0(record);
        Ok(())
    }
    fn has_fixed_levels(&self) -> bool {
        true
    }
}

#[cfg(unix)]
#[test]
fn with_no_thread_to_be_had_a_sink_may_log_more_than_its_queue_holds() {
    static WRITTEN: AtomicU64 = AtomicU64::new(0);
    let program = child!(|| {
        forbid_threads();
        let chatty = Acting(|record: &Record<'_>| {
            WRITTEN.fetch_add(1, SeqCst);
            if record.message() == "chatter" {
                (0..200).for_each(|number| info!("{number:50}"));
            }
        });
        rlog::set_default(Logger::new(BufferedSink::builder().capacity_bytes(4096).build(chatty)));
        info!("first");
        info!("chatter");
        assert_eq!((rlog::close(), WRITTEN.load(SeqCst)), (Ok(()), 202));
    });
    program.run();
}

#[test]
fn the_record_of_a_panic_counts_as_dropped_if_it_hangs_in_a_sink() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_millis(200));
        rlog::set_default(Logger::new(Acting(|_: &Record<'_>| hang())));
        assert!(panic::catch_unwind(|| panic!("planned")).is_err());
        let _ = rlog::close();
        assert_eq!(rlog::stats().dropped, 1);
    });
    program.run();
}

#[cfg(unix)]
#[test]
fn a_process_that_was_stopped_does_not_take_the_pause_for_a_stall() {
    static WRITTEN: AtomicBool = AtomicBool::new(false);
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_millis(900));
        let pausing = Acting(|_: &Record<'_>| {
            fs::write("called", "").unwrap();
            thread::sleep(Duration::from_millis(150));
            unsafe { libc::raise(libc::SIGSTOP) };
            thread::sleep(Duration::from_millis(150));
            WRITTEN.store(true, SeqCst);
        });
        let log =
            if case() == "queued" { Logger::new(BufferedSink::new(pausing)) } else { Logger::new(pausing) };
        let same = log.clone();
        thread::spawn(move || info!(logger: same, "slow"));
        wait_until("the sink to be called", || fs::exists("called").unwrap());
        assert_eq!((log.close(), log.stats().dropped, WRITTEN.load(SeqCst)), (Ok(()), 0, true));
    });
    for case in ["queued", "direct"] {
        let program = program.fresh();
        let mut running = program.launch(case).start();
        wait_until("the sink to be called", || program.path("called").exists());
        while running.is_alive() {
            thread::sleep(Duration::from_millis(1700));
            running.child.signal(libc::SIGCONT);
            thread::sleep(Duration::from_millis(400));
        }
        running.succeed();
    }
}

#[test]
fn a_sink_that_comes_too_late_may_change_the_logger_as_it_is_dropped() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::MAX);
        let (log, (answer, answers)) = (Logger::new(NopSink), mpsc::channel());
        log.close().unwrap();
        let same = log.clone();
        let late = BufferedSink::new(Acting(move |_: &Record<'_>| {
            thread::sleep(Duration::from_millis(100));
            answer.send(same.set_level("DEBUG")).unwrap();
        }));
        say(&late, "queued");
        log.set_sink(late);
        assert_eq!(answers.recv(), Ok(Ok(())));
    });
    program.run();
}

#[test]
fn what_a_sink_loses_after_it_was_given_up_on_is_counted() {
    static ENTERED: AtomicBool = AtomicBool::new(false);
    static CLOSED: AtomicBool = AtomicBool::new(false);
    #[derive(Default)]
    struct Late(AtomicU64);
    impl LogSink for Late {
        fn log(&self, _: &Record<'_>) -> io::Result<()> {
            ENTERED.store(true, SeqCst);
            wait_until("the close", || CLOSED.load(SeqCst));
            self.0.fetch_add(1, SeqCst);
            Ok(())
        }
        fn dropped(&self) -> u64 {
            self.0.load(SeqCst)
        }
    }
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_millis(300));
        let log = Logger::new(Late::default());
        thread::scope(|scope| {
            scope.spawn(|| info!(logger: log, "late"));
            wait_until("the call", || ENTERED.load(SeqCst));
            let _ = log.close();
            CLOSED.store(true, SeqCst);
        });
        assert_eq!(log.stats().dropped, 1);
    });
    program.run();
}

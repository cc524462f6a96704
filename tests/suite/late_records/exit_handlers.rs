//! Exit handlers that log after rlog's own has run.

use super::*;
use crate::child::after_the_drain;

#[test]
fn a_later_exit_handlers_record_is_flushed_whoever_began_the_exit() {
    let program = child!(|| {
        after_the_drain(|| info!("late"));
        rlog::set_default(logger_for(Buffering::default()));
        if case().contains("handler") {
            rlog::set_error_handler(|_| process::exit(0));
            let failing = Logger::new(BufferedSink::new(failing_in("log")));
            info!(logger: failing, "refused");
            hang()
        }
    });
    for case in ["direct", "queued", "direct, by the handler", "queued, by the handler"] {
        let program = program.fresh();
        program.launch(case).run();
        assert_eq!(program.read("flushed"), "late\n", "{case}");
    }
}

#[test]
fn the_count_of_late_records_is_told_if_they_are_lost() {
    let program = child!(|| {
        after_the_drain(|| (0..3000).for_each(|_| info!("late")));
        rlog::set_stall_timeout(Duration::from_millis(200));
        rlog::set_default(logger_for(FnSink::new(|_| {
            if case().contains("hangs") { hang() } else { Err(io::Error::other("refused")) }
        })));
    });
    for case in ["direct", "queued", "queued, hangs"] {
        let stderr = program.launch(case).run().stderr;
        assert_eq!((told_as_lost(&stderr), stderr.lines().count() < 5), (3000, true), "{case}: {stderr}");
    }
}

#[test]
fn a_later_exit_handlers_records_share_one_flush() {
    let program = child!(|| {
        after_the_drain(|| log_numbered(&default_logger(), 0, 0..100));
        rlog::set_default(Logger::new(in_each_method(|method| {
            println!("{method}");
            Ok(())
        })));
    });
    assert_eq!(program.run().stdout.split_once("log\n").unwrap().1, "log\n".repeat(99) + "flush\n");
}

#[test]
fn after_the_first_drain_only_the_program_has_a_flush_repeated_with_nothing_new() {
    let program = child!(|| {
        after_the_drain(|| {
            println!("asked");
            let _ = rlog::flush();
        });
        let sink = in_each_method(|method| {
            println!("{method}");
            if case() == "fails" { Err(io::Error::other("refused")) } else { Ok(()) }
        });
        rlog::set_default(Logger::new(BufferedSink::new(BufferedSink::new(sink))));
    });
    for case in ["succeeds", "fails"] {
        let stdout = program.launch(case).run().stdout;
        // The first drain flushes the logger and each of its queues.
        let flushes: Vec<_> = stdout.split("asked").map(|part| part.matches("flush\n").count()).collect();
        assert_eq!(flushes, [3, 1], "{case}");
    }
}

#[test]
fn a_later_exit_handlers_call_returns_once_its_record_is_written() {
    let program = child!(|| {
        after_the_drain(|| {
            info!("late");
            crate::child::exit_at_once()
        });
        let file = bare_file(".").open().unwrap();
        let slow = MultiSink::new().with(slow_in("log", Duration::from_millis(700))).with(file);
        rlog::set_default(logger_for(BufferedSink::new(slow)));
    });
    for case in ["direct", "queued"] {
        let program = program.fresh();
        program.launch(case).start().wait();
        assert_eq!(program.read("app.log"), "late\n", "{case}");
    }
}

#[test]
fn a_later_exit_handlers_call_returns_once_its_record_has_come_by_every_way() {
    let program = child!(|| {
        after_the_drain(|| {
            info!("late");
            crate::child::exit_at_once()
        });
        let mut next = Arc::new(BufferedSink::new(bare_file(".").open().unwrap()));
        // Each step has a short way, and a slow one that joins it.
        for _ in 0..3 {
            let joined = next.clone();
            let detour = BufferedSink::new(FnSink::new(move |record| {
                thread::sleep(Duration::from_millis(30));
                joined.log(record)
            }));
            next = Arc::new(BufferedSink::new(MultiSink::new().with(detour).with(next)));
        }
        rlog::set_default(Logger::new(next));
    });
    program.launch("").start().wait();
    assert_eq!(program.read("app.log"), "late\n".repeat(8));
}

#[test]
fn a_later_exit_handlers_record_does_not_hold_up_a_thread_that_its_sink_waits_for() {
    let program = child!(|| {
        after_the_drain(|| log_numbered(&default_logger(), 0, 0..20));
        rlog::set_stall_timeout(NEVER);
        let (elsewhere, _) = memory_logger();
        let client = with_a_worker("log", move || info!(logger: elsewhere, "request"));
        let sinks = MultiSink::new().with(slow_in("log", Duration::from_millis(5))).with(client);
        let inner = BufferedSink::new(sinks.with(Buffering::default()));
        rlog::set_default(Logger::new(BufferedSink::new(inner)));
    });
    assert_eq!(program.run().stderr, "");
    assert_complete(&program.read("flushed"), 1, 20);
}

#[test]
fn a_flush_leaves_what_is_passed_on_in_it_to_a_drain_that_is_still_to_end() {
    static CONNECTION: Mutex<()> = Mutex::new(());
    static IS_ASKED: AtomicBool = AtomicBool::new(false);
    static CHATTY: OnceLock<BufferedSink> = OnceLock::new();
    fn flush_with_the_lock() {
        let _connection = CONNECTION.lock();
        IS_ASKED.store(true, SeqCst);
        CHATTY.wait().flush().unwrap();
    }
    let program = child!(|| {
        after_the_drain(|| if case() == "handler" { flush_with_the_lock() } else { info!("again") });
        rlog::set_stall_timeout(NEVER);
        let needs_the_lock = in_each_method(|method| {
            let _connection = (method == "flush").then(|| CONNECTION.lock());
            Ok(())
        });
        let store = BufferedSink::new(MultiSink::new().with(needs_the_lock).with(Buffering::default()));
        let _ = CHATTY.set(BufferedSink::new(in_each_method(move |_| {
            if IS_ASKED.swap(false, SeqCst) {
                say(&store, "flushed");
            }
            Ok(())
        })));
        // Only the second case gives it records. One in a first drain has it flushed in the last.
        let flushes = AtomicU64::new(0);
        rlog::set_default(Logger::new(in_each_method(move |method| {
            match (method == "flush").then(|| flushes.fetch_add(1, SeqCst)) {
                Some(1) => thread::spawn(|| info!("and again")).join().unwrap(),
                Some(2) => thread::spawn(flush_with_the_lock).join().unwrap(),
                _ => {}
            }
            Ok(())
        })));
    });
    for case in ["handler", "another thread, in the drain after a handler"] {
        let program = program.fresh();
        let stderr = program.launch(case).run().stderr;
        assert_eq!((program.read("flushed").as_str(), stderr.as_str()), ("flushed\n", ""), "{case}");
    }
}

#[test]
fn what_a_sink_logs_in_a_late_close_or_flush_is_flushed() {
    static CALL: Mutex<Option<Box<dyn FnOnce() + Send>>> = Mutex::new(None);
    static IS_LATE: AtomicBool = AtomicBool::new(false);
    let program = child!(|| {
        after_the_drain(|| {
            IS_LATE.store(true, SeqCst);
            let call = CALL.lock().unwrap().take().unwrap();
            if case().ends_with("by another thread") { thread::spawn(call).join().unwrap() } else { call() }
        });
        rlog::set_default(Logger::new(BufferedSink::new(Buffering::default())));
        let queue = BufferedSink::new(in_each_method(|_| {
            if IS_LATE.swap(false, SeqCst) {
                info!("late");
            }
            Ok(())
        }));
        let call: Box<dyn FnOnce() + Send> = match case().split(',').next().unwrap() {
            "close of a logger" => Box::new(move || Logger::new(queue).close().unwrap()),
            "change" => Box::new(move || Box::leak(Box::new(Logger::new(queue))).set_sink(NopSink)),
            "set_default" => Box::new(move || {
                IS_LATE.store(false, SeqCst);
                rlog::set_default(Logger::new(queue));
                let next = Logger::new(BufferedSink::new(Buffering::default()));
                IS_LATE.store(true, SeqCst);
                rlog::set_default(next);
            }),
            "flush" => Box::new(move || Box::leak(Box::new(queue)).flush().unwrap()),
            "reopen" => Box::new(move || Box::leak(Box::new(queue)).reopen().unwrap()),
            "close" => Box::new(move || Box::leak(Box::new(queue)).close().unwrap()),
            _ => Box::new(move || drop(queue)),
        };
        *CALL.lock().unwrap() = Some(call);
    });
    for call in ["close of a logger", "change", "set_default", "flush", "reopen", "close", "drop"] {
        for case in [call.to_owned(), format!("{call}, by another thread")] {
            let program = program.fresh();
            let stderr = program.launch(&case).run().stderr;
            assert_eq!((program.read("flushed").as_str(), stderr.as_str()), ("late\n", ""), "{case}");
        }
    }
}

#[test]
fn a_later_exit_handler_is_told_that_it_cannot_log_from_a_sink_that_ended_the_process() {
    let program = child!(|| {
        after_the_drain(|| {
            info!("late");
            println!("dropped={}", rlog::stats().dropped);
        });
        rlog::set_default(Logger::new(Buffering::default()));
        info!(logger: logger_for(FnSink::new(|_: &Record<'_>| process::exit(0))), "go");
        hang()
    });
    for case in ["direct", "queued"] {
        let ended = program.launch(case).run();
        assert_eq!((announced(&ended.stdout), ended.stderr.contains("is dropped")), (1, true), "{ended:?}");
    }
}

#[test]
fn a_later_exit_handlers_records_reach_a_slow_collector_that_answers() {
    let program = child!(|| {
        after_the_drain(|| (0..300).for_each(|number| info!("{:2000}<0:{number}>", "")));
        rlog::set_default(Logger::new(BufferedSink::new(ShipSink::new(case().parse().unwrap()))));
    });
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let running = program.launch(&format!("tcp://{}", listener.local_addr().unwrap())).start();
    let (stream, mut received) = (listener.accept().unwrap().0, String::new());
    for line in io::BufRead::lines(io::BufReader::new(&stream)).map_while(Result::ok) {
        received += &(line + "\n");
        thread::sleep(Duration::from_millis(1));
        let _ = (&stream).write_all(b"ok\n");
    }
    drop(stream);
    assert_complete(&received, 1, 300);
    running.succeed();
}

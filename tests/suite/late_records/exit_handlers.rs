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
        after_the_drain(|| (0..300).for_each(|_| info!("late")));
        rlog::set_stall_timeout(Duration::from_millis(200));
        rlog::set_default(logger_for(FnSink::new(|_| {
            if case().contains("hangs") { hang() } else { Err(io::Error::other("refused")) }
        })));
    });
    for case in ["direct", "queued", "queued, hangs"] {
        let stderr = program.launch(case).run().stderr;
        assert_eq!(told_as_lost(&stderr), 300, "{case}: {stderr}");
    }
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
        // The first pass flushes each of the queues.
        let flushes: Vec<_> = stdout.split("asked").map(|part| part.matches("flush\n").count()).collect();
        assert_eq!(flushes, [2, 1], "{case}");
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
fn what_a_sink_logs_in_a_late_close_or_flush_is_flushed() {
    static CALL: Mutex<Option<Box<dyn FnOnce() + Send>>> = Mutex::new(None);
    static IS_LATE: AtomicBool = AtomicBool::new(false);
    let program = child!(|| {
        after_the_drain(|| {
            IS_LATE.store(true, SeqCst);
            CALL.lock().unwrap().take().unwrap()();
        });
        rlog::set_default(Logger::new(BufferedSink::new(Buffering::default())));
        let queue = BufferedSink::new(in_each_method(|_| {
            if IS_LATE.swap(false, SeqCst) {
                info!("late");
            }
            Ok(())
        }));
        let call: Box<dyn FnOnce() + Send> = match case().as_str() {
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
            _ => Box::new(move || Box::leak(Box::new(queue)).close().unwrap()),
        };
        *CALL.lock().unwrap() = Some(call);
    });
    for case in ["close of a logger", "change", "set_default", "flush", "close"] {
        let program = program.fresh();
        let stderr = program.launch(case).run().stderr;
        assert_eq!((program.read("flushed").as_str(), stderr.as_str()), ("late\n", ""), "{case}");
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
    let (sender, lines) = mpsc::channel();
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            for line in io::BufRead::lines(io::BufReader::new(&stream)).map_while(Result::ok) {
                sender.send(line + "\n").unwrap();
                thread::sleep(Duration::from_millis(1));
                let _ = (&stream).write_all(b"ok\n");
            }
        }
    });
    running.succeed();
    assert_complete(&lines.try_iter().collect::<String>(), 1, 300);
}

//! Threads of the program that log while another exits.

use super::*;

#[test]
fn another_threads_record_is_flushed_though_the_drain_has_passed_its_sink() {
    let program = child!(|| {
        in_the_drain(|| thread::spawn(|| info!("late")).join().unwrap());
        rlog::set_default(logger_for(Buffering::default()));
        info!("early");
    });
    for case in ["direct", "queued"] {
        let program = program.fresh();
        let stderr = program.launch(case).run().stderr;
        assert_eq!((program.read("flushed").as_str(), stderr.as_str()), ("early\nlate\n", ""), "{case}");
    }
}

#[test]
fn every_call_to_a_queue_that_returns_while_the_process_exits_has_been_flushed() {
    let program = child!(|| {
        rlog::set_stall_timeout(NEVER);
        rlog::set_default(logger_for(Buffering::default()));
        for source in 0..3 {
            let mut returned = fs::File::create(format!("returned-{source}")).unwrap();
            thread::spawn(move || {
                for number in 0..20_000 {
                    info!("<{source}:{number}>");
                    returned.write_all(b".").unwrap();
                }
            });
        }
        wait_until("the calls", || (0..3).all(|source| !read(format!("returned-{source}")).is_empty()));
    });
    for case in ["queued"; 10] {
        let program = program.fresh();
        assert_eq!(program.launch(case).run().stderr, "");
        let flushed = numbers(&program.read("flushed"));
        for source in 0..3 {
            let returned = program.read(&format!("returned-{source}")).len();
            assert!(flushed[&source].len() >= returned, "{case}: {} of {returned}", flushed[&source].len());
        }
    }
}

#[test]
fn a_queues_sink_may_wait_for_a_thread_that_logs_elsewhere() {
    let program = child!(|| {
        rlog::set_stall_timeout(NEVER);
        rlog::set_default(logger_for(Buffering::default()));
        let valve = Valve::default();
        let sinks = MultiSink::new().with(valve.clone()).with(with_a_worker("log", || info!("consumed")));
        let feed = Logger::new(BufferedSink::new(BufferedSink::new(sinks)));
        in_the_drain(move || {
            log_numbered(&feed, 0, 0..50);
            valve.open();
            mem::forget(feed);
        });
        process::exit(0)
    });
    for case in ["direct", "queued"] {
        let program = program.fresh();
        let stderr = program.launch(case).run().stderr;
        assert_eq!((program.read("flushed"), stderr.as_str()), ("consumed\n".repeat(50), ""), "{case}");
    }
}

#[test]
fn a_flush_may_wait_for_a_thread_that_logs_to_its_own_sink() {
    let program = child!(|| {
        let exporter = OnFlush(|| thread::spawn(|| info!("sent")).join().unwrap());
        rlog::set_default(logger_for(MultiSink::new().with(exporter).with(Buffering::default())));
    });
    for case in ["direct", "queued"] {
        let program = program.fresh();
        let stderr = program.launch(case).run().stderr;
        assert!(program.read("flushed").starts_with("sent\n"), "{case}");
        assert_eq!(stderr, if case == "queued" { STILL_PASSING } else { "" }, "{case}");
    }
}

#[test]
fn a_thread_that_logs_with_a_lock_that_the_flush_needs_does_not_cost_the_flush() {
    static CONNECTION: Mutex<()> = Mutex::new(());
    let program = child!(|| {
        rlog::set_stall_timeout(NEVER);
        let (go, gone) = mpsc::channel();
        let (locked, is_locked) = mpsc::channel();
        thread::spawn(move || {
            gone.recv().unwrap();
            let _connection = CONNECTION.lock();
            locked.send(()).unwrap();
            info!("late");
        });
        let needs_the_lock = in_each_method(|method| {
            let _connection = (method == "flush").then(|| CONNECTION.lock());
            Ok(())
        });
        rlog::set_default(Logger::new(MultiSink::new().with(needs_the_lock).with(Buffering::default())));
        in_the_drain(move || go.send(()).map(|()| is_locked.recv().unwrap()).unwrap());
    });
    program.run();
    assert_eq!(program.read("flushed"), "late\n");
}

#[cfg(unix)]
#[test]
fn a_late_call_does_not_wait_for_what_was_passed_on_before_it() {
    static PASSING_ON: Mutex<()> = Mutex::new(());
    static OUTER: OnceLock<BufferedSink> = OnceLock::new();
    let program = child!(|| {
        // With the exit's own drain over, each of these calls must see to its record.
        crate::child::after_the_drain(|| {
            thread::spawn(|| OUTER.wait().flush().unwrap()).join().unwrap();
        });
        rlog::set_stall_timeout(NEVER);
        let (elsewhere, _) = memory_logger();
        let needs_a_thread = with_a_worker("log", move || {
            drop(PASSING_ON.lock());
            match case().as_str() {
                "log" => info!(logger: elsewhere, "query"),
                _ => elsewhere.flush().unwrap(),
            }
        });
        let inner =
            Arc::new(BufferedSink::new(MultiSink::new().with(needs_a_thread).with(Buffering::default())));
        let _ = OUTER.set(BufferedSink::new(in_each_method(move |method| {
            if method == "flush" {
                let _passing_on = PASSING_ON.lock();
                say(&inner, "flushed");
            }
            inner.flush()
        })));
    });
    for case in ["log", "flush"] {
        let program = program.fresh();
        let stderr = program.launch(case).run().stderr;
        assert_eq!((program.read("flushed").as_str(), stderr.as_str()), ("flushed\nflushed\n", ""), "{case}");
    }
}

#[test]
fn a_late_call_may_lead_to_any_number_of_records() {
    let program = child!(|| {
        let queues = [BufferedSink::new(Buffering::default()), BufferedSink::new(MemorySink::new())];
        let (elsewhere, _) = memory_logger();
        let burst = Logger::new(FnSink::new(move |record| {
            for _ in 0..20_000 {
                queues.iter().try_for_each(|queue| queue.log(record))?;
                info!(logger: elsewhere, "sent");
            }
            Ok(())
        }));
        in_the_drain(move || thread::scope(|scope| drop(scope.spawn(|| info!(logger: burst, "burst")))));
    });
    program.run();
    assert_eq!(program.read("flushed").lines().count(), 20_000);
}

#[test]
fn a_record_that_a_sink_on_another_thread_still_holds_is_reported_as_lost() {
    static LOGGED: AtomicBool = AtomicBool::new(false);
    let program = child!(|| {
        rlog::set_default(Logger::new(Buffering::default()));
        let log = Logger::new(FnSink::new(|_| {
            info!("from the sink");
            LOGGED.store(true, SeqCst);
            hang()
        }));
        in_the_drain(move || {
            thread::spawn(move || info!(logger: log, "go"));
            wait_until("the sink to log", || LOGGED.load(SeqCst));
        });
    });
    let stderr = program.run().stderr;
    assert_eq!((program.read("flushed").as_str(), told_as_lost(&stderr)), ("", 1), "{stderr}");
}

#[test]
fn other_threads_calls_cannot_keep_the_exit_going_or_make_it_warn() {
    let program = child!(|| {
        let inner = BufferedSink::new(bare_file(".").open().unwrap());
        rlog::set_default(Logger::new(BufferedSink::new(MultiSink::new().with(inner))));
        (0..3).for_each(|_| keep_logging(Duration::ZERO));
        wait_until("the records", || !read("app.log").is_empty());
    });
    for _ in 0..5 {
        assert_eq!(program.fresh().run().stderr, "");
    }
}

#[test]
fn a_sinks_client_thread_that_logs_is_held_up_only_once() {
    let program = child!(|| {
        #[cfg(unix)]
        crate::child::after_the_drain(|| info!("bye"));
        let (requests, client) = mpsc::channel::<mpsc::Sender<()>>();
        thread::spawn(move || {
            for reply in client {
                (0..20).for_each(|_| info!("client"));
                reply.send(()).unwrap();
            }
        });
        let uploading = FnSink::new(move |record| {
            if record.message() != "client" {
                let (reply, replied) = mpsc::channel();
                requests.send(reply).map(|()| replied.recv().unwrap()).unwrap();
                println!("{}", record.message());
            }
            Ok(())
        });
        // It is drained after the default, so its records are left to the further passes.
        in_the_drain(|| thread::spawn(|| log_numbered(&default_logger(), 0, 0..2000)).join().unwrap());
        rlog::set_default(Logger::new(BufferedSink::new(uploading)));
    });
    let ended = program.run();
    assert!(!ended.stderr.contains("are lost"), "{}", ended.stderr);
    assert_complete(&ended.stdout, 1, 2000);
    assert_eq!(ended.stdout.ends_with("bye\n"), cfg!(unix));
}

#[cfg(unix)]
#[test]
fn another_threads_late_call_waits_only_briefly_and_says_so() {
    let program = child!(|| {
        crate::child::after_the_drain(|| thread::spawn(|| info!("late")).join().unwrap());
        rlog::set_stall_timeout(NEVER);
        rlog::set_default(Logger::new(BufferedSink::new(Valve::default())));
    });
    assert_eq!(
        program.run().stderr,
        "rlog: another thread has logged during the last flush at exit; that may be lost\n"
    );
}

//! Records that sinks log or forward during the drain.

use super::*;

#[test]
fn a_sinks_record_is_flushed_though_the_drain_has_passed_the_sink_that_takes_it() {
    let program = child!(|| {
        in_the_drain(|| info!("late"));
        rlog::set_default(logger_for(Buffering::default()));
    });
    for case in ["direct", "queued"] {
        let program = program.fresh();
        program.launch(case).run();
        assert_eq!(program.read("flushed"), "late\n", "{case}");
    }
}

#[test]
fn records_that_are_passed_on_all_the_time_do_not_keep_the_exit_going() {
    let program = child!(|| {
        let audit = Logger::new(BufferedSink::new(slow_in("flush", Duration::from_millis(50))));
        rlog::set_default(Logger::new(BufferedSink::new(FnSink::new(move |_| {
            info!(logger: audit, "passed on");
            Ok(())
        }))));
        in_the_drain(|| (0..4).for_each(|_| keep_logging(Duration::from_millis(10))));
    });
    let flushes = program.run().stdout.matches("flush\n").count();
    assert!(flushes < 40, "{flushes}");
}

/// The first of `length` queues that hand their records on to `end`. The exit drains them from the last.
fn chain(length: usize, end: impl LogSink + 'static) -> &'static BufferedSink {
    let queues: &[OnceLock<BufferedSink>] = Vec::from_iter((0..length).map(|_| OnceLock::new())).leak();
    for pair in queues.windows(2) {
        let _ = pair[0].set(BufferedSink::new(FnSink::new(|record| {
            thread::sleep(Duration::from_millis(20));
            pair[1].wait().log(record)
        })));
    }
    let _ = queues[length - 1].set(BufferedSink::new(end));
    queues[0].wait()
}

fn log_from_another_thread_in_the_drain() {
    let elsewhere = Logger::new(BufferedSink::new(MemorySink::new()));
    in_the_drain(move || thread::scope(|scope| drop(scope.spawn(|| info!(logger: elsewhere, "late")))));
}

#[test]
fn a_record_passes_a_chain_of_queues_that_are_drained_from_its_end() {
    let program = child!(|| {
        let first = chain(4, Buffering::default());
        if case() == "another thread logs" {
            log_from_another_thread_in_the_drain();
        }
        say(first, "through");
    });
    for case in ["alone", "another thread logs"] {
        let program = program.fresh();
        let stderr = program.launch(case).run().stderr;
        assert_eq!((program.read("flushed").as_str(), stderr.as_str()), ("through\n", ""), "{case}");
    }
}

#[test]
fn what_the_end_of_a_chain_logs_passes_the_chain_again() {
    let program = child!(|| {
        let answering = FnSink::new(|record| {
            if record.message() == "question" {
                info!("answer");
            }
            Ok(())
        });
        let first = chain(2, MultiSink::new().with(answering).with(Buffering::default()));
        rlog::set_default(Logger::new(FnSink::new(|record| first.log(record))));
        log_from_another_thread_in_the_drain();
        info!("question");
    });
    let stderr = program.run().stderr;
    assert_eq!((program.read("flushed").as_str(), stderr.as_str()), ("question\nanswer\n", ""));
}

#[test]
fn queues_that_only_take_records_or_only_pass_them_on_add_no_rounds() {
    let program = child!(|| {
        let chatty = in_each_method(|method| {
            if method == "flush" {
                info!("flushed");
            }
            Ok(())
        });
        let (mut sinks, valve) = (MultiSink::new().with(chatty), Valve::default());
        let end: &BufferedSink = Box::leak(Box::new(BufferedSink::new(MemorySink::new())));
        for _ in 0..case().parse().unwrap() {
            sinks = sinks.with(BufferedSink::new(MemorySink::new()));
            let held = valve.clone();
            let feeding = BufferedSink::new(FnSink::new(move |record| held.log(record).and(end.log(record))));
            say(&feeding, "fed");
            mem::forget(feeding);
        }
        in_the_drain(move || valve.open());
        let counting = in_each_method(|method| {
            println!("{method}");
            Ok(())
        });
        rlog::set_default(Logger::new(sinks.with(counting)));
    });
    let flushes = |width| program.launch(width).run().stdout.matches("flush\n").count();
    assert_eq!(flushes("20"), flushes("1"));
}

#[test]
fn a_queues_sink_is_flushed_after_a_later_queue_that_shares_it_has_drained() {
    let program = child!(|| {
        let (shared, valve) = (Arc::new(Buffering::default()), Valve::default());
        let (first, held) = (BufferedSink::new(shared.clone()), valve.clone());
        let later = BufferedSink::new(FnSink::new(move |record| held.log(record).and(shared.log(record))));
        say(&later, "shared");
        in_the_drain(move || valve.open());
        rlog::set_default(Logger::new(first));
        process::exit(0)
    });
    program.run();
    assert_eq!(program.read("flushed"), "shared\n");
}

#[test]
fn records_that_are_passed_on_all_the_time_do_not_make_a_loop_of_a_flush_that_logs_elsewhere() {
    fn uploader(log: Logger) -> impl LogSink {
        OnFlush(move || {
            thread::sleep(Duration::from_millis(20));
            info!(logger: log, "uploaded");
        })
    }
    let program = child!(|| {
        rlog::set_stall_timeout(NEVER);
        let second = Logger::new(BufferedSink::new(uploader(memory_logger().0)));
        rlog::set_default(Logger::new(BufferedSink::new(BufferedSink::new(uploader(second)))));
        (0..8).for_each(|_| keep_logging(Duration::from_millis(30)));
        #[cfg(unix)]
        if case() == "signal" {
            terminate();
        }
    });
    for case in ["exit", "signal"].repeat(3) {
        assert_eq!(program.launch(case).start().wait().stderr, "", "{case}");
    }
}

#[test]
fn a_sink_that_logs_in_each_flush_comes_to_an_end_with_nothing_unflushed() {
    static FLUSHES: AtomicU64 = AtomicU64::new(0);
    let program = child!(|| {
        let chatty = in_each_method(|method| {
            if method == "flush" {
                info!("<0:{}>", FLUSHES.fetch_add(1, SeqCst));
                fs::write("logged", FLUSHES.load(SeqCst).to_string())?;
            }
            Ok(())
        });
        let sinks = MultiSink::new().with(chatty);
        if case() == "direct" {
            rlog::set_default(Logger::new(sinks.with(Buffering::default())));
        } else {
            let first = chain(1, Buffering::default());
            rlog::set_default(Logger::new(sinks.with(FnSink::new(|record| first.log(record)))));
            log_from_another_thread_in_the_drain();
        }
    });
    for case in ["direct", "through a queue, while another thread logs"] {
        let program = program.fresh();
        let stderr = program.launch(case).run().stderr;
        assert_complete(&program.read("flushed"), 1, program.read("logged").parse::<u64>().unwrap() - 1);
        assert!(stderr.contains("dropped, to prevent a loop"), "{case}: {stderr}");
    }
}

#[cfg(unix)]
#[test]
fn with_no_thread_to_be_had_a_sink_that_logs_in_each_flush_comes_to_an_end() {
    let program = child!(|| {
        crate::child::after_the_drain(|| info!("late"));
        crate::child::forbid_threads();
        rlog::set_stall_timeout(NEVER);
        rlog::set_default(logger_for(in_each_method(|method| {
            if method == "flush" {
                info!("flushed");
            }
            Ok(())
        })));
    });
    for case in ["direct", "queued"] {
        let stderr = program.launch(case).run().stderr;
        assert!(stderr.contains("dropped, to prevent a loop"), "{case}: {stderr}");
    }
}

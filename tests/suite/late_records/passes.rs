//! How far the end of the process follows what is passed on, whatever other threads do, and what that costs.

use super::*;
use crate::child::Program;

const HOP: Duration = Duration::from_millis(20);

/// Each way to end the process, with each kind of company.
fn endings() -> impl Iterator<Item = String> {
    let ends = if cfg!(unix) { &["exit", "signal"][..] } else { &["exit"] };
    let others = [
        "alone",
        "one late call",
        "busy threads",
        "a thread for each call",
        "a thread for each record of a queue",
    ];
    ends.iter().flat_map(move |end| others.map(|others| format!("{end}, {others}")))
}

/// Ends the process as one of the [`endings`] says. Other threads' records are passed on as well.
fn end_the_process() {
    rlog::set_stall_timeout(Duration::from_secs(60));
    let audit = BufferedSink::new(slow_in("flush", HOP));
    let forwarding = FnSink::new(move |record| audit.log(record));
    let queue: &Arc<_> = Box::leak(Box::new(Arc::new(BufferedSink::new(forwarding))));
    rlog::set_default(Logger::new(queue.clone()));
    let others = case();
    mem::forget(BufferedSink::new(once_in("flush", move || {
        if others.ends_with("one late call") {
            thread::spawn(|| info!("late"));
        } else if others.ends_with("busy threads") {
            (0..3).for_each(|_| keep_logging(Duration::ZERO));
        } else if others.ends_with("a thread for each call") {
            keep_starting_threads(HOP / 5, || info!("request"));
        } else if others.ends_with("a thread for each record of a queue") {
            keep_starting_threads(HOP / 5, move || say(queue, "request"));
        }
        Ok(())
    })));
    #[cfg(unix)]
    if case().starts_with("signal") {
        terminate();
    }
    process::exit(0)
}

fn assert_arrives(program: &Program, endings: impl Iterator<Item = String>) {
    for case in endings {
        let program = program.fresh();
        let stderr = program.launch(&case).start().wait().stderr;
        assert_eq!((program.read("flushed").as_str(), stderr.as_str()), ("through\n", ""), "{case}");
    }
}

/// A queue that makes the next of `left` more when it has a record for it.
fn made_on_demand(left: usize) -> BufferedSink {
    let Some(left) = left.checked_sub(1) else { return BufferedSink::new(Buffering::default()) };
    let next = OnceLock::new();
    BufferedSink::new(FnSink::new(move |record| {
        thread::sleep(HOP);
        next.get_or_init(|| made_on_demand(left)).log(record)
    }))
}

/// Holds each message until it is flushed, and then gives it to a closure.
struct Batching<F>(Mutex<Vec<String>>, F);

impl<F: Fn(&str) + Send + Sync> LogSink for Batching<F> {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        self.0.lock().unwrap().push(record.message().to_owned());
        Ok(())
    }
    fn end_batch(&self) -> io::Result<()> {
        Ok(())
    }
    fn flush(&self) -> io::Result<()> {
        let batch = mem::take(&mut *self.0.lock().unwrap());
        batch.iter().for_each(|message| self.1(message));
        Ok(())
    }
}

#[test]
fn a_record_passes_a_chain_of_sinks_that_forward_it_when_they_are_flushed() {
    const LENGTH: usize = 3;
    static QUEUES: [OnceLock<BufferedSink>; LENGTH + 1] = [const { OnceLock::new() }; LENGTH + 1];
    let program = child!(|| {
        for pair in QUEUES.windows(2) {
            let batching = Batching(Mutex::default(), |message: &str| say(pair[1].wait(), message));
            let _ = pair[0].set(BufferedSink::new(batching));
        }
        let _ = QUEUES[LENGTH].set(BufferedSink::new(Buffering::default()));
        say(QUEUES[0].wait(), "through");
        end_the_process();
    });
    assert_arrives(&program, endings());
}

#[test]
fn a_record_passes_loggers_with_no_queue_that_log_it_when_they_are_flushed() {
    const LENGTH: usize = 3;
    static LOGGERS: [OnceLock<Logger>; LENGTH + 1] = [const { OnceLock::new() }; LENGTH + 1];
    let program = child!(|| {
        for pair in LOGGERS.windows(2) {
            let next = |message: &str| info!(logger: pair[1].wait(), "{message}");
            let _ = pair[0].set(Logger::new(Batching(Mutex::default(), next)));
        }
        let _ = LOGGERS[LENGTH].set(Logger::new(Buffering::default()));
        info!(logger: LOGGERS[0].wait(), "through");
        end_the_process();
    });
    assert_arrives(&program, endings());
}

#[test]
fn a_record_that_never_arrives_is_told_of_and_does_not_keep_the_process_going() {
    let program = child!(|| {
        if case().starts_with("new queues") {
            say(Box::leak(Box::new(made_on_demand(usize::MAX))), "through");
        } else {
            put_back(u64::MAX, NopSink, || thread::sleep(HOP));
        }
        end_the_process();
    });
    for case in endings().chain(["new queues".to_owned()]) {
        assert_eq!(program.launch(&case).start().wait().stderr, STILL_PASSING, "{case}");
    }
}

#[test]
fn a_sink_is_flushed_no_more_often_for_having_many_beside_it_that_log_in_each_flush() {
    let program = child!(|| {
        let chatty = |number: usize| {
            OnFlush(move || {
                println!("flush {number}");
                info!("flushed");
            })
        };
        let queues = (0..case().parse().unwrap()).map(chatty).map(BufferedSink::new);
        rlog::set_default(Logger::new(queues.fold(MultiSink::new(), MultiSink::with)));
    });
    let flushes = |width| program.launch(width).run().stdout.matches("flush 0\n").count();
    let (among_many, alone) = (flushes("12"), flushes("1"));
    assert!(among_many <= alone, "{among_many} flushes, and {alone} alone");
}

#[test]
fn two_sinks_that_log_to_each_other_in_each_flush_come_to_an_end() {
    static LOGGERS: [OnceLock<Logger>; 2] = [const { OnceLock::new() }; 2];
    let program = child!(|| {
        for (own, other) in LOGGERS.iter().zip(LOGGERS.iter().rev()) {
            let answering =
                Batching(Mutex::default(), |message: &str| info!(logger: other.wait(), "{message}"));
            let _ = own.set(Logger::new(answering));
        }
        info!(logger: LOGGERS[0].wait(), "again");
    });
    let told = "rlog: a sink logged while it handled a sink's record; that is dropped, to prevent a loop\n";
    assert_eq!(program.run().stderr, told);
}

#[test]
fn the_exit_flushes_four_more_times_at_most() {
    let program = child!(|| {
        rlog::set_default(Logger::new(OnFlush(|| {
            println!("flush");
            info!("flushed");
        })));
    });
    assert_eq!(program.run().stdout.matches("flush\n").count(), 5);
}

#[test]
fn the_further_passes_end_after_the_stall_timeout() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_secs(1));
        rlog::set_default(Logger::new(OnFlush(|| {
            println!("flush");
            info!("flushed");
            thread::sleep(Duration::from_millis(600));
        })));
    });
    let ended = program.run();
    assert!(ended.stdout.matches("flush\n").count() <= 3 && !ended.stderr.is_empty(), "{ended:?}");
}

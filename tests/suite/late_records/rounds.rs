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
    // A queue's flush, since a signal flushes nothing else.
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
fn a_record_that_is_put_back_again_and_again_arrives() {
    let program = child!(|| {
        put_back(20, BufferedSink::new(Buffering::default()), || thread::sleep(HOP));
        end_the_process();
    });
    assert_arrives(&program, endings());
}

#[test]
fn a_record_passes_queues_that_are_made_as_it_comes() {
    let program = child!(|| {
        say(Box::leak(Box::new(made_on_demand(30))), "through");
        end_the_process();
    });
    assert_arrives(&program, endings());
}

#[test]
fn a_record_passes_a_chain_of_sinks_that_forward_it_when_they_are_flushed() {
    const LENGTH: usize = 30;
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
    const LENGTH: usize = 12;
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
    assert_arrives(&program, endings().filter(|case| case.starts_with("exit")));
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

#[cfg(unix)]
#[test]
fn a_flush_may_log_at_the_end_of_many_ways_that_join() {
    static FIRST: OnceLock<Arc<BufferedSink>> = OnceLock::new();
    let program = child!(|| {
        crate::child::after_the_drain(|| thread::spawn(|| say(FIRST.wait(), "through")).join().unwrap());
        rlog::set_stall_timeout(NEVER);
        rlog::set_default(Logger::new(Buffering::default()));
        let queue = |ways: Vec<Arc<BufferedSink>>| {
            let forward = move |message: &str| match &ways[..] {
                [] => info!("{message}"),
                ways => ways.iter().for_each(|way| say(way, message)),
            };
            Arc::new(BufferedSink::new(Batching(Mutex::default(), forward)))
        };
        // The short way is visited first, and so again after the detour.
        let step = |next: Arc<BufferedSink>, _| queue(vec![queue(vec![next.clone()]), next]);
        let _ = FIRST.set((0..6).fold(queue(vec![]), step));
    });
    let stderr = program.run().stderr;
    assert_eq!((program.read("flushed"), stderr.as_str()), ("through\n".repeat(64), ""));
}

#[test]
fn calls_that_cannot_wait_for_a_slow_flush_do_not_have_it_repeated_for_long() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_secs(2));
        let audit = BufferedSink::new(slow_in("flush", Duration::from_millis(400)));
        rlog::set_default(Logger::new(BufferedSink::new(FnSink::new(move |record| audit.log(record)))));
        in_the_drain(|| keep_starting_threads(HOP, || info!("request")));
    });
    let flushes = program.run().stdout.matches("flush\n").count();
    assert!(flushes < 24, "{flushes}");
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
fn a_flush_that_leads_straight_back_three_times_may_not_log_again() {
    let program = child!(|| {
        rlog::set_default(Logger::new(OnFlush(|| {
            println!("flush");
            info!("flushed");
        })));
    });
    // Two in the first drain, one as the last begins, the three, and the one that may not log.
    assert_eq!(program.run().stdout.matches("flush\n").count(), 7);
}

#[cfg(unix)]
#[test]
fn a_late_call_does_not_follow_a_record_that_has_been_given_up_on() {
    static QUEUE: OnceLock<BufferedSink> = OnceLock::new();
    let program = child!(|| {
        crate::child::after_the_drain(|| {
            println!("late");
            thread::spawn(|| info!("late")).join().unwrap();
        });
        rlog::set_stall_timeout(NEVER);
        rlog::set_default(Logger::new(slow_in("log", HOP * 5)));
        let retrying = FnSink::new(|record| {
            thread::sleep(HOP / 10);
            QUEUE.wait().log(record)
        });
        let sinks = MultiSink::new().with(retrying).with(OnFlush(|| println!("flush")));
        say(QUEUE.get_or_init(|| BufferedSink::new(sinks)), "again");
    });
    let ended = program.run();
    let flushes = ended.stdout.split_once("late\n").unwrap().1.matches("flush\n").count();
    assert!(flushes <= 2 && ended.stderr == STILL_PASSING, "{flushes}: {}", ended.stderr);
}

#[test]
fn once_calls_go_on_the_rounds_end_after_the_stall_timeout() {
    static QUEUE: OnceLock<BufferedSink> = OnceLock::new();
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_secs(2));
        rlog::set_default(memory_logger().0);
        let retrying = FnSink::new(|record| {
            thread::sleep(Duration::from_millis(300));
            QUEUE.wait().log(record)
        });
        let sinks = MultiSink::new().with(retrying).with(OnFlush(|| println!("flush")));
        say(QUEUE.get_or_init(|| BufferedSink::new(sinks)), "again");
        in_the_drain(|| keep_starting_threads(HOP * 5, || info!("request")));
    });
    let ended = program.run();
    let flushes = ended.stdout.matches("flush\n").count();
    assert!(flushes < 24 && ended.stderr.contains(STILL_PASSING), "{flushes}: {}", ended.stderr);
}

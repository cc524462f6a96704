//! Records that come once the process is exiting: each is written and flushed, or its loss is told.

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Mutex, OnceLock, mpsc};
use std::time::Duration;
use std::{fs, mem, process, thread};

use rlog::sinks::*;
use rlog::{Logger, Record, default_logger, info};

#[cfg(unix)]
use crate::child::after_the_drain;
use crate::child::{case, read, wait_until};
use crate::evidence::*;

/// So long that a wait which only the stall timeout ends is a hang.
const NEVER: Duration = Duration::from_secs(1000);
const UNFLUSHED: &str = "rlog: another thread has logged during the last flush at exit; that may be lost\n";

/// Behind a queue if the case says so.
fn logger_for(sink: impl LogSink + 'static) -> Logger {
    if case().contains("queued") { Logger::new(BufferedSink::new(sink)) } else { Logger::new(sink) }
}

/// Has `action` done in the drain at exit, before the loggers made earlier are drained and after the later ones.
fn in_the_drain(action: impl FnOnce() + Send + 'static) {
    mem::forget(Logger::new(once_in("flush", || {
        action();
        Ok(())
    })));
}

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
fn every_call_that_returns_while_the_process_exits_has_been_flushed() {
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
    for case in ["direct", "queued"].repeat(10) {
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

#[cfg(unix)]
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

#[cfg(unix)]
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

/// The sum of the counts in troubles such as `2 records were lost` and `2 queued records are lost`.
fn told_as_lost(stderr: &str) -> u64 {
    let count = |line: &str| {
        let before = line.split_once(" records ")?.0.trim_end_matches(" queued");
        before.rsplit(' ').next()?.parse::<u64>().ok()
    };
    stderr.lines().filter_map(count).sum()
}

#[cfg(unix)]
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

/// A sink that, in `method`, waits for a thread of its own to do `work`.
fn with_a_worker(method: &'static str, work: impl Fn() + Sync + Send + 'static) -> Hooked {
    in_each_method(move |entered| {
        if entered == method {
            thread::scope(|scope| drop(scope.spawn(&work)));
        }
        Ok(())
    })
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
        let exporter = with_a_worker("flush", || info!("sent"));
        rlog::set_default(logger_for(MultiSink::new().with(exporter).with(Buffering::default())));
    });
    for case in ["direct", "queued"] {
        let program = program.fresh();
        let stderr = program.launch(case).run().stderr;
        assert!(program.read("flushed").starts_with("sent\n"), "{case}");
        assert_eq!(stderr, UNFLUSHED, "{case}");
    }
}

/// Takes `time` for each call of `method`, and prints its name.
fn slow_in(method: &'static str, time: Duration) -> Hooked {
    in_each_method(move |entered| {
        if entered == method {
            println!("{method}");
            thread::sleep(time);
        }
        Ok(())
    })
}

fn keep_logging(pause: Duration) {
    thread::spawn(move || {
        loop {
            info!("busy");
            thread::sleep(pause);
        }
    });
}

#[test]
fn a_thread_that_logs_in_a_loop_cannot_fill_the_queue_that_the_exit_has_to_empty() {
    let program = child!(|| {
        rlog::set_default(Logger::new(BufferedSink::new(slow_in("log", Duration::from_millis(600)))));
        info!("early");
        in_the_drain(|| keep_logging(Duration::ZERO));
    });
    assert!(program.run().stdout.matches("log\n").count() < 20);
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

#[test]
fn a_late_call_waits_for_a_queue_for_as_long_as_that_gets_somewhere() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_secs(10));
        rlog::set_default(Logger::new(BufferedSink::new(slow_in("flush", Duration::from_millis(400)))));
        keep_logging(Duration::from_millis(50));
        thread::sleep(Duration::from_millis(30));
    });
    assert_eq!(program.run().stderr, "");
}

#[cfg(unix)]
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
fn a_record_passes_a_long_chain_of_queues_that_are_drained_from_its_end() {
    let program = child!(|| {
        let queues: &[OnceLock<BufferedSink>] = Vec::from_iter((0..16).map(|_| OnceLock::new())).leak();
        for pair in queues.windows(2) {
            let _ = pair[0].set(BufferedSink::new(FnSink::new(|record| {
                thread::sleep(Duration::from_millis(20));
                pair[1].wait().log(record)
            })));
        }
        let _ = queues[15].set(BufferedSink::new(Buffering::default()));
        say(queues[0].wait(), "through");
    });
    program.run();
    assert_eq!(program.read("flushed"), "through\n");
}

#[test]
fn a_queues_sink_is_flushed_after_a_later_queue_that_shares_it_has_drained() {
    let program = child!(|| {
        let (shared, valve) = (std::sync::Arc::new(Buffering::default()), Valve::default());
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

#[cfg(unix)]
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
fn records_that_are_passed_on_all_the_time_do_not_make_a_loop_of_a_flush_that_logs_elsewhere() {
    struct Uploader(Logger);
    impl LogSink for Uploader {
        fn log(&self, _: &Record<'_>) -> io::Result<()> {
            Ok(())
        }
        fn end_batch(&self) -> io::Result<()> {
            Ok(())
        }
        fn flush(&self) -> io::Result<()> {
            thread::sleep(Duration::from_millis(20));
            info!(logger: self.0, "uploaded");
            Ok(())
        }
    }
    let program = child!(|| {
        rlog::set_stall_timeout(NEVER);
        let second = Logger::new(BufferedSink::new(Uploader(memory_logger().0)));
        rlog::set_default(Logger::new(BufferedSink::new(BufferedSink::new(Uploader(second)))));
        (0..8).for_each(|_| keep_logging(Duration::from_millis(30)));
        #[cfg(unix)]
        if case() == "signal" {
            rlog::flush_on_signals();
            unsafe { libc::raise(libc::SIGTERM) };
        }
    });
    for case in ["exit", "signal"].repeat(3) {
        assert_eq!(program.launch(case).start().wait().stderr, "", "{case}");
    }
}

#[test]
fn another_threads_records_do_not_make_a_loop_of_a_flush_that_logs_elsewhere() {
    let program = child!(|| {
        let (other, _) = memory_logger();
        let late = with_a_worker("flush", || info!("from another thread"));
        let chatty = in_each_method(move |method| {
            if method == "flush" {
                info!(logger: other, "flushed");
            }
            Ok(())
        });
        rlog::set_default(Logger::new(MultiSink::new().with(late).with(chatty)));
    });
    assert_eq!(program.run().stderr, UNFLUSHED);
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
        rlog::set_default(Logger::new(MultiSink::new().with(chatty).with(Buffering::default())));
    });
    let stderr = program.run().stderr;
    assert_complete(&program.read("flushed"), 1, program.read("logged").parse::<u64>().unwrap() - 1);
    assert!(stderr.contains("dropped, to prevent a loop"), "{stderr}");
}

#[test]
fn what_a_sink_on_another_thread_has_logged_is_written_or_told_as_lost() {
    static LOGGED: AtomicBool = AtomicBool::new(false);
    let program = child!(|| {
        rlog::set_default(Logger::new(Buffering::default()));
        let log = Logger::new(FnSink::new(|_| {
            info!("from the sink");
            LOGGED.store(true, SeqCst);
            match case().as_str() {
                "returns" => thread::sleep(Duration::from_millis(200)),
                "exits" => process::exit(0),
                _ => hang(),
            }
            Ok(())
        }));
        in_the_drain(move || {
            thread::spawn(move || info!(logger: log, "go"));
            wait_until("the sink to log", || LOGGED.load(SeqCst));
        });
    });
    // On Windows a second exit drains too, and so writes what its thread holds.
    let cases = [("returns", true), ("hangs", false), ("exits", cfg!(windows))];
    for (case, is_written) in cases {
        let program = program.fresh();
        let stderr = program.launch(case).run().stderr;
        let expected = if is_written { ("from the sink\n", 0) } else { ("", 1) };
        assert_eq!((program.read("flushed").as_str(), told_as_lost(&stderr)), expected, "{case}: {stderr}");
    }
}

#[test]
fn a_sink_that_ends_the_process_does_not_cost_other_sinks_their_flush() {
    let program = child!(|| {
        rlog::set_stall_timeout(NEVER);
        let exiting =
            FnSink::new(|record| if record.message() == "exit" { process::exit(0) } else { Ok(()) });
        let exiting: Box<dyn LogSink> =
            if case().contains("queued") { Box::new(BufferedSink::new(exiting)) } else { Box::new(exiting) };
        let log = if case().contains("beside") {
            rlog::set_default(Logger::new(MultiSink::new().with(exiting).with(Buffering::default())));
            default_logger()
        } else {
            rlog::set_default(Logger::new(Buffering::default()));
            Logger::new(exiting)
        };
        info!("kept");
        info!(logger: log, "exit");
        hang()
    });
    for case in ["direct", "queued", "direct, beside it", "queued, beside it"] {
        let program = program.fresh();
        program.launch(case).run();
        assert!(program.read("flushed").starts_with("kept\n"), "{case}");
    }
}

#[test]
fn a_sink_that_ends_the_process_in_each_flush_is_flushed_once_more() {
    let program = child!(|| {
        rlog::set_stall_timeout(NEVER);
        rlog::set_default(Logger::new(in_each_method(|method| {
            if method == "flush" {
                println!("flushing");
                process::exit(0)
            }
            Ok(())
        })));
        let _ = rlog::flush();
    });
    assert_eq!(program.run().stdout.matches("flushing").count(), 2);
}

#[test]
fn a_writer_that_logs_to_itself_and_ends_the_process_is_told_of_the_loss() {
    struct Exiting;
    impl Write for Exiting {
        fn write(&mut self, _: &[u8]) -> io::Result<usize> {
            info!("last words");
            process::exit(0)
        }
        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let program = child!(|| {
        rlog::set_output(Exiting);
        info!("go");
    });
    let stderr = program.run().stderr;
    assert_eq!(told_as_lost(&stderr), 1, "{stderr}");
}

#[cfg(unix)]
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

#[cfg(unix)]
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

//! Handlers, hooks and sinks that call back into the logger, and sinks that are stuck meanwhile.

use std::time::Duration;

use rlog::sinks::{BufferedSink, FileSink, FnSink, LogSink, MemorySink, MultiSink, Overflow};
use rlog::{Logger, default_logger};

use crate::child::case;
use crate::evidence::*;

#[cfg(unix)]
#[test]
fn an_error_handler_may_end_the_process_for_an_error_that_a_writer_has_found() {
    let program = child!(|| {
        // A wait of the writer for the handler would outlast the test's deadline.
        rlog::set_stall_timeout(Duration::from_secs(1000));
        rlog::set_error_handler(|error| match case().as_str() {
            "fatal" => rlog::fatal!("{error}"),
            _ => std::process::exit(1),
        });
        rlog::set_default(Logger::new(BufferedSink::new(FileSink::open("/dev/full").unwrap())));
        rlog::error!("no room");
        loop {
            std::thread::park()
        }
    });
    for case in ["fatal", "exit"] {
        let ended = program.launch(case).start().wait();
        assert!(ended.status.code() == Some(1) && ended.stderr.contains("lost in the end"), "{ended:?}");
    }
}

#[test]
fn a_panic_goes_ahead_when_the_queue_is_full_and_stuck() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_millis(200));
        rlog::set_default(Logger::new(BufferedSink::builder().capacity_bytes(1024).build(Valve::default())));
        rlog::info!("{}", "x".repeat(5000));
        panic!("still heard");
    });
    assert!(program.launch("").start().wait().stderr.contains("still heard"));
}

#[test]
fn a_notice_is_not_repeated_to_one_sink_because_another_fails() {
    let valve = Valve::default();
    let sinks =
        MultiSink::new().with(valve.clone()).with(FnSink::new(|_| Err(std::io::Error::other("down"))));
    let log = Logger::new(BufferedSink::builder().capacity_bytes(2048).overflow(Overflow::Drop).build(sinks));
    log_numbered(&log, 0, 0..500);
    valve.open();
    assert!(log.close().is_err());
    let text = text_of(&valve.memory, "{message} {fields}");
    assert_eq!((count(&text) + announced(&text), log.stats().dropped), (500, 500));
}

#[test]
fn records_that_were_given_up_are_counted_once() {
    let (valve, memory) = (Valve::default(), MemorySink::new());
    let (gate, done) = (valve.clone(), memory.clone());
    let sink = FnSink::new(move |record| {
        gate.log(record).and(done.log(record)).and(Err(std::io::Error::other("late")))
    });
    let queue = BufferedSink::builder().stall_timeout(Duration::from_millis(100)).build(sink);
    (0..10).for_each(|_| say(&queue, "stuck"));
    assert!(queue.close().is_err());
    valve.open();
    crate::child::wait_until("the closing notice", || memory.records().len() > 1);
    assert_eq!(queue.dropped(), 10);
}

#[cfg(unix)]
#[test]
fn errors_are_still_told_after_a_panic_in_a_change() {
    let program = child!(|| {
        assert!(std::panic::catch_unwind(|| default_logger().reconfigure(|_| panic!())).is_err());
        rlog::set_conf_file("/dev/zero");
    });
    assert!(program.run().stderr.contains("rlog: cannot read /dev/zero"));
}

//! Records that are passed on while a signal's drain, which has little time, is under way.

use std::io::Read;
use std::net::TcpListener;

use super::*;

#[test]
fn busy_threads_cannot_fill_a_later_queue_faster_than_the_drain_empties_it() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_secs(30));
        let slow = slow_in("log", Duration::from_millis(20));
        rlog::set_default(Logger::new(BufferedSink::new(BufferedSink::new(slow))));
        log_numbered(&default_logger(), 0, 0..10);
        mem::forget(BufferedSink::new(once_in("flush", || {
            keep_logging(Duration::ZERO);
            Ok(())
        })));
        terminate();
    });
    let ended = program.launch("").start().wait();
    let written = ended.stdout.matches("log\n").count();
    assert!(ended.stderr.is_empty() && (10..30).contains(&written), "{written}: {}", ended.stderr);
}

#[test]
fn a_sink_may_wait_for_a_thread_that_logs_each_time_that_it_tries_a_record() {
    let program = child!(|| {
        rlog::set_default(logger_for(MemorySink::new()));
        put_back(20, BufferedSink::new(Buffering::default()), || {
            thread::sleep(Duration::from_millis(20));
            thread::spawn(|| info!("upload")).join().unwrap();
        });
        terminate();
    });
    for case in ["direct", "queued"] {
        let program = program.fresh();
        let stderr = program.launch(case).start().wait().stderr;
        assert_eq!((program.read("flushed").as_str(), stderr.as_str()), ("through\n", ""), "{case}");
    }
}

#[test]
fn a_collector_that_leaves_the_last_record_unread_is_told_of() {
    let program = child!(|| {
        let ship = BufferedSink::new(ShipSink::new(case().parse().unwrap()));
        put_back(10, ship, || thread::sleep(Duration::from_millis(20)));
        terminate();
    });
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let running = program.launch(&format!("tcp://{}", listener.local_addr().unwrap())).start();
    let mut stream = listener.accept().unwrap().0;
    stream.read_exact(&mut [0]).unwrap();
    // Only a sink that waits for the end of the stream is still there to hear of the reset.
    thread::sleep(Duration::from_millis(200));
    drop(stream);
    let stderr = running.wait().stderr;
    assert!(stderr.contains("may not have arrived"), "{stderr}");
}

//! Records that are passed on while a signal's drain, which has little time, is under way.

use std::io::Read;
use std::net::TcpListener;

use super::*;

#[test]
fn a_sink_may_wait_for_a_thread_that_logs_each_time_that_it_tries_a_record() {
    let program = child!(|| {
        rlog::set_default(logger_for(MemorySink::new()));
        put_back(2, BufferedSink::new(Buffering::default()), || {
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
        put_back(2, ship, || thread::sleep(Duration::from_millis(20)));
        terminate();
    });
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let running = program.launch(&format!("tcp://{}", listener.local_addr().unwrap())).start();
    listener.set_nonblocking(true).unwrap();
    let mut stream = crate::child::wait_for("the connection", || listener.accept().ok()).0;
    stream.read_exact(&mut [0]).unwrap();
    // Only a sink that waits for the end of the stream is still there to hear of the reset.
    thread::sleep(Duration::from_millis(200));
    drop(stream);
    let stderr = running.wait().stderr;
    assert!(stderr.contains("may not have arrived"), "{stderr}");
}

#[test]
fn a_fatal_signal_flushes_a_sink_with_no_queue() {
    let program = child!(|| {
        rlog::set_default(Logger::new(Buffering::default()));
        info!("kept");
        terminate();
    });
    program.launch("").start().wait();
    assert_eq!(program.read("flushed"), "kept\n");
}

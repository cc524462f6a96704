//! Collectors that answer, hang up, move or are dead.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{Shutdown, TcpListener, UdpSocket};
#[cfg(unix)]
use std::os::unix::net::UnixListener;
use std::time::{Duration, Instant};
use std::{fs, thread};

use rlog::sinks::{BufferedSink, ShipSink};
use rlog::{Logger, default_logger, info};

use crate::child::{case, wait_for, wait_until};
#[cfg(unix)]
use crate::child::{fork, may_go_apart, reap, shell};
use crate::evidence::*;

fn ship(address: &str) -> ShipSink {
    ShipSink::new(address.parse().unwrap()).format(pattern("{message}"))
}

fn listen() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = format!("tcp://{}", listener.local_addr().unwrap());
    (listener, address)
}

#[test]
fn a_slow_collector_that_answers_gets_everything_at_close_and_at_exit() {
    let program = child!(|| {
        // It has this long in all, however busy the machine is.
        rlog::set_stall_timeout(Duration::from_secs(60));
        rlog::enable_default_for_log_server();
        log_numbered(&default_logger(), 0, 0..10_000);
        if case() == "close" {
            rlog::close().unwrap();
        }
    });
    for ending in ["close", "exit"] {
        let (listener, address) = listen();
        let running = program.launch(ending).env("RLOG_SHIP_TO", address).start();
        let (stream, mut text) = (listener.accept().unwrap().0, String::new());
        for (number, line) in BufReader::new(&stream).lines().enumerate() {
            text += &(line.unwrap() + "\n");
            (&stream).write_all(b"ok\n").unwrap();
            if number % 100 == 0 {
                thread::sleep(Duration::from_millis(15));
            }
        }
        drop(stream);
        assert_complete(&text, 1, 10_000);
        assert_eq!(running.succeed().stderr, "");
    }
}

#[test]
fn a_half_closed_collector_keeps_its_connection() {
    let (listener, address) = listen();
    let log = Logger::new(ship(&address));
    log_numbered(&log, 0, 0..1);
    let stream = listener.accept().unwrap().0;
    stream.shutdown(Shutdown::Write).unwrap();
    log_numbered(&log, 0, 1..1000);
    log.close().unwrap();
    assert_complete(&io::read_to_string(stream).unwrap(), 1, 1000);
}

#[test]
fn a_collector_that_has_closed_costs_no_later_record() {
    // Alone, since a process that another test is starting would keep the closed socket open for a moment.
    child!(|| {
        let (listener, address) = listen();
        let log = Logger::new(BufferedSink::new(ship(&address).wait_for_collector(true)));
        for number in 0..3 {
            log_numbered(&log, 0, number..number + 1);
            let line = BufReader::new(listener.accept().unwrap().0).lines().next().unwrap().unwrap();
            assert_eq!(line, format!("<0:{number}>"));
        }
    })
    .run();
}

#[test]
#[cfg_attr(windows, ignore = "Wine closes in order where Windows would reset")]
fn close_fails_if_the_collector_resets_over_unread_records() {
    let (listener, address) = listen();
    let log = Logger::new(ship(&address));
    info!(logger: log, "unread");
    let stream = listener.accept().unwrap().0;
    stream.peek(&mut [0]).unwrap();
    let closing = thread::spawn(move || log.close());
    thread::sleep(Duration::from_millis(200));
    drop(stream);
    assert!(closing.join().unwrap().unwrap_err().to_string().contains("may not have arrived"));
}

#[test]
fn a_proxy_that_hangs_up_is_reported_and_given_no_more_records() {
    let program = child!(|| {
        rlog::enable_default_for_log_server();
        for number in 0..150 {
            log_numbered(&default_logger(), 0, number..number + 1);
            thread::sleep(Duration::from_millis(10));
        }
        fs::write("sent", "").unwrap();
        wait_until("the collector", || fs::exists("received").unwrap());
    });
    let round = || {
        let (program, (listener, address)) = (program.fresh(), listen());
        listener.set_nonblocking(true).unwrap();
        let (running, mut hung_up) = (program.launch("").env("RLOG_SHIP_TO", address).start(), 0);
        let (mut looked, mut was_late) = (Instant::now(), false);
        let stream = wait_for("the last connection", || {
            let before = std::mem::replace(&mut looked, Instant::now());
            let stream = listener.accept().ok()?.0;
            thread::sleep(Duration::from_millis(5));
            hung_up += 1;
            let last = program.path("sent").exists().then_some(stream);
            was_late |= last.is_none() && before.elapsed() >= Duration::from_millis(100);
            last
        });
        stream.set_nonblocking(false).unwrap();
        let lines = BufReader::new(stream).lines().map(Result::unwrap);
        // A connection that stood for 100 ms is rightly given records, so such a round shows nothing.
        (!was_late).then(|| {
            let arrived = lines.take_while(|line| !line.contains("<0:149>")).count();
            fs::write(program.path("received"), "").unwrap();
            (hung_up, arrived, running.succeed().stderr)
        })
    };
    let (hung_up, arrived, stderr) = wait_for("a proxy that hangs up in time", round);
    assert!(hung_up < 30 && arrived > 100, "{hung_up} connections, {arrived} records");
    assert!(stderr.contains("may not have arrived"));
}

#[cfg(unix)]
#[test]
fn each_address_of_a_name_is_tried_and_a_name_that_moves_is_followed() {
    let program = child!(|| {
        fs::write("hosts", "::1 collector\n127.0.0.9 collector\n127.0.0.2 collector\n").unwrap();
        shell("mount --bind hosts /etc/hosts");
        let [old, new] = ["127.0.0.2:514", "127.0.0.3:514"].map(|place| UdpSocket::bind(place).unwrap());
        let log = Logger::new(ship("udp://collector:514"));
        info!(logger: log, "first");
        assert_eq!((log.stats().dropped, old.recv(&mut [0; 99]).unwrap()), (0, 6));
        fs::write("hosts", "127.0.0.3 collector\n").unwrap();
        new.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        wait_until("the move", || {
            info!(logger: log, "later");
            new.recv(&mut [0; 99]).is_ok()
        });
    });
    if may_go_apart() {
        program.launch_apart("").run();
    }
}

#[cfg(unix)]
#[test]
fn no_look_up_or_connect_waits_for_good() {
    let program = child!(|| {
        let _silent_name_server = UdpSocket::bind("127.0.0.1:53").unwrap();
        fs::write("resolv", "nameserver 127.0.0.1\noptions timeout:30 attempts:5\n").unwrap();
        shell("mount --bind resolv /etc/resolv.conf");
        let path = std::path::absolute("socket").unwrap();
        let full = UnixListener::bind(&path).unwrap();
        unsafe { libc::listen(std::os::fd::AsRawFd::as_raw_fd(&full), 0) };
        let _in_backlog = std::os::unix::net::UnixStream::connect(&path).unwrap();
        for address in ["tcp://collector.example:514".into(), format!("unix://{}", path.display())] {
            let log = Logger::new(ship(&address));
            info!(logger: log, "lost");
            assert_eq!(log.stats().dropped, 1);
        }
    });
    if may_go_apart() {
        assert!(program.launch_apart("").run().stderr.contains("not looked up in time"));
    }
}

#[cfg(unix)]
#[test]
fn a_syslog_socket_may_be_a_stream() {
    let folder = tempfile::tempdir().unwrap();
    let listener = UnixListener::bind(folder.path().join("log")).unwrap();
    let log = Logger::new(ship(&format!("syslog+unix://{}/log", folder.path().display())));
    info!(logger: log, "two\r\nlines\r\n");
    info!(logger: log, "next");
    let lines: Vec<_> = BufReader::new(listener.accept().unwrap().0).lines().take(2).flatten().collect();
    assert!(
        lines[0].starts_with("<14>") && lines[0].ends_with("]: two\\nlines") && lines[1].ends_with("]: next")
    );
}

#[cfg(unix)]
#[test]
fn nothing_waits_for_a_collector_that_is_known_to_be_down() {
    let program = child!(|| {
        let (told, heard) = std::sync::mpsc::channel();
        rlog::set_error_handler(move |_| _ = told.send(()));
        std::panic::set_hook(Box::new(|_| ()));
        rlog::enable_default_for_service();
        info!("first");
        heard.recv().unwrap();
        let least = |work: &dyn Fn()| {
            let time = |_| {
                info!("more");
                let start = Instant::now();
                work();
                start.elapsed()
            };
            (0..20).map(time).min().unwrap()
        };
        let fork = || reap(fork(|| unsafe { libc::_exit(0) }));
        let works: [&dyn Fn(); 3] =
            [&fork, &|| rlog::flush().unwrap(), &|| drop(std::panic::catch_unwind(|| panic!()))];
        // The shortest wait for a queue is 50 ms.
        assert!(works.into_iter().all(|work| least(work) < Duration::from_millis(50)));
    });
    program.launch("").env("RLOG_SHIP_TO", format!("unix://{}", program.path("nobody").display())).run();
}

#[cfg(unix)]
#[test]
fn the_flush_of_a_hand_built_queue_times_out_in_an_outage_and_the_records_are_kept() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    let sink = ship(&format!("unix://{}", path.display())).wait_for_collector(true);
    let log = Logger::new(BufferedSink::builder().stall_timeout(Duration::from_millis(300)).build(sink));
    log_numbered(&log, 0, 0..100);
    assert_eq!(log.flush().unwrap_err().kind(), io::ErrorKind::TimedOut);
    let collector = BufReader::new(UnixListener::bind(path).unwrap().accept().unwrap().0);
    let text: String = collector.lines().take(100).map(|line| line.unwrap() + "\n").collect();
    assert_complete(&text, 1, 100);
    assert_eq!(log.stats().dropped, 0);
}

#[cfg(unix)]
#[test]
fn a_record_that_the_collector_hangs_up_on_is_counted_and_the_rest_arrive() {
    let folder = tempfile::tempdir().unwrap();
    let (path, (lines, received)) = (folder.path().join("socket"), std::sync::mpsc::channel());
    let listener = UnixListener::bind(&path).unwrap();
    thread::spawn(move || {
        for stream in listener.incoming() {
            let (mut reader, mut line) = (BufReader::new(stream.unwrap()), String::new());
            while io::Read::take(&mut reader, 65_536).read_line(&mut line).is_ok() && line.ends_with('\n') {
                lines.send(std::mem::take(&mut line)).unwrap();
            }
        }
    });
    let log =
        Logger::new(BufferedSink::new(ship(&format!("unix://{}", path.display())).wait_for_collector(true)));
    for message in ["before", &"x".repeat(2_000_000), "after"] {
        info!(logger: log, "{message}");
    }
    let next = || received.recv_timeout(Duration::from_secs(60)).unwrap();
    assert!(std::iter::repeat_with(next).any(|line| line == "after\n"));
    assert!(log.close().unwrap_err().to_string().contains("does not take a record to its end"));
    assert_eq!(log.stats().dropped, 1);
}

#[cfg(unix)]
#[test]
fn what_a_dead_collectors_full_queue_drops_is_counted_exactly_and_it_takes_records_again() {
    let program = child!(|| {
        let path = std::path::absolute("socket").unwrap();
        fs::write("app.conf", format!("RLOG_SHIP_TO = unix://{}\n", path.display())).unwrap();
        rlog::enable_default_for_log_server();
        log_from_threads(&default_logger(), 4, 100_000);
        let (dropped, listener) = (rlog::stats().dropped, UnixListener::bind(path).unwrap());
        let mut lines = BufReader::new(listener.accept().unwrap().0).lines().map(Result::unwrap);
        let held = lines.by_ref().filter(|line| count(line) == 1).take((400_000 - dropped) as usize).count();
        info!("after");
        assert!(
            dropped > 0
                && held > 10_000
                && lines.find(|line| !line.contains("dropped")).unwrap().contains("after")
        );
        drop(lines);
        rlog::close().unwrap();
        assert_complete(&crate::child::read("app.log"), 4, 100_000);
    })
    .with_conf();
    program.run();
}

#[test]
fn what_a_dead_collector_never_got_is_told_with_its_count_at_close_and_at_exit() {
    let program = child!(|| {
        rlog::enable_default_for_log_server();
        log_numbered(&default_logger(), 0, 0..11);
        if case() == "close" {
            rlog::close().unwrap();
        }
    });
    for ending in ["close", "exit"] {
        let address = listen().1;
        let stderr = program.launch(ending).env("RLOG_SHIP_TO", &address).run().stderr;
        assert_eq!(
            stderr.matches(&format!("11 records were lost in the end: cannot send to {address}")).count(),
            1,
            "{stderr}"
        );
    }
}

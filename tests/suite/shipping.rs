//! Shipping, to sockets of our own and to the real rsyslog and journald.

use std::io::{self, BufRead, BufReader, Read};
use std::net::{TcpListener, UdpSocket};
#[cfg(unix)]
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, thread};

use rlog::sinks::{BufferedSink, Facility, ShipSink};
use rlog::{Logger, default_logger, error, info, warn};
use serde_json::{Value as Json, json};

use crate::child::{Guarded, free_port, read, wait_for, wait_until};
#[cfg(unix)]
use crate::child::{may_mount, system_program};
use crate::evidence::*;

fn ship(address: &str) -> ShipSink {
    ShipSink::new(address.parse().unwrap()).app_name("shop")
}

#[cfg(unix)]
#[test]
fn any_format_goes_over_any_socket() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name| folder.path().join(name).display().to_string();
    let (tcp, udp) = (TcpListener::bind("127.0.0.1:0").unwrap(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let (stream, datagram) = (UnixListener::bind(path("s")).unwrap(), UnixDatagram::bind(path("d")).unwrap());
    let addresses = [
        format!("tcp://{}", tcp.local_addr().unwrap()),
        format!("udp://{}", udp.local_addr().unwrap()),
        format!("unix://{}", path("s")),
        format!("unixgram://{}", path("d")),
    ];
    for address in addresses {
        let log = Logger::new(ship(&address).format(pattern("{message}")));
        if address.starts_with("udp") {
            info!(logger: log, "{}", "too large".repeat(10_000));
            assert_eq!(
                (log.stats().dropped, udp.set_nonblocking(true).and_then(|()| udp.recv(&mut [0])).is_err()),
                (1, true)
            );
        }
        info!(logger: log, "hello");
    }
    assert_eq!(
        io::read_to_string(tcp.accept().unwrap().0).unwrap()
            + &io::read_to_string(stream.accept().unwrap().0).unwrap(),
        "hello\nhello\n"
    );
    let mut bytes = [0; 99];
    wait_until("the datagram", || udp.recv(&mut bytes).is_ok_and(|length| bytes[..length] == *b"hello\n"));
    assert_eq!(datagram.recv(&mut bytes).unwrap(), 6);
}

#[cfg(unix)]
#[test]
fn a_collector_that_starts_late_gets_what_was_queued() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    let log =
        Logger::new(BufferedSink::new(ship(&format!("unix://{}", path.display())).wait_for_collector(true)));
    log_numbered(&log, 0, 0..100);
    error!(logger: log, "wakes the writer");
    thread::sleep(Duration::from_millis(100));
    let lines = BufReader::new(UnixListener::bind(&path).unwrap().accept().unwrap().0).lines().take(100);
    assert_complete(&lines.map(Result::unwrap).collect::<Vec<_>>().join("\n"), 1, 100);
}

#[cfg(target_os = "linux")]
#[test]
fn a_failed_connect_gives_its_own_cause_though_the_thread_is_held_up_past_the_back_off() {
    use rlog::sinks::LogSink;

    let program = child!(|| {
        let sink = ship(&format!("tcp://127.0.0.1:{}", free_port()));
        let error = sink.log(&rlog::Record::now(rlog::Level::Info, "unsent")).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::NetworkUnreachable, "{error}");
    });
    program.launch_with_faults("").env("HELD_UP", "1").run();
}

#[test]
fn a_collector_that_resets_mid_record_or_stops_reading_is_resumed_on_a_boundary() {
    let collector = TcpListener::bind("127.0.0.1:0").unwrap();
    let log = Logger::new(BufferedSink::new(
        ship(&format!("tcp://{}", collector.local_addr().unwrap())).wait_for_collector(true),
    ));
    let (huge, mut stalled) = ("x".repeat(15 << 20), Vec::new());
    info!(logger: log, "{huge}");
    for reset in [true, false] {
        let mut stream = collector.accept().unwrap().0;
        let mut start = [0; 8];
        stream.read_exact(&mut start).unwrap();
        assert_eq!(&start, b"{\"time\":");
        stalled.extend((!reset).then_some(stream));
    }
    let line = BufReader::new(collector.accept().unwrap().0).lines().next().unwrap().unwrap();
    assert!(serde_json::from_str::<Json>(&line).unwrap()["msg"] == huge);
}

/// Starts rsyslog on a loopback port and a socket in `folder`, storing JSON lines in `out`.
#[cfg(unix)]
fn rsyslog(program: &Path, folder: &Path, port: u16) -> Guarded {
    let (at, conf) = (folder.display(), folder.join("rsyslog.conf"));
    let properties =
        ["app-name", "procid", "syslogseverity-text", "syslogfacility-text", "protocol-version", "msg"];
    let list = properties
        .map(|name| format!(r#"property(outname="{name}" name="{name}" format="jsonf")"#))
        .join(" ");
    let text = format!(
        r#"global(workDirectory="{at}" maxMessageSize="64k")
        module(load="imtcp") module(load="imudp") module(load="imuxsock" SysSock.Use="off")
        input(type="imtcp" address="127.0.0.1" port="{port}")
        input(type="imudp" address="127.0.0.1" port="{port}")
        input(type="imuxsock" socket="{at}/log")
        template(name="json" type="list" option.jsonf="on") {{ {list} }}
        action(type="omfile" file="{at}/out" template="json")"#
    );
    fs::write(&conf, text).unwrap();
    let _ = [folder.join("log"), folder.join("pid")].map(fs::remove_file);
    let mut command = Command::new(program);
    let daemon = Guarded(
        command.arg("-nf").arg(conf).arg("-i").arg(folder.join("pid")).stderr(Stdio::null()).spawn().unwrap(),
    );
    wait_until("rsyslog", || {
        folder.join("log").exists() && std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()
    });
    daemon
}

#[cfg(unix)]
#[test]
fn rsyslog_reads_each_transport_and_no_text_breaks_a_frame() {
    let Some(program) = system_program("rsyslogd") else { return };
    let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
    let _daemon = rsyslog(&program, folder.path(), port);
    let local = format!("syslog+unix://{}/log", folder.path().display());
    for (address, version) in [
        (format!("syslog+tcp://127.0.0.1:{port}"), "1"),
        (format!("syslog+udp://127.0.0.1:{port}"), "1"),
        (local, "0"),
    ] {
        let log = Logger::new(ship(&address).facility(Facility::Local3)).child("db");
        warn!(logger: log, "a\nb" = "é ]"; "{address}\n9 <0>1 forged\0");
        let line = wait_for("the message", || {
            read(folder.path().join("out"))
                .lines()
                .find(|line| line.replace("\\/", "/").contains(&address))
                .map(String::from)
        });
        let mut stored: Json = serde_json::from_str(&line).unwrap();
        stored["msg"] = stored["msg"].as_str().unwrap().trim_start().into();
        let expected = json!({
            "app-name": "shop", "procid": std::process::id().to_string(), "syslogseverity-text": "warning", "syslogfacility-text": "local3",
            "protocol-version": version, "msg": format!("[db] {address}\\n9 <0>1 forged\\x00 a\\nb=\"é ]\""),
        });
        assert_eq!(stored, expected);
    }
    assert_eq!(read(folder.path().join("out")).matches("forged").count(), 3);
}

#[cfg(unix)]
#[test]
fn a_collector_killed_and_restarted_under_load_holds_nobody_up() {
    let program = child!(|| {
        let (folder, port) = (std::env::current_dir().unwrap(), free_port());
        let start = || rsyslog(crate::child::case().as_ref(), &folder, port);
        let mut daemon = Some(start());
        fs::write("app.conf", format!("RLOG_SHIP_TO = syslog+tcp://127.0.0.1:{port}\n")).unwrap();
        rlog::enable_default_for_log_server();
        let done = AtomicBool::new(false);
        let sent = thread::scope(|scope| {
            let trickle = scope.spawn(|| {
                (0..)
                    .take_while(|_| !done.load(SeqCst))
                    .inspect(|&n| {
                        log_numbered(&default_logger(), 0, n..n + 1);
                        thread::sleep(Duration::from_micros(100));
                    })
                    .count()
            });
            wait_until("shipping", || read("out").contains("<0:0>"));
            drop(daemon.take());
            // Far more than the collector's queue holds, with nobody listening.
            log_numbered(&default_logger(), 1, 0..200_000);
            fs::remove_file("out").unwrap();
            daemon = Some(start());
            wait_until("the notice", || read("out").contains("dropped="));
            done.store(true, SeqCst);
            trickle.join().unwrap() as u64
        });
        rlog::close().unwrap();
        assert_eq!((count(&read("app.log")), announced(&read("app.log"))), (sent + 200_000, 0));
        let shipped = read("out");
        let mut records =
            shipped.rsplit_once('\n').unwrap().0.lines().filter(|line| !line.contains("rsyslog"));
        assert!(records.all(|line| line.contains("\"protocol-version\":\"1\"")
            && (line.ends_with(">\"}") || line.contains("dropped="))));
    })
    .with_conf();
    if let Some(rsyslogd) = system_program("rsyslogd") {
        assert!(
            program
                .launch(rsyslogd.to_str().unwrap())
                .run()
                .stderr
                .contains("rlog: cannot send to syslog+tcp")
        );
    }
}

#[cfg(unix)]
#[test]
fn journald_stores_fields_and_entries_too_large_for_a_datagram() {
    let Some(journald) = system_program("systemd-journald").filter(|_| may_mount()) else { return };
    // Its own /run, /var/log and /etc, so that nothing reaches the machine's journal.
    let script = r#"set -e
        for folder in /run /var/log /etc; do mount -t tmpfs tmpfs $folder; done
        mkdir -p /etc/systemd /run/systemd/journal
        echo 0123456789abcdef0123456789abcdef > /etc/machine-id
        printf '[Journal]\nReadKMsg=no\nAudit=\nStorage=volatile\nForwardToWall=no\n' > /etc/systemd/journald.conf
        touch /run/private
        exec "$0""#;
    let mut command = Command::new("unshare");
    let daemon = Guarded(
        command
            .args(["--mount", "--propagation", "private", "sh", "-c", script])
            .arg(journald)
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    let run = format!("/proc/{}/root/run", daemon.0.id());
    wait_until("journald", || {
        ["private", "systemd/journal/socket"].iter().all(|name| Path::new(&run).join(name).exists())
    });

    let log = Logger::new(ship(&format!("journald://{run}/systemd/journal/socket"))).child("db");
    let large = "0123456789".repeat(100_000);
    warn!(logger: log, user_id = 7, "_pid" = 1, "a=b\nPRIORITY" = "x\nPRIORITY=0", message = "own"; "two\nlines");
    info!(logger: log, "{large}");
    log.close().unwrap();
    let entries: Vec<Json> = wait_for("the entries", || {
        let mut reader = Command::new("nsenter");
        reader.args([
            "--mount",
            "--target",
            &daemon.0.id().to_string(),
            "journalctl",
            "--all",
            "-o",
            "json",
            "-t",
            "shop",
        ]);
        let text = String::from_utf8(reader.output().unwrap().stdout).unwrap();
        (text.lines().count() == 2)
            .then(|| text.lines().map(|line| serde_json::from_str(line).unwrap()).collect())
    });
    let expected = [
        ("MESSAGE", "two\nlines"),
        ("PRIORITY", "4"),
        ("LOGGER", "db"),
        ("CODE_FILE", file!()),
        ("USER_ID", "7"),
        ("FIELD__PID", "1"),
        ("A_B_PRIORITY", "x\nPRIORITY=0"),
        ("FIELD_MESSAGE", "own"),
    ];
    expected.into_iter().for_each(|(name, value)| assert_eq!(entries[0][name], value, "{name}"));
    assert!(entries[1]["MESSAGE"] == large);
}

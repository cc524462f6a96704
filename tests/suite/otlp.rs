//! OTLP, to a collector of our own that misbehaves on request and to a real one.

use std::fs::{self, File};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, SystemTime};

use opentelemetry_proto::tonic::collector::logs::v1::{ExportLogsPartialSuccess, ExportLogsServiceResponse};
use prost::Message;
use rlog::sinks::{BufferedSink, LogSink, ShipSink};
use rlog::{Fields, Level, Logger, Record, default_logger, info};
use serde_json::json;

use crate::child::{Guarded, case, free_port, have, read, wait_until};
use crate::evidence::*;
use crate::receiver::{Answer, Receiver, to_object};

const PROTOBUF: &str = "content-type: application/x-protobuf\r\n";

fn sink(receiver: &Receiver) -> ShipSink {
    ShipSink::new(receiver.address().parse().unwrap())
}

fn queued(receiver: &Receiver) -> Logger {
    Logger::new(BufferedSink::new(sink(receiver)))
}

/// Sends ten records as one batch, with no queue.
fn send_ten(receiver: &Receiver) -> Result<(), rlog::sinks::Loss> {
    sink(receiver).log_batch(&[Record::now(Level::Info, "one of ten"); 10])
}

fn partial(rejected_log_records: i64, message: &str) -> Vec<u8> {
    let partial = ExportLogsPartialSuccess { rejected_log_records, error_message: message.into() };
    ExportLogsServiceResponse { partial_success: Some(partial) }.encode_to_vec()
}

#[test]
fn a_record_keeps_its_time_severity_place_ids_and_typed_fields() {
    let receiver = Receiver::new([]);
    let (trace_id, span_id) = ("0AF7651916CD43DD8448EB211C80319C", "00f067aa0ba902b7");
    let long = "é".repeat(10_000);
    let fields = Fields::new().with("n", -7).with("ok", true).with("ratio", 0.5).with("none", None::<u8>);
    let fields =
        fields.with("huge", u64::MAX).with("wide", 9i128).with("long", &long).with("thread.id", "mine");
    let fields = fields.with("order", Fields::new().with("ids", [1, 2]).with("note", ""));
    let fields = fields.with("trace_id", trace_id).with("span_id", span_id);
    let time = SystemTime::UNIX_EPOCH + Duration::from_nanos(1_000_000_000_123_456_700);
    let record = Record::new(time, Level::Audit, "two\nlines").with_fields(&fields).with_target("shop::db");
    let record = record.with_location("src/db.rs", 12).with_function("shop::db::load").with_logger("db");
    let sink = sink(&receiver).app_name("shop");
    sink.log(&record).unwrap();
    sink.log_batch(&Level::ALL.map(|level| Record::now(level, ""))).unwrap();

    let requests = receiver.requests();
    assert_eq!((&*requests[0].line, &*requests[0].text()), ("POST /v1/logs HTTP/1.1", "two\nlines\n"));
    assert_eq!(requests[0].headers["content-type"], "application/x-protobuf");
    assert_eq!(requests[0].headers["content-encoding"], "gzip");
    assert_eq!(requests[0].resource()["service.name"], "shop");
    let (scope, sent) = requests[0].records().next().unwrap();
    assert_eq!((scope, sent.time_unix_nano), ("shop::db", 1_000_000_000_123_456_700));
    assert_eq!(sent.trace_id, u128::from_str_radix(trace_id, 16).unwrap().to_be_bytes());
    assert_eq!(sent.span_id, u64::from_str_radix(span_id, 16).unwrap().to_be_bytes());
    let expected = json!({
        "n": -7, "ok": true, "ratio": 0.5, "none": null, "huge": u64::MAX.to_string(), "wide": 9, "long": long,
        "order": {"ids": [1, 2], "note": ""}, "thread.id": "mine", "logger": "db",
        "code.file.path": "src/db.rs", "code.line.number": 12, "code.function.name": "shop::db::load",
    });
    assert_eq!(to_object(&sent.attributes), expected);
    let severities =
        requests[1].records().map(|(_, sent)| format!("{}={}", sent.severity_text, sent.severity_number));
    assert_eq!(
        Vec::from_iter(severities).join(" "),
        "TRACE=1 DEBUG=5 INFO=9 AUDIT=10 WARN=13 ERROR=17 CRITICAL=21"
    );
    assert_eq!(requests[1].connection, 0);
}

#[test]
fn what_is_no_id_stays_a_field_and_no_nesting_is_too_deep_for_a_collector() {
    let receiver = Receiver::new([]);
    let deep = (0..60).fold(Fields::new().with("leaf", 1), |inner, _| Fields::new().with("in", inner));
    for id in ["0000000000000000", "+0f067aa0ba902b7", "00f067aa0ba902b", "00f067aa0ba902bg", "éééééééé"]
    {
        let fields = deep.clone().with("span_id", id).with("trace_id", id);
        sink(&receiver).log(&Record::now(Level::Info, "").with_fields(&fields)).unwrap();
        let request = receiver.requests().pop().unwrap();
        let (_, sent) = request.records().next().unwrap();
        let attributes = to_object(&sent.attributes);
        assert!(sent.span_id.is_empty() && sent.trace_id.is_empty(), "{id}");
        assert!(attributes["span_id"] == id && attributes["in"].to_string().contains("leaf"));
    }
}

#[test]
fn batches_are_bounded_in_bytes_and_keep_the_order_across_targets() {
    let (receiver, mut random) = (Receiver::new([]), fastrand::Rng::with_seed(15));
    let length = |number: usize| if number == 300 { 3 << 20 } else { 1 << (number % 17) };
    let messages: Vec<_> =
        (0..600).map(|number| format!("{}<0:{number}>", "x".repeat(length(number)))).collect();
    let targets = ["a", "b", &"c".repeat(5000)];
    let records =
        messages.iter().map(|text| Record::now(Level::Info, text).with_target(targets[random.usize(..3)]));
    let records: Vec<_> = records.collect();
    sink(&receiver).log_batch(&records).unwrap();
    assert_complete(&receiver.text_from(0), 1, 600);
    let requests = receiver.requests();
    assert!(requests.iter().all(|sent| sent.message.encoded_len() <= 1 << 20 || sent.records().count() == 1));
    let scopes = requests.iter().flat_map(|request| request.records().map(|(scope, _)| scope));
    assert!(scopes.eq(records.iter().map(Record::target)) && requests.len() < 12);
}

#[test]
fn a_busy_collector_and_a_lost_connection_are_tried_again_even_at_close() {
    let busy = ["429 Too Many Requests", "502 Bad Gateway", "503 Service Unavailable", "504 Gateway Timeout"];
    let torn = [
        Answer::Last(Vec::new()),
        Answer::Last(b"HTTP/1.1 200 O".into()),
        Answer::Last(b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\n".into()),
    ];
    for answer in busy.map(|status| Answer::of(status, "", b"later")).into_iter().chain(torn) {
        let receiver = Receiver::new(vec![answer; 3]);
        let log = queued(&receiver);
        log_numbered(&log, 0, 0..100);
        log.close().unwrap();
        assert_complete(&receiver.text_from(3), 1, 100);
        let requests = receiver.requests();
        assert_eq!((requests[0].text(), log.stats().dropped), (requests[3].text(), 0));
        assert!(requests[3].at - requests[2].at >= Duration::from_millis(200), "the back-off grows");
    }
}

#[test]
fn retry_after_is_followed_in_seconds_and_as_a_date() {
    for (header, is_brief) in [("1", true), ("3600", false), ("Fri, 31 Dec 2100 23:59:59 GMT", false)] {
        let receiver =
            Receiver::new([Answer::of("429 Too Many Requests", &format!("retry-after: {header}\r\n"), b"")]);
        let log = queued(&receiver);
        info!(logger: log, "one");
        let (closed, requests) = (log.close(), receiver.requests());
        if is_brief {
            assert!(closed.is_ok() && requests[1].at - requests[0].at >= Duration::from_secs(1));
        } else {
            assert!(closed.unwrap_err().to_string().contains("429"));
            assert_eq!((requests.len(), log.stats().dropped), (1, 1));
        }
    }
}

#[test]
fn other_refusals_are_counted_and_never_sent_again_or_elsewhere() {
    let elsewhere = Receiver::new([]);
    let location = format!("location: http://127.0.0.1:{}/v1/logs\r\n", elsewhere.port);
    for (answer, told) in [
        (Answer::of("400 Bad Request", PROTOBUF, b"\x08\x03\x12\x08bad data"), "400 Bad Request: bad data"),
        (Answer::of("401 Unauthorized", "", b"who are you?\n"), "401 Unauthorized: who are you?"),
        (Answer::of("413 Too Large", "", b""), "413"),
        (Answer::of("500 Oops", "", b"\xff"), "500"),
        (Answer::of("307 Moved", &location, b""), "follows no redirect"),
        (Answer::of("200 OK", "content-type: text/html\r\n", b"<h1>Welcome</h1>"), "a web page"),
        (Answer::of("200 OK", PROTOBUF, b"\x0a\x7f"), "no acknowledgement"),
    ] {
        let receiver = Receiver::new([answer]);
        let log = queued(&receiver);
        info!(logger: log, "refused");
        let error = log.flush().unwrap_err().to_string();
        assert!(error.contains(told), "{error}");
        info!(logger: log, "next");
        log.close().unwrap();
        assert_eq!((&*receiver.text_from(1), log.stats().dropped), ("rlog lost records\nnext\n", 1));
    }
    assert!(elsewhere.requests().is_empty());
}

#[test]
fn the_rejected_part_of_a_partial_success_is_counted_in_any_framing() {
    let body = partial(3, "too old");
    let chunked = format!(
        "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n{:x}\r\n",
        body.len()
    );
    let mut zipped = Vec::new();
    std::io::copy(&mut flate2::read::GzEncoder::new(&*body, Default::default()), &mut zipped).unwrap();
    for (answer, lost) in [
        (Answer::of("200 OK", PROTOBUF, &body), 3),
        (Answer::Bytes([chunked.as_bytes(), &body, b"\r\n0\r\n\r\n"].concat()), 3),
        (Answer::Last([b"HTTP/1.0 200 OK\r\n\r\n", &*body].concat()), 3),
        (Answer::of("200 OK", "content-encoding: gzip\r\n", &zipped), 3),
        (Answer::of("200 OK", PROTOBUF, &partial(i64::MAX, "too old")), 10),
    ] {
        let receiver = Receiver::new([answer]);
        let loss = send_ten(&receiver).unwrap_err();
        assert!(loss.records == lost && loss.to_string().contains("too old"), "{loss}");
        assert_eq!(receiver.requests().len(), 1);
    }
    let warning = Answer::of("200 OK", PROTOBUF, &partial(0, "mind the quota"));
    for answer in [warning, Answer::of("202 Accepted", "", b"{}"), Answer::of("204 No Content", "", b"")] {
        send_ten(&Receiver::new([answer])).unwrap();
    }
}

#[test]
fn a_connection_that_was_closed_while_idle_costs_nothing() {
    let last = Answer::Last(b"HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n".into());
    let receiver = Receiver::new(vec![last; 50]);
    let log = Logger::new(sink(&receiver));
    log_numbered(&log, 0, 0..50);
    log.close().unwrap();
    assert_complete(&receiver.text_from(0), 1, 50);
}

#[test]
fn a_reply_has_a_limit_of_time_and_of_size() {
    let program = child!(|| {
        let (slowly, at_once) = (Duration::from_millis(20), Duration::ZERO);
        let hung = Receiver::new([Answer::Silence]);
        let log = queued(&hung);
        log_numbered(&log, 0, 0..10);
        wait_until("a second try", || hung.text_from(1).contains("<0:9>"));
        log.close().unwrap();
        assert_complete(&hung.text_from(1), 1, 10);

        let (line, kilobyte) = ("HTTP/1.1 200 OK\r\n", &*"x".repeat(1000).leak());
        for (answer, told) in [
            (Answer::Endless("HTTP/1.1 200 OK\r\n\r\n", kilobyte, at_once), "longer than"),
            (Answer::Endless("HTTP/1.1 200 OK\r\nlong: ", kilobyte, at_once), "longer than"),
            (Answer::Endless("HTTP/1.1 200 OK\r\n\r\n", "x", slowly), "no whole reply came"),
            (Answer::Endless("", "HTTP/1.1 100 Continue\r\n\r\n", slowly), "no whole reply came"),
            (Answer::Endless(line, "\0\0\0", slowly), "does not speak HTTP"),
        ] {
            let loss = send_ten(&Receiver::new([answer])).unwrap_err();
            assert!(loss.records == 10 && loss.to_string().contains(told), "{loss}");
        }
    });
    let stderr = program.launch("").env("OTEL_EXPORTER_OTLP_TIMEOUT", "1500").run().stderr;
    assert!(stderr.contains("no whole reply came in 1.5s"), "{stderr}");
}

#[test]
fn close_and_exit_wait_for_a_distant_collector_and_give_up_on_a_hung_one() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_secs(3));
        rlog::enable_default_for_log_server();
        log_numbered(&default_logger(), 0, 0..2000);
        if case() != "exit" {
            rlog::close().unwrap();
            assert_eq!(rlog::stats().dropped, if case() == "hung" { 2000 } else { 0 });
        }
    });
    for ending in ["close", "exit"] {
        // Each reply takes longer than its queue waits for a sink that shows no life.
        let distant = Receiver::new(vec![Answer::Late(Duration::from_millis(1200)); 2]);
        assert_eq!(program.launch(ending).env("RLOG_SHIP_TO", distant.address()).run().stderr, "");
        assert_complete(&distant.text_from(0), 1, 2000);
        assert!(distant.requests().len() <= 5, "a slow round trip must not shrink the batches");
    }
    let hung = Receiver::new(vec![Answer::Silence; 9]);
    let launch = program.launch("hung").env("OTEL_EXPORTER_OTLP_TIMEOUT", "600000");
    let stderr = launch.env("RLOG_SHIP_TO", hung.address()).run().stderr;
    // Which comes first is a matter of milliseconds.
    let told = ["no whole reply came in 3s", "2000 queued records for a console or a collector are lost"];
    assert!(told.iter().any(|text| stderr.contains(text)), "{stderr}");
}

#[test]
fn close_gives_its_own_time_to_a_late_reply_and_ends_with_a_collector_that_only_trickles() {
    child!(|| {
        rlog::set_stall_timeout(Duration::from_secs(1));
        let late = Receiver::new([Answer::Late(Duration::from_millis(1500))]);
        let log = BufferedSink::new(sink(&late));
        say(&log, "one");
        wait_until("the request to be overdue", || {
            late.requests().first().is_some_and(|it| it.at.elapsed() > Duration::from_millis(1100))
        });
        log.close().unwrap();

        let slow = Receiver::new(vec![Answer::Late(Duration::from_millis(300)); 99]);
        let log = BufferedSink::new(sink(&slow));
        (0..30_000).for_each(|number| say(&log, &format!("<0:{number}>")));
        assert!(log.close().unwrap_err().to_string().contains("closing has taken 4s"));
        assert_eq!(count(&slow.text_from(0)) + log.dropped(), 30_000);
    })
    .run();
}

#[test]
fn exit_ends_with_a_collector_that_stays_busy_or_only_trickles() {
    let program = child!(|| {
        rlog::set_stall_timeout(Duration::from_secs(1));
        rlog::enable_default_for_log_server();
        log_numbered(&default_logger(), 0, 0..30_000);
    });
    let (busy, slow) =
        (Answer::of("503 Busy", "retry-after: 0\r\n", b""), Answer::Late(Duration::from_millis(300)));
    let cases = [
        (busy, "app.log", "503"),
        (slow.clone(), "none", "closing has taken 4s"),
        (slow, "app.log", "did not catch up"),
    ];
    for (answer, file, told) in cases {
        let receiver = Receiver::new(vec![answer; 999]);
        let launch =
            program.launch("").env("RLOG_OUTPUT_O_TO", receiver.address()).env("RLOG_LOG_FILE", file);
        let stderr = launch.env("RLOG_OUTPUT_O_OVERFLOW", "block").run().stderr;
        assert!(stderr.contains(told) && receiver.requests().len() < 25, "{stderr}");
    }
}

#[test]
fn the_standard_variables_give_the_endpoint_the_headers_and_the_resource() {
    let program = child!(|| {
        rlog::enable_default_for_log_server();
        info!("hello");
    });
    let receiver = Receiver::new([]);
    let url = format!("http://127.0.0.1:{}", receiver.port);
    for (setting, address, variable, value, path) in [
        ("RLOG_SHIP_TO", "otlp".into(), "ENDPOINT", url.clone(), "/v1/logs"),
        ("RLOG_OUTPUT_FLEET_TO", "OTLP".into(), "ENDPOINT", format!("{url}/base/"), "/base/v1/logs"),
        ("RLOG_SHIP_TO", "otlp".into(), "LOGS_ENDPOINT", url.clone(), "/"),
        ("RLOG_SHIP_TO", format!("otlp+{url}/"), "LOGS_ENDPOINT", format!("{url}/unused"), "/v1/logs"),
        ("RLOG_OUTPUT_FLEET_TO", format!("otlp+{url}/in?tenant=a"), "ENDPOINT", url.clone(), "/in?tenant=a"),
    ] {
        let launch =
            program.launch("").env(setting, address).env(&format!("OTEL_EXPORTER_OTLP_{variable}"), value);
        let launch = launch.env("OTEL_EXPORTER_OTLP_HEADERS", "unused=1").env("OTEL_SERVICE_NAME", "shop");
        let launch =
            launch.env("OTEL_EXPORTER_OTLP_LOGS_HEADERS", "Authorization=Bearer%20a=b, x-team = red");
        assert_eq!(launch.env("OTEL_RESOURCE_ATTRIBUTES", "service.name=no,zone=a%2Cb").run().stderr, "");
        let request = receiver.requests().pop().unwrap();
        assert_eq!(request.line, format!("POST {path} HTTP/1.1"));
        assert_eq!((&*request.headers["authorization"], &*request.headers["x-team"]), ("Bearer a=b", "red"));
        assert!(!request.headers.contains_key("unused"));
        assert!(request.resource()["service.name"] == "shop" && request.resource()["zone"] == "a,b");
    }
}

#[test]
fn no_secret_is_in_an_error_an_explanation_a_debug_text_or_a_log() {
    let program = child!(|| {
        rlog::enable_default_for_log_server();
        info!("hello");
        let config = default_logger().config();
        let sink = ShipSink::new(case().parse().unwrap()).header("x-own", "own-hunter2").unwrap();
        let refused = sink.log(&Record::now(Level::Info, "direct")).unwrap_err();
        eprintln!("{:?} {config:?} {:?} {sink:?} {refused:?}", config.explain(), default_logger());
        eprintln!("{:?}", ShipSink::new(case().parse().unwrap()).header("x", "hunter2\n").unwrap_err());
        rlog::close().unwrap();
    });
    let quoting =
        Answer::of("403 Forbidden", "", b"not valid: key-hunter2, pass\\/hunter2 and query-hunter2");
    let receiver = Receiver::new(vec![quoting; 99]);
    let address = format!("otlp+http://ann:pass%2Fhunter2@127.0.0.1:{}/in?key=query-hunter2", receiver.port);
    fs::write(program.path("app.conf"), format!("RLOG_OUTPUT_A_TO = {address}\nRLOG_LOG_LEVEL = TRACE\n"))
        .unwrap();
    let launch = program.launch(&address).env("RLOG_SHIP_TO", &address);
    let stderr =
        launch.env("OTEL_EXPORTER_OTLP_HEADERS", "x-key=key-hunter2,hunter2,b=hunter2%0A").run().stderr;
    let shown = stderr + &program.read("app.log");
    assert!(!shown.contains("hunter2") && !shown.contains("YW5uOnBhc3M"), "{shown}");
    assert!(
        shown.contains("403 Forbidden: not valid: [redacted]") && shown.contains("pair 2 of OTEL"),
        "{shown}"
    );
    assert_eq!(receiver.requests()[0].headers["authorization"], "Basic YW5uOnBhc3MvaHVudGVyMg==");
    let shipped = receiver
        .requests()
        .iter()
        .flat_map(|it| it.records().map(|(scope, _)| scope.to_owned()))
        .collect::<Vec<_>>();
    assert!(
        !shown.contains("Call<") && shipped.iter().all(|scope| !scope.starts_with("ureq")),
        "{shipped:?}"
    );
}

fn rotel() -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found =
        std::env::split_paths(&path).map(|folder| folder.join("rotel-agent")).find(|path| path.exists());
    have("rotel-agent on the PATH", found.is_some());
    found
}

/// Starts the real collector, which prints each record into the file `out`.
fn start_rotel(port: u16, out: &str) -> Guarded {
    let mut command = Command::new(case());
    command.args([
        "start",
        "--exporter",
        "blackhole",
        "--debug-log",
        "logs",
        "--debug-log-verbosity",
        "detailed",
    ]);
    command.args([
        "--otlp-grpc-endpoint",
        "127.0.0.1:0",
        "--otlp-http-endpoint",
        &format!("127.0.0.1:{port}"),
    ]);
    let collector = Guarded(command.stdout(File::create(out).unwrap()).spawn().unwrap());
    wait_until("the collector", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    collector
}

fn enable_with_collector(port: u16, overflow: &str) {
    let conf =
        format!("RLOG_OUTPUT_O_TO = otlp+http://127.0.0.1:{port}\nRLOG_OUTPUT_O_OVERFLOW = {overflow}\n");
    fs::write("app.conf", conf).unwrap();
    rlog::enable_default_for_log_server();
}

// The collector that CI installs is a Linux program.
#[cfg(unix)]
#[test]
fn a_real_collector_gets_each_record_once_in_order_and_with_its_types() {
    let program = child!(|| {
        let port = free_port();
        let _collector = start_rotel(port, "out");
        enable_with_collector(port, "block");
        for number in 0..100_000 {
            info!(number, even = number % 2 == 0; "<0:{number}>");
        }
        let (order, trace_id) = (Fields::new().with("ids", [7]), "0af7651916cd43dd8448eb211c80319c");
        rlog::critical!(ratio = 1.5, order, trace_id; "the last");
        rlog::close().unwrap();
        wait_until("the last record", || read("out").contains(trace_id));
        let out = read("out");
        assert_complete(&out, 1, 100_000);
        assert_eq!(
            (out.matches("-> number: Int(").count(), out.matches("-> even: Bool(").count()),
            (100_000, 100_000)
        );
        let last = out.rsplit_once("LogRecord #").unwrap().1;
        for part in ["FATAL(21)", "ratio: Double(1.5)", "order: Map(ids:Slice(Int(7)))", ": 0af7651916cd43dd"]
        {
            assert!(last.contains(part), "{last}");
        }
    })
    .with_conf();
    if let Some(rotel) = rotel() {
        assert_eq!(program.launch(rotel.to_str().unwrap()).run().stderr, "");
    }
}

#[cfg(unix)]
#[test]
fn across_a_restart_of_a_real_collector_each_record_arrives_or_is_counted() {
    let program = child!(|| {
        let port = free_port();
        let first = start_rotel(port, "before");
        enable_with_collector(port, "drop");
        log_numbered(&default_logger(), 0, 0..10_000);
        // What a collector has acknowledged is its own to keep, and this one keeps it in memory.
        wait_until("the first part", || read("before").contains("<0:9999>"));
        drop(first);
        let padding = "x".repeat(100);
        for number in 10_000..100_000 {
            info!(padding; "<0:{number}>");
        }
        let _second = start_rotel(port, "after");
        wait_until("the new connection", || read("after").contains("<0:10000>"));
        rlog::close().unwrap();
        let (dropped, text) = (rlog::stats().dropped, || read("before") + &read("after"));
        wait_until("the rest", || {
            count(&text()) + dropped >= 100_000 && text().contains("rlog lost records")
        });
        assert!(dropped > 0 && count(&text()) + dropped == 100_000);
        assert!(numbers(&text())[&0].is_sorted_by(|a, b| a < b));
        assert_complete(&read("app.log"), 1, 100_000);
    })
    .with_conf();
    if let Some(rotel) = rotel() {
        assert!(program.launch(rotel.to_str().unwrap()).run().stderr.contains("cannot send to otlp+http://"));
    }
}

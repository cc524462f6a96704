//! Shipping over OTLP: rlog and the OpenTelemetry SDK, to a receiver that unpacks and counts.

use std::fmt::Write as _;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, SystemTime};

use opentelemetry::logs::{LogRecord, Logger as _, LoggerProvider, Severity};
use opentelemetry_otlp::{Compression, LogExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::logs::{BatchConfigBuilder, BatchLogProcessor, SdkLoggerProvider};
use prost::encoding::{WireType, decode_key, decode_varint};
use rlog::sinks::{BufferedSink, ShipSink};

use crate::case::{Case, Figures, Subject};
use crate::workload::drive;
use crate::{Outcome, measure};

static RECEIVED: AtomicU64 = AtomicU64::new(0);

pub fn ship(case: Case) -> Outcome<Figures> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let url = format!("http://{}/v1/logs", listener.local_addr()?);
    thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            thread::spawn(move || receive(&socket));
        }
    });
    let figures = if case.subject == Subject::RlogOtlp { ours(case, &url)? } else { sdk(case, &url)? };
    match RECEIVED.load(SeqCst) {
        received if received == case.records => Ok(figures),
        received => Err(format!("{received} records arrived, not {}", case.records).into()),
    }
}

fn ours(case: Case, url: &str) -> Outcome<Figures> {
    rlog::set_default(rlog::Logger::new(BufferedSink::new(ShipSink::new(format!("otlp+{url}").parse()?))));
    Ok(measure!(case, || rlog::close().expect("rlog closes"), captures rlog::info))
}

/// Through the SDK's own API, which is faster than any of its bridges, with the parts that rlog sends.
fn sdk(case: Case, url: &str) -> Outcome<Figures> {
    let mut exporter = LogExporter::builder().with_http().with_endpoint(url);
    if case.subject == Subject::OtelSdk {
        exporter = exporter.with_compression(Compression::Gzip);
    }
    // It cannot block, so only a queue that holds every record loses none.
    let batches = BatchConfigBuilder::default().with_max_queue_size(case.records as usize);
    // Faster than its default of 512, and than 8,192.
    let batches = batches.with_max_export_batch_size(2048).build();
    let processor = BatchLogProcessor::builder(exporter.build()?).with_batch_config(batches).build();
    let provider = SdkLoggerProvider::builder().with_log_processor(processor).build();
    let logger = provider.logger("bench");
    let finish = || provider.shutdown_with_timeout(Duration::from_secs(600)).expect("the SDK shuts down");
    Ok(drive(case, finish, |i, user| {
        let (mut record, mut body) = (logger.create_log_record(), String::with_capacity(80));
        let _ = write!(body, "request {} from {} took {} ms status {}", i, user, i % 977, 200 + (i & 3));
        record.set_timestamp(SystemTime::now());
        record.set_severity_number(Severity::Info);
        record.set_severity_text("INFO");
        record.set_target(module_path!());
        record.set_body(body.into());
        record.add_attribute("code.file.path", file!());
        record.add_attribute("code.line.number", line!());
        record.add_attribute("code.function.name", "rlog_benches::otlp::sdk");
        record.add_attribute("thread.id", 4711);
        logger.emit(record);
    }))
}

fn receive(mut socket: &TcpStream) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let (mut reader, mut body, mut plain) = (BufReader::new(socket), Vec::new(), Vec::new());
    loop {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            if reader.read_line(&mut head)? == 0 {
                return Ok(());
            }
        }
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        body.resize(length.expect("both clients give a length"), 0);
        reader.read_exact(&mut body)?;
        let mut message = &body;
        if head.contains("content-encoding: gzip") {
            plain.clear();
            flate2::bufread::GzDecoder::new(&*body).read_to_end(&mut plain)?;
            message = &plain;
        }
        // The resources, their scopes, and their records.
        let records = parts(message, 1).flat_map(|logs| parts(logs, 2)).flat_map(|logs| parts(logs, 2));
        RECEIVED.fetch_add(records.count() as u64, SeqCst);
        socket.write_all(
            b"HTTP/1.1 200 OK\r\ncontent-type: application/x-protobuf\r\ncontent-length: 0\r\n\r\n",
        )?;
    }
}

/// The fields numbered `wanted` of a message that has only messages and strings in it.
fn parts(mut message: &[u8], wanted: u32) -> impl Iterator<Item = &[u8]> {
    let next = move || {
        let (tag, _) =
            decode_key(&mut message).ok().filter(|(_, kind)| *kind == WireType::LengthDelimited)?;
        let length = decode_varint(&mut message).ok()? as usize;
        Some((tag, message.split_off(..length)?))
    };
    std::iter::from_fn(next).filter_map(move |(tag, part)| (tag == wanted).then_some(part))
}

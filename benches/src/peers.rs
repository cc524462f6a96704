//! The other loggers, each set to lose nothing and given a large buffer where it takes one.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::sync::{Arc, Mutex, MutexGuard};

use tracing_appender::non_blocking::NonBlockingBuilder;

use crate::case::{Case, Figures, Shape, Subject};
use crate::mixed::NAMES;
use crate::workload::drive;
use crate::{FILE, Outcome, measure, mixed};

const BUFFER: usize = 256 << 10;

fn buffered_file() -> Outcome<BufWriter<File>> {
    Ok(BufWriter::with_capacity(BUFFER, File::options().create(true).append(true).open(FILE)?))
}

pub fn spdlog(case: Case) -> Outcome<Figures> {
    use spdlog::sink::{AsyncPoolSink, FileSink, OverflowPolicy, Sink};

    // Its default formatter is faster than any pattern.
    let mut sink: Arc<dyn Sink> = FileSink::builder().path(FILE).capacity(BUFFER).build_arc()?;
    if case.subject == Subject::SpdlogAsync {
        let pool = spdlog::ThreadPool::builder().build_arc()?;
        sink = AsyncPoolSink::builder()
            .sink(sink)
            .thread_pool(pool)
            .overflow_policy(OverflowPolicy::Block)
            .build_arc()?;
    }
    let named = |name| spdlog::Logger::builder().name(name).sink(sink.clone()).build();
    let named =
        if case.shape == Shape::Mixed { vec![named(NAMES[0])?, named(NAMES[1])?] } else { Vec::new() };
    let before = spdlog::swap_default_logger(spdlog::Logger::builder().sink(sink).build_arc()?);
    // Dropping the logger drops its pool, which waits for the queue.
    let finish = || spdlog::swap_default_logger(before).flush();
    if case.subject == Subject::SpdlogViaLog {
        spdlog::init_log_crate_proxy()?;
        log::set_max_level(log::LevelFilter::Info);
        return Ok(measure!(case, finish, captures log::info));
    }
    if case.shape == Shape::Mixed {
        macro_rules! call {
            (plain $($message:tt)+) => { spdlog::info!($($message)+) };
            (fields [$($fields:tt)+] $($message:tt)+) => { spdlog::info!($($message)+, kv: { $($fields)+ }) };
            (named $index:tt $($message:tt)+) => { spdlog::info!(logger: named[$index], $($message)+) };
        }
        return Ok(drive(case, finish, mixed!(call)));
    }
    Ok(measure!(case, finish, captures spdlog::info))
}

pub fn tracing(case: Case) -> Outcome<Figures> {
    /// Locks the file once for each event.
    struct Locked<'a>(MutexGuard<'a, BufWriter<File>>);

    impl Write for Locked<'_> {
        fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
            self.0.write(bytes)
        }

        fn flush(&mut self) -> std::io::Result<()> {
            self.0.flush()
        }
    }

    let subscriber = tracing_subscriber::fmt().with_ansi(false).with_target(false);
    let finish: Box<dyn FnOnce()> = if case.subject == Subject::TracingBuffered {
        let file: &'static _ = Box::leak(Box::new(Mutex::new(buffered_file()?)));
        let writer = || Locked(file.lock().expect("no panics"));
        subscriber.with_writer(writer).with_file(true).with_line_number(true).init();
        Box::new(move || writer().flush().expect("the disk has room"))
    } else {
        let (writer, guard) = NonBlockingBuilder::default().lossy(false).finish(buffered_file()?);
        match case.subject {
            Subject::TracingJson | Subject::TracingJsonInSpan => {
                subscriber.with_writer(writer).json().flatten_event(true).with_span_list(false).init()
            }
            _ => subscriber.with_writer(writer).with_file(true).with_line_number(true).init(),
        }
        Box::new(|| drop(guard))
    };
    macro_rules! call {
        (plain $($message:tt)+) => { tracing::info!($($message)+) };
        (fields [$($fields:tt)+] $($message:tt)+) => { tracing::info!($($fields)+, $($message)+) };
        (named $index:tt $($message:tt)+) => { tracing::info!(target: NAMES[$index], $($message)+) };
    }
    Ok(match (case.subject, case.shape) {
        (Subject::TracingJson, _) => drive(case, finish, |i, user| {
            tracing::info!(id = i, user, ms = i % 977, ok = i & 3 == 0, "request")
        }),
        (_, Shape::Mixed) => drive(case, finish, mixed!(call)),
        _ => measure!(case, finish, captures tracing::info),
    })
}

pub fn flexi(case: Case) -> Outcome<Figures> {
    use flexi_logger::{DeferredNow, FileSpec, Logger, WriteMode};

    /// Its own formats parse a time pattern for each record.
    fn line(out: &mut dyn Write, now: &mut DeferredNow, record: &log::Record<'_>) -> std::io::Result<()> {
        let (file, line) = (record.file().unwrap_or_default(), record.line().unwrap_or_default());
        write!(out, "{:?} {} {file}:{line}: {}", now.now_utc_owned(), record.level(), record.args())
    }

    let logger = Logger::try_with_str("info")?.log_to_file(FileSpec::try_from(FILE)?).format(line).use_utc();
    let handle = logger.write_mode(WriteMode::BufferDontFlushWith(BUFFER)).start()?;
    Ok(measure!(case, || handle.shutdown(), captures log::info))
}

pub fn log4rs(case: Case) -> Outcome<Figures> {
    use log4rs::config::{Appender, Config, Root};
    use log4rs::encode::{Encode, pattern::PatternEncoder, writer::simple::SimpleWriter};

    /// log4rs's own file appender flushes every record, so it gets a buffered one.
    #[derive(Debug)]
    struct Buffered(PatternEncoder, Mutex<SimpleWriter<BufWriter<File>>>);

    impl log::Log for Buffered {
        fn enabled(&self, _: &log::Metadata<'_>) -> bool {
            true
        }

        fn log(&self, record: &log::Record<'_>) {
            self.0.encode(&mut *self.1.lock().expect("no panics"), record).expect("the disk has room");
        }

        fn flush(&self) {
            self.1.lock().expect("no panics").flush().expect("the disk has room");
        }
    }

    let encoder = PatternEncoder::new("{d(%+)(utc)} {l} {f}:{L}: {m}{n}");
    let appender = Appender::builder()
        .build("file", Box::new(Buffered(encoder, Mutex::new(SimpleWriter(buffered_file()?)))));
    log4rs::init_config(
        Config::builder()
            .appender(appender)
            .build(Root::builder().appender("file").build(log::LevelFilter::Info))?,
    )?;
    Ok(measure!(case, || log::logger().flush(), captures log::info))
}

pub fn inqjet(case: Case) -> Outcome<Figures> {
    use inqjet::{BackpressureMode, ColorMode, InqJetBuilder, LevelFilter};

    let builder = InqJetBuilder::default()
        .with_writer(buffered_file()?)
        .with_log_level(LevelFilter::Info)
        .with_buffer_size(4 << 20);
    let guard =
        builder.with_color_mode(ColorMode::Never).with_backpressure(BackpressureMode::Backoff).build()?;
    Ok(match case.subject {
        Subject::InqjetViaLog => measure!(case, || drop(guard), captures log::info),
        _ if case.shape == Shape::Mixed => {
            // It has no fields, so they go into the message, and a target stands for a named logger.
            macro_rules! call {
                (plain $($message:tt)+) => { inqjet::info!($($message)+) };
                (fields [$a:ident = $x:expr] $text:literal, $($rest:tt)+) => { inqjet::info!("retry {} of {:?} user={}", $($rest)+, $x) };
                (fields [$a:ident = $x:expr, $b:ident = $y:expr] $text:literal) => { inqjet::info!("signed in id={} user={}", $x, $y) };
                (fields [$a:ident = $x:expr, $b:ident = $y:expr] $text:literal, $load:expr) => { inqjet::info!("sent at {:.2} MB/s id={} bytes={}", $load, $x, $y) };
                (fields [$($key:ident = $value:expr),+] $text:literal, $user:expr) => { inqjet::info!("served {} id={} ms={} ok={}", $user, $($value),+) };
                (named $index:tt $($message:tt)+) => { inqjet::info!(target: NAMES[$index], $($message)+) };
            }
            drive(case, || drop(guard), mixed!(call))
        }
        _ => measure!(case, || drop(guard), positional inqjet::info),
    })
}

pub fn ticklog(case: Case) -> Outcome<Figures> {
    // ticklog's macros look for these, which `configure!` only makes visible in the crate's root module.
    macro_rules! __ticklog_max_level {
        () => {
            ticklog::Level::Info
        };
    }
    macro_rules! __ticklog_backpressure {
        () => {
            ticklog::Backpressure::Block
        };
    }

    let guard = ticklog::configure! { sink: ticklog::WriterSink::new(buffered_file()?), backpressure: ticklog::Backpressure::Block }?;
    ticklog::warm_up()?;
    Ok(measure!(case, || drop(guard), positional ticklog::info))
}

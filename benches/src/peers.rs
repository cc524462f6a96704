//! The other loggers, each set to lose nothing and given a large buffer where it takes one.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::sync::{Arc, Mutex};

use crate::case::{Case, Figures, Subject};
use crate::workload::drive;
use crate::{FILE, Outcome, measure};

const BUFFER: usize = 256 << 10;

fn buffered_file() -> Outcome<BufWriter<File>> {
    Ok(BufWriter::with_capacity(BUFFER, File::options().create(true).append(true).open(FILE)?))
}

pub fn spdlog(case: Case) -> Outcome<Figures> {
    use spdlog::formatter::{PatternFormatter, pattern};
    use spdlog::sink::{AsyncPoolSink, FileSink, OverflowPolicy, Sink};

    let format = PatternFormatter::new(pattern!(
        "{date} {time}.{microsecond} {level} {file_name}:{line}: {payload}{eol}"
    ));
    let mut sink: Arc<dyn Sink> =
        FileSink::builder().path(FILE).capacity(BUFFER).formatter(format).build_arc()?;
    if case.subject == Subject::SpdlogAsync {
        let pool = spdlog::ThreadPool::builder().build_arc()?;
        sink = AsyncPoolSink::builder()
            .sink(sink)
            .thread_pool(pool)
            .overflow_policy(OverflowPolicy::Block)
            .build_arc()?;
    }
    let before = spdlog::swap_default_logger(spdlog::Logger::builder().sink(sink).build_arc()?);
    // Dropping the logger drops its pool, which waits for the queue.
    let finish = || spdlog::swap_default_logger(before).flush();
    if case.subject == Subject::SpdlogViaLog {
        spdlog::init_log_crate_proxy()?;
        log::set_max_level(log::LevelFilter::Info);
        return Ok(measure!(case, finish, captures log::info));
    }
    Ok(measure!(case, finish, captures spdlog::info))
}

pub fn tracing(case: Case) -> Outcome<Figures> {
    let (writer, guard) =
        tracing_appender::non_blocking::NonBlockingBuilder::default().lossy(false).finish(buffered_file()?);
    let subscriber = tracing_subscriber::fmt().with_writer(writer).with_ansi(false).with_target(false);
    let finish = || drop(guard);
    if case.subject == Subject::TracingJson {
        subscriber.json().flatten_event(true).init();
        return Ok(drive(case, finish, |i, user| {
            tracing::info!(id = i, user, ms = i % 977, ok = i & 3 == 0, "request")
        }));
    }
    subscriber.with_file(true).with_line_number(true).init();
    Ok(measure!(case, finish, captures tracing::info))
}

pub fn flexi(case: Case) -> Outcome<Figures> {
    use flexi_logger::{FileSpec, Logger, WriteMode};

    let logger =
        Logger::try_with_str("info")?.log_to_file(FileSpec::try_from(FILE)?).format(flexi_logger::opt_format);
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

    let encoder = PatternEncoder::new("{d(%Y-%m-%d %H:%M:%S%.6f)} {l} {f}:{L}: {m}{n}");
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

    let guard = ticklog::configure! { sink: ticklog::FileSink::new(FILE)?, backpressure: ticklog::Backpressure::Block }?;
    ticklog::warm_up()?;
    Ok(measure!(case, || drop(guard), positional ticklog::info))
}

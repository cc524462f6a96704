//! Sinks composed by hand: a coloured console, a queued JSON file, and one of our own.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use rlog::sinks::{BufferedSink, ConsoleSink, FileSink, LogSink, MultiSink};
use rlog::{Format, Level, Logger, Record, audit, debug, error, info, warn};

/// Counts warnings and worse, as a metrics exporter might.
#[derive(Default)]
struct Alarms(AtomicU64);

impl LogSink for Alarms {
    fn log(&self, _: &Record<'_>) -> io::Result<()> {
        self.0.fetch_add(1, Ordering::Relaxed);
        Ok(())
    }

    fn is_enabled(&self, level: Level) -> bool {
        level >= Level::Warn
    }
}

fn main() -> Result<(), rlog::Error> {
    let path = std::env::temp_dir().join(format!("rlog-compose-{}.log", std::process::id()));
    let file = FileSink::builder(&path).format(Format::Json).open()?;
    let alarms = Arc::new(Alarms::default());
    let sinks = MultiSink::new()
        .with(ConsoleSink::stdout(Level::Debug))
        .with(BufferedSink::new(file))
        .with(alarms.clone());
    rlog::set_default(Logger::new(sinks));

    let db = rlog::default_logger().child("db");
    info!(port = 8080; "listening");
    debug!(logger: db, size = 8; "pool is warm");
    audit!(user = "ann", method = "pass key"; "signed in");
    warn!(logger: db, ms = 812; "slow query");
    error!(order = 4711; "the payment gateway timed out");
    rlog::close()?;

    println!("{} alarms; the JSON is in {}", alarms.0.load(Ordering::Relaxed), path.display());
    Ok(())
}

//! The back end for the `log` crate.

use std::io;
use std::sync::OnceLock;

use log::kv::{self, VisitSource, VisitValue};
use log::{LevelFilter, Metadata};
use rlog_sinks::{Error, Fields, Level, ToValue, Value};

use super::sites::CallSite;
use rlog_sinks::internal::Lock;

use crate::ambient::Around;
use crate::filter::Known;
use crate::logger::default_root;
use crate::{causes, site};

/// Sends the records of the `log` crate to the default logger, under the same rules as rlog's own.
/// The presets call this. Calling it again does nothing.
///
/// # Errors
/// If `log` already has another back end.
pub fn install_log_bridge() -> Result<(), Error> {
    static OUTCOME: OnceLock<Result<(), Error>> = OnceLock::new();
    let install = || {
        let taken =
            |_| io::Error::new(io::ErrorKind::AlreadyExists, "the log crate already has another back end");
        log::set_logger(&Bridge).map_err(taken)?;
        site::on_change(update_max_level);
        Ok(())
    };
    Lock::as_if_held(|| OUTCOME.get_or_init(install).clone())?;
    update_max_level();
    Ok(())
}

/// Lets `log`'s own check, which is one load, turn away what no rule shows.
fn update_max_level() {
    let wanted = || match default_root().widest_verdict().lowest() {
        Some(Level::Trace) => LevelFilter::Trace,
        Some(Level::Debug) => LevelFilter::Debug,
        Some(Level::Info) => LevelFilter::Info,
        Some(Level::Audit | Level::Warn) => LevelFilter::Warn,
        Some(Level::Error) => LevelFilter::Error,
        Some(Level::Critical) | None => LevelFilter::Off,
    };
    // Of two changes at once, the earlier may store last, so each looks again after storing.
    loop {
        let level = wanted();
        log::set_max_level(level);
        if wanted() == level {
            return;
        }
    }
}

fn level(level: log::Level) -> Level {
    match level {
        log::Level::Trace => Level::Trace,
        log::Level::Debug => Level::Debug,
        log::Level::Info => Level::Info,
        log::Level::Warn => Level::Warn,
        log::Level::Error => Level::Error,
    }
}

struct Bridge;

impl log::Log for Bridge {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        // `log` does not say which file asks, so any file rule that shows the level counts.
        default_root().wants(Known::Any, Known::Is(metadata.target()), level(metadata.level()), 1)
    }

    fn log(&self, source: &log::Record<'_>) {
        let (file, line) = (source.file().unwrap_or_default(), source.line().unwrap_or(0));
        CallSite { target: source.target(), file, line }.log(
            level(source.level()),
            Around::Thread,
            |message, fields| {
                message.format(*source.args());
                let _ = source.key_values().visit(&mut Pairs(fields));
            },
        );
    }

    fn flush(&self) {
        default_root().flush_quietly();
    }
}

struct Pairs<'a>(&'a mut Fields);

impl<'kv> VisitSource<'kv> for Pairs<'_> {
    fn visit_pair(&mut self, key: kv::Key<'kv>, value: kv::Value<'kv>) -> Result<(), kv::Error> {
        value.visit(Pair { key: key.as_str(), fields: self.0 })
    }
}

struct Pair<'a> {
    key: &'a str,
    fields: &'a mut Fields,
}

impl Pair<'_> {
    fn push(&mut self, value: impl ToValue) -> Result<(), kv::Error> {
        self.fields.push(self.key, value);
        Ok(())
    }
}

macro_rules! visit_typed {
    ($($method:ident($type:ty)),+) => {$(
        fn $method(&mut self, value: $type) -> Result<(), kv::Error> {
            self.push(value)
        }
    )+};
}

impl VisitValue<'_> for Pair<'_> {
    fn visit_any(&mut self, value: kv::Value<'_>) -> Result<(), kv::Error> {
        // What was captured with `:?` or `:%` serializes as its text.
        #[cfg(feature = "serde")]
        return self.push(Value::Capture(&crate::call::Serialized(&value)));
        #[cfg(not(feature = "serde"))]
        self.push(Value::Display(&value))
    }

    fn visit_error(&mut self, error: &(dyn std::error::Error + 'static)) -> Result<(), kv::Error> {
        self.push(Value::Capture(&causes::of(error)))
    }

    fn visit_null(&mut self) -> Result<(), kv::Error> {
        self.push(Value::Null)
    }

    visit_typed!(visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_i128(i128), visit_u128(u128));
    fn visit_borrowed_error(&mut self, error: &(dyn std::error::Error + 'static)) -> Result<(), kv::Error> {
        self.visit_error(error)
    }

    visit_typed!(visit_f64(f64), visit_str(&str));
}

//! What a macro expands to: a check that is one load when it says no, and the call that logs.

use std::backtrace::Backtrace;

pub use rlog_sinks::internal::Message;
#[cfg(feature = "serde")]
pub use rlog_sinks::internal::Serialized;
use rlog_sinks::internal::keeping_errno;
use rlog_sinks::{Level, Value};

use crate::ambient::Around;
use crate::filter::Known;
use crate::logger::{self, Logger};
use crate::site::Site;
use crate::static_level;

/// One use of a logging macro.
#[derive(Clone, Copy, Debug)]
pub struct Call<'a> {
    /// Where the macro stands.
    pub site: &'static Site,
    /// `None` is the default logger.
    pub logger: Option<&'a Logger>,
    /// A target that is only known at run time.
    pub target: Option<&'a str>,
    /// The depth, if it is a trace.
    pub depth: u32,
    /// The level.
    pub level: Level,
}

impl Call<'_> {
    /// Whether the record would be logged.
    #[inline(always)]
    pub fn is_wanted(self) -> bool {
        if !static_level::allows(self.level) {
            return false;
        }
        !self.site.hides(self.logger.map(Logger::key), self.level, self.depth)
            && confirm(self.site, self.logger, self.target, self.level, self.depth)
    }

    /// Formats the record and logs it.
    #[inline(always)]
    pub fn emit(self, fields: &[(&str, Value<'_>)], message: &dyn Fn(&mut Message)) {
        // Which of the two it is, is known where the macro stands.
        match self {
            Self { site, logger: None, target: None, level, depth } if fields.is_empty() => {
                emit_plain(site, level, depth, message)
            }
            _ => emit(&self, fields, message),
        }
    }

    /// Logs the record, with a stack trace after its message.
    pub fn emit_with_backtrace(self, fields: &[(&str, Value<'_>)], message: &dyn Fn(&mut Message)) {
        let backtrace = keeping_errno(|| Backtrace::force_capture().to_string());
        self.emit(fields, &|out| {
            message(out);
            out.format(format_args!("\n{backtrace}"));
        });
    }
}

/// Whether the default logger would log a record that a bridge brings from `site`.
#[cfg(any(feature = "log", feature = "tracing"))]
#[inline(always)]
pub fn is_wanted_at(site: &'static Site, level: Level) -> bool {
    match site.recall(None) {
        Some(verdict) if verdict.hides(level, 1) => false,
        Some(verdict) if verdict.is_final() => true,
        _ => decide(site, None, None, level, 1),
    }
}

/// Cold, so that the compiler moves the code that logs out of the way of the code around the call.
#[cold]
#[inline(never)]
fn confirm(
    site: &'static Site,
    logger: Option<&Logger>,
    target: Option<&str>,
    level: Level,
    depth: u32,
) -> bool {
    let shown = site
        .recall(logger.map(Logger::key))
        .is_some_and(|verdict| verdict.is_final() && !verdict.hides(level, depth));
    shown || decide(site, logger, target, level, depth)
}

#[inline(never)]
fn decide(
    site: &'static Site,
    logger: Option<&Logger>,
    target: Option<&str>,
    level: Level,
    depth: u32,
) -> bool {
    let (key, logger) = (logger.map(Logger::key), logger.unwrap_or_else(|| logger::default_root()));
    let file = Known::Is(site.origin.file);
    let verdict = site.verdict(key, || {
        // For the program that logs without having set up a default.
        logger::log_panics();
        match target {
            // What no target would get through can still be turned away by the first check.
            Some(_) => logger.decide(file, Known::Any).provisional(),
            None => logger.decide(file, Known::Is(site.origin.target)),
        }
    });
    match target {
        Some(target) => logger.wants(file, Known::Is(target), level, depth),
        None => logger.passes(verdict, level, depth),
    }
}

/// [`emit`] for the commonest call, with all that it does not need compiled out.
#[inline(never)]
fn emit_plain(site: &'static Site, level: Level, depth: u32, message: &dyn Fn(&mut Message)) {
    logger::submit(
        None,
        Around::Thread,
        #[inline(always)]
        || site.origin.record(level).with_depth(depth),
        |out, _| message(out),
    );
}

#[inline(never)]
fn emit(call: &Call<'_>, fields: &[(&str, Value<'_>)], message: &dyn Fn(&mut Message)) {
    let begin = || {
        let record = call.site.origin.record(call.level).with_depth(call.depth);
        call.target.map_or(record, |target| record.with_target(target))
    };
    logger::submit(call.logger, Around::Thread, begin, |out, list| {
        message(out);
        for (key, value) in fields {
            list.push(key, value);
        }
    });
}

/// Closes the default logger and ends the process.
pub fn exit(status: i32) -> ! {
    // A failure has been reported, and there is nobody left to return it to.
    let _ = logger::existing_default().map(Logger::close);
    std::process::exit(status)
}

/// A field's name without the `r#` of a raw identifier.
#[inline(always)]
pub fn unraw(name: &'static str) -> &'static str {
    name.strip_prefix("r#").unwrap_or(name)
}

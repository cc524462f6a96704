//! Local time as text.

mod go;

use std::{fmt, str::FromStr, sync::Arc};

use jiff::fmt::strtime::BrokenDownTime;
use jiff::{Timestamp, ZonedDateTime, tz::TimeZone};

use crate::error::{Error, invalid};
use crate::runtime::fork::Gate;
use go::{Fraction, Token};

const SECOND: i64 = 1_000_000_000;

/// How a time is written: a name from Go's `time` package, a Go layout, or `strftime` if it holds a `%`.
///
/// ```
/// # use rlog_sinks::TimeFormat;
/// for text in ["RFC3339Nano", "2006/01/02 15:04:05", "%H:%M:%S%.3f"] {
///     assert!(text.parse::<TimeFormat>().is_ok());
/// }
/// assert!("YYYY-MM-DD".parse::<TimeFormat>().is_err());
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct TimeFormat {
    source: Arc<str>,
    style: Style,
}

#[derive(Clone, Debug, PartialEq)]
enum Style {
    Go(Arc<[Token]>),
    Strftime { subsecond: bool },
}

impl TimeFormat {
    pub(crate) fn go(layout: &str) -> Self {
        Self {
            source: layout.into(),
            style: Style::Go(go::parse(go::named(layout).unwrap_or(layout)).into()),
        }
    }
}

impl FromStr for TimeFormat {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        if text.contains('%') {
            let sample = |nanos| {
                let time = local(nanos, &TimeZone::UTC);
                BrokenDownTime::from(&time).to_string(text).map_err(invalid)
            };
            let subsecond = sample(SECOND)? != sample(2 * SECOND - 1)?;
            return Ok(Self { source: text.into(), style: Style::Strftime { subsecond } });
        }
        let format = Self::go(text);
        match &format.style {
            Style::Go(tokens) if tokens.iter().any(|token| !matches!(token, Token::Literal(_))) => Ok(format),
            _ => Err(invalid(
                "use a name such as RFC3339, a Go layout such as 2006/01/02 15:04:05, or strftime",
            )),
        }
    }
}

impl fmt::Display for TimeFormat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.source)
    }
}

/// The machine's time zone.
pub(crate) fn system_zone() -> TimeZone {
    // The lookup takes locks.
    let _gate = Gate::pass();
    TimeZone::system()
}

pub(crate) fn local(nanos: i64, zone: &TimeZone) -> ZonedDateTime {
    Timestamp::from_nanosecond(nanos.into()).unwrap_or_default().to_zoned_datetime(zone.clone())
}

/// Writes times in one format. The calendar is consulted once a second; in between, only the
/// fractions are filled in. Zones change on whole seconds, so the text is the same either way.
#[derive(Debug)]
pub(crate) struct Clock {
    format: TimeFormat,
    second: Option<i64>,
    cached: Vec<u8>,
    /// Where in `cached` the fractions go.
    fractions: Vec<(usize, Fraction)>,
    scratch: Vec<u8>,
}

impl Clock {
    pub fn new(format: TimeFormat) -> Self {
        Self { format, second: None, cached: Vec::new(), fractions: Vec::new(), scratch: Vec::new() }
    }

    #[inline]
    pub fn write(&mut self, nanos: i64, out: &mut Vec<u8>) {
        if self.second != Some(nanos.div_euclid(SECOND)) {
            self.refresh(nanos);
        }
        let mut copied = 0;
        for &(at, fraction) in &self.fractions {
            out.extend_from_slice(&self.cached[copied..at]);
            fraction.write(nanos.rem_euclid(SECOND) as u32, out);
            copied = at;
        }
        if copied < self.cached.len() {
            out.extend_from_slice(&self.cached[copied..]);
        }
    }

    pub fn text(&mut self, nanos: i64) -> &str {
        let mut scratch = std::mem::take(&mut self.scratch);
        scratch.clear();
        self.write(nanos, &mut scratch);
        self.scratch = scratch;
        str::from_utf8(&self.scratch).unwrap_or_default()
    }

    #[cold]
    fn refresh(&mut self, nanos: i64) {
        let time = local(nanos, &system_zone());
        self.second = Some(nanos.div_euclid(SECOND));
        self.cached.clear();
        self.fractions.clear();
        match &self.format.style {
            Style::Go(tokens) => {
                for token in tokens.iter() {
                    match token {
                        Token::Fraction(fraction) => self.fractions.push((self.cached.len(), *fraction)),
                        other => drop(other.write(&time, &mut self.cached)),
                    }
                }
            }
            Style::Strftime { subsecond } => {
                let _ = BrokenDownTime::from(&time).format(self.format.source.as_bytes(), &mut self.cached);
                self.second.take_if(|_| *subsecond);
            }
        }
    }
}

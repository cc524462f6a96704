//! Local time as text.

mod go;

use std::{fmt, str::FromStr, sync::Arc};

use jiff::fmt::strtime::BrokenDownTime;
use jiff::{Timestamp, ZonedDateTime, tz::TimeZone};

use super::snippet::Snippet;
use crate::error::{Error, invalid};
use crate::runtime::zone::system_zone;
use go::{Fraction, Token};

const SECOND: i64 = 1_000_000_000;

/// How a time is written: a name from Go's `time` package, a Go layout, or `strftime` if it holds a `%`.
///
/// The time is local, unless the format ends in a literal `Z`, `UTC` or `GMT`.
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
    is_utc: bool,
}

#[derive(Clone, Debug, PartialEq)]
enum Style {
    Go(Arc<[Token]>),
    Strftime { subsecond: bool },
}

impl TimeFormat {
    pub(crate) fn go(layout: &str) -> Self {
        let tokens = go::parse(go::named(layout).unwrap_or(layout));
        let outline = tokens.iter().map(|token| if let Token::Literal(text) = token { *text } else { '0' });
        let is_utc = ends_in_utc(&String::from_iter(outline));
        Self { source: layout.into(), style: Style::Go(tokens.into()), is_utc }
    }

    /// This format, for where the text `after` follows it, as in a pattern.
    pub(crate) fn followed_by(self, after: &str) -> Self {
        let word = after.trim_start().split(|c: char| !c.is_alphanumeric() && c != '+').next();
        Self { is_utc: self.is_utc || word.is_some_and(|word| UTC_MARKS.contains(&word)), ..self }
    }
}

const UTC_MARKS: [&str; 3] = ["Z", "UTC", "GMT"];

/// Whether a sample of a local time says that it is in UTC.
fn ends_in_utc(sample: &str) -> bool {
    let sample = sample.trim_end_matches(|c: char| !c.is_alphanumeric());
    UTC_MARKS.iter().any(|mark| sample.ends_with(mark))
}

impl FromStr for TimeFormat {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        if text.contains('%') {
            let sample = |nanos| {
                // Not UTC, whose name a directive would write.
                let time = local(nanos, &TimeZone::fixed(jiff::tz::offset(1)));
                BrokenDownTime::from(&time).to_string(text).map_err(invalid)
            };
            let subsecond = sample(SECOND)? != sample(2 * SECOND - 1)?;
            let is_utc = ends_in_utc(&sample(SECOND)?);
            return Ok(Self { source: text.into(), style: Style::Strftime { subsecond }, is_utc });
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

pub(crate) fn local(nanos: i64, zone: &TimeZone) -> ZonedDateTime {
    Timestamp::from_nanosecond(nanos.into()).unwrap_or_default().to_zoned_datetime(zone.clone())
}

/// Writes times in one format. The calendar is consulted once a second; in between, only the
/// fractions are filled in. Zones change on whole seconds, so the text is the same either way.
#[derive(Debug)]
pub(crate) struct Clock {
    format: TimeFormat,
    /// The first nanosecond of the second that the text is for, and how long from there it holds.
    start: i64,
    valid_for: u64,
    /// The text before each fraction, and the fraction.
    parts: Vec<(Snippet, Fraction)>,
    /// The text after the last.
    tail: Snippet,
    scratch: Vec<u8>,
    /// The zone, and the start of the second for which it was looked up.
    zone: Option<(TimeZone, i64)>,
}

impl Clock {
    pub fn new(format: TimeFormat) -> Self {
        let count = match &format.style {
            Style::Go(tokens) => tokens.iter().filter(|token| matches!(token, Token::Fraction(_))).count(),
            Style::Strftime { .. } => 0,
        };
        let parts = vec![Default::default(); count];
        Self {
            format,
            start: 0,
            valid_for: 0,
            parts,
            tail: Snippet::default(),
            scratch: Vec::new(),
            zone: None,
        }
    }

    #[inline(always)]
    pub fn write(&mut self, nanos: i64, out: &mut Vec<u8>) {
        if nanos.wrapping_sub(self.start) as u64 >= self.valid_for {
            self.refresh(nanos);
        }
        for (before, fraction) in &self.parts {
            before.write(out);
            fraction.write(nanos.wrapping_sub(self.start) as u32, out);
        }
        self.tail.write(out);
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
        // The last second that an `i64` holds is not whole, and its end would wrap around to the first.
        self.start = nanos.wrapping_sub(nanos.rem_euclid(SECOND));
        self.valid_for = if nanos.abs_diff(0) < (i64::MAX - SECOND) as u64 { SECOND as u64 } else { 0 };
        self.zone.take_if(|(_, second)| *second != self.start);
        let zone = || if self.format.is_utc { TimeZone::UTC } else { system_zone() };
        let time = local(nanos, &self.zone.get_or_insert_with(|| (zone(), self.start)).0);
        match &self.format.style {
            Style::Go(tokens) => {
                let mut stretches = tokens.split_inclusive(|token| matches!(token, Token::Fraction(_)));
                let write = |tokens: &[Token], out: &mut Vec<u8>| {
                    tokens.iter().for_each(|token| _ = token.write(&time, out))
                };
                for ((before, fraction), stretch) in self.parts.iter_mut().zip(&mut stretches) {
                    before.set(|out| write(stretch, out));
                    if let Some(Token::Fraction(last)) = stretch.last() {
                        *fraction = *last;
                    }
                }
                self.tail.set(|out| write(stretches.next().unwrap_or_default(), out));
            }
            Style::Strftime { subsecond } => {
                self.tail
                    .set(|out| _ = BrokenDownTime::from(&time).format(self.format.source.as_bytes(), out));
                if *subsecond {
                    self.valid_for = 0;
                }
            }
        }
    }
}

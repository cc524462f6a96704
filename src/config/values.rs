//! Reads the value of each kind of setting. An error says what would be valid.

use std::num::{NonZeroU32, NonZeroU64};
use std::time::Duration;

use rlog_sinks::{Error, Format, Overflow, Period};

use super::complaint::invalid;
use super::parsed::Parsed;

/// Where a logger's console lines go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stream {
    /// Standard output.
    Stdout,
    /// Standard error.
    Stderr,
    /// Nowhere.
    None,
}

/// At most `burst` records from one call site in each `window`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    pub burst: u32,
    pub window: Duration,
}

pub const QUOTES: [(char, char); 4] =
    [('"', '"'), ('\'', '\''), ('\u{201c}', '\u{201d}'), ('\u{2018}', '\u{2019}')];

pub fn is_quote(character: char) -> bool {
    QUOTES.iter().any(|&(open, close)| character == open || character == close)
}

/// `text` without the spaces and the pair of quotes around it.
pub fn unquoted(text: &str) -> &str {
    let inside = |&(open, close): &(char, char)| {
        text.trim().strip_prefix(open)?.strip_suffix(close).filter(|inner| !inner.contains(close))
    };
    QUOTES.iter().find_map(inside).unwrap_or(text).trim()
}

/// Whether `text` could be the name of a format, and not a pattern or a layout.
pub fn is_name(text: &str) -> bool {
    text.starts_with(char::is_alphabetic) && text.chars().all(char::is_alphanumeric)
}

fn one_of<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T, Error> {
    match choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)) {
        Some((_, value)) => Ok(*value),
        None => Err(invalid(format_args!(
            "use one of {}",
            choices.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ")
        ))),
    }
}

pub fn boolean(text: &str) -> Result<bool, Error> {
    match text.to_ascii_lowercase().as_str() {
        "1" | "t" | "true" | "y" | "yes" | "on" => Ok(true),
        "0" | "f" | "false" | "n" | "no" | "off" => Ok(false),
        _ => Err(invalid("use yes or no (also true, on, 1; false, off, 0)")),
    }
}

pub fn stream(text: &str) -> Result<Stream, Error> {
    one_of(text, &[("stderr", Stream::Stderr), ("stdout", Stream::Stdout), ("none", Stream::None)])
}

pub fn overflow(text: &str) -> Result<Overflow, Error> {
    let named = one_of(text, &[("block", Overflow::Block), ("drop", Overflow::Drop)]).ok();
    named
        .or_else(|| duration(text, &SECONDS[1..]).map(Overflow::BlockFor))
        .ok_or_else(|| invalid("use one of block, drop, or how long to block before dropping, such as 250ms"))
}

/// The text that [`overflow`] reads as `overflow`.
pub fn overflow_text(overflow: Overflow) -> String {
    match overflow {
        Overflow::BlockFor(timeout) => format!("{}s", timeout.as_secs_f64()),
        named => format!("{named:?}").to_lowercase(),
    }
}

pub fn period(text: &str) -> Result<Option<Period>, Error> {
    one_of(text, &[("hourly", Some(Period::Hourly)), ("daily", Some(Period::Daily)), ("never", None)])
}

pub fn compress(text: &str) -> Result<bool, Error> {
    let wanted = boolean(text).or_else(|_| one_of(text, &[("gzip", true), ("none", false)]))?;
    if wanted && !cfg!(feature = "gzip") {
        return Err(invalid("this program was built without rlog's feature `gzip`"));
    }
    Ok(wanted)
}

/// `None` leaves each destination its own format.
pub fn format(text: &str) -> Result<Option<Format>, Error> {
    if text.eq_ignore_ascii_case("default") { Ok(None) } else { text.parse().map(Some) }
}

/// A number with one of `units` after it, as a count of the smallest unit.
fn quantity(text: &str, units: &[(&str, f64)]) -> Option<f64> {
    let number = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let scale = one_of(&text[number.len()..], units).ok()?;
    let number: f64 = number.trim().replace('_', "").parse().ok()?;
    Some(number * scale).filter(|amount| amount.is_finite() && *amount >= 0.0)
}

pub fn size(text: &str) -> Result<u64, Error> {
    const KIB: f64 = 1024.0;
    #[rustfmt::skip]
    const UNITS: [(&str, f64); 14] = [
        ("", 1.0), ("b", 1.0),
        ("k", 1e3), ("kb", 1e3), ("kib", KIB),
        ("m", 1e6), ("mb", 1e6), ("mib", KIB * KIB),
        ("g", 1e9), ("gb", 1e9), ("gib", KIB * KIB * KIB),
        ("t", 1e12), ("tb", 1e12), ("tib", KIB * KIB * KIB * KIB),
    ];
    // With no unit, `1.000` is more likely a thousand written the European way than one byte.
    let ambiguous = text.contains('.') && !text.contains(char::is_alphabetic) && !text.ends_with(".0");
    let bytes =
        quantity(text, &UNITS).filter(|_| !ambiguous).and_then(|bytes| NonZeroU64::new(bytes.round() as u64));
    bytes.map(NonZeroU64::get).ok_or_else(|| invalid("use a size above zero, such as 1000000, 10MB or 1 GiB"))
}

/// A budget below a few records is a forgotten unit, and would delete every old file.
pub fn budget(text: &str) -> Result<u64, Error> {
    const SMALLEST: u64 = 512;
    match size(text)? {
        bytes @ ..SMALLEST => {
            Err(invalid(format_args!("that is only {bytes} bytes; add a unit, as in {bytes}MB")))
        }
        bytes => Ok(bytes),
    }
}

pub fn count(text: &str) -> Result<u32, Error> {
    let count = text.strip_suffix(".0").unwrap_or(text).parse();
    count.map(NonZeroU32::get).map_err(|_| invalid("use a whole number of at least 1"))
}

const SECONDS: [(&str, f64); 7] =
    [("", 1.0), ("ms", 1e-3), ("s", 1.0), ("m", 60.0), ("h", 3600.0), ("d", 86_400.0), ("w", 604_800.0)];

fn duration(text: &str, units: &[(&str, f64)]) -> Option<Duration> {
    Duration::try_from_secs_f64(quantity(text, units)?).ok()
}

/// An age must have a unit, because a wrong guess would delete logs.
pub fn age(text: &str) -> Result<Duration, Error> {
    if text.ends_with('M') {
        return Err(invalid("M could be minutes or months; write m for minutes, or days such as 180d"));
    }
    let age = duration(text, &SECONDS[1..]).filter(|age| !age.is_zero());
    age.ok_or_else(|| invalid("use a time above zero with a unit, such as 90s, 30m, 12h, 7d or 2w"))
}

pub fn interval(text: &str) -> Result<Duration, Error> {
    duration(text, &SECONDS)
        .ok_or_else(|| invalid("use seconds, such as 15 or 0.5, or 0 to read the file once"))
}

pub fn is_off(text: &str) -> bool {
    text.eq_ignore_ascii_case("none") || matches!(boolean(text), Ok(false))
}

/// `100/s` or `5/10m`; `None` is no limit.
pub fn rate(text: &str) -> Result<Option<Rate>, Error> {
    const WORDS: [(&str, f64); 6] =
        [("sec", 1.0), ("second", 1.0), ("min", 60.0), ("minute", 60.0), ("hour", 3600.0), ("day", 86_400.0)];
    let read = |(burst, window): (&str, &str)| {
        let (units, window) = ([&SECONDS[1..], &WORDS].concat(), window.trim());
        let window = duration(window, &units).or_else(|| duration(&format!("1{window}"), &units))?;
        Some(Rate { burst: count(&burst.trim().replace('_', "")).ok()?, window })
            .filter(|_| !window.is_zero())
    };
    match text.split_once('/').and_then(read) {
        None if !is_off(text) => Err(invalid("use a count and a time, such as 100/s, 10/m or 5/30s, or off")),
        rate => Ok(rate),
    }
}

/// How many records the flight recorder keeps.
pub fn recorder_size(text: &str) -> Result<usize, Error> {
    const MOST: usize = 100_000;
    match count(&text.replace('_', "")).map(|count| count as usize) {
        Ok(count @ ..=MOST) => Ok(count),
        _ if is_off(text) => Ok(0),
        _ => Err(invalid(format_args!("use a number of records up to {MOST}, or 0 for none"))),
    }
}

/// `service=shop,env=prod`, leaving out each bad pair. A value in quotes may hold commas.
pub fn fields(text: &str) -> Parsed<Vec<(String, String)>> {
    let (mut fields, mut errors, mut rest) = (Vec::new(), Vec::new(), text);
    if is_off(text) {
        return Ok(fields).into();
    }
    while !rest.is_empty() {
        let (item, after) = first_pair(rest);
        let is_key = |key: &str| !key.is_empty() && !key.contains(|c: char| c.is_whitespace() || is_quote(c));
        let runs_on = |value: &str| {
            let mut later_words = value.trim().split(|c: char| c.is_whitespace() || c == ';').skip(1);
            !value.trim().starts_with(is_quote) && later_words.any(|word| word.contains('='))
        };
        match item.split_once('=').map(|(key, value)| (key.trim(), value)) {
            Some((key, value)) if is_key(key) && !runs_on(value) => {
                fields.push((key.to_owned(), unquoted(value).to_owned()))
            }
            _ if item.trim().is_empty() => {}
            // By its number, since it may be a secret.
            _ => errors.push(invalid(format_args!(
                "item {} is not a field; write key=value, with commas between fields",
                fields.len() + errors.len() + 1
            ))),
        }
        rest = after;
    }
    Parsed { value: (!fields.is_empty()).then_some(fields), errors }
}

/// Splits `text` at the first comma that is not in a quoted value.
fn first_pair(text: &str) -> (&str, &str) {
    let value =
        text.find(['=', ',']).and_then(|at| text[at..].strip_prefix('=')).unwrap_or_default().trim_start();
    let after_quotes =
        QUOTES.iter().find_map(|&(open, close)| Some(value.strip_prefix(open)?.split_once(close)?.1));
    let from = after_quotes.map_or(0, |after| text.len() - after.len());
    text[from..].find(',').map_or((text, ""), |at| (&text[..from + at], &text[from + at + 1..]))
}

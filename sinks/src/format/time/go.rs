//! Go's time layouts, which show how the moment `Mon Jan 2 15:04:05 MST 2006` would be written.

use std::io::{self, Write};

use jiff::ZonedDateTime;
use jiff::fmt::strtime::BrokenDownTime;

/// The layout that one of Go's constants stands for.
pub(super) fn named(name: &str) -> Option<&'static str> {
    Some(match name.to_ascii_lowercase().as_str() {
        "layout" => "01/02 03:04:05PM '06 -0700",
        "ansic" => "Mon Jan _2 15:04:05 2006",
        "unixdate" => "Mon Jan _2 15:04:05 MST 2006",
        "rubydate" => "Mon Jan 02 15:04:05 -0700 2006",
        "rfc822" => "02 Jan 06 15:04 MST",
        "rfc822z" => "02 Jan 06 15:04 -0700",
        "rfc850" => "Monday, 02-Jan-06 15:04:05 MST",
        "rfc1123" => "Mon, 02 Jan 2006 15:04:05 MST",
        "rfc1123z" => "Mon, 02 Jan 2006 15:04:05 -0700",
        "rfc3339" => "2006-01-02T15:04:05Z07:00",
        "rfc3339nano" => "2006-01-02T15:04:05.999999999Z07:00",
        "kitchen" => "3:04PM",
        "stamp" => "Jan _2 15:04:05",
        "stampmilli" => "Jan _2 15:04:05.000",
        "stampmicro" => "Jan _2 15:04:05.000000",
        "stampnano" => "Jan _2 15:04:05.000000000",
        "datetime" => "2006-01-02 15:04:05",
        "dateonly" => "2006-01-02",
        "timeonly" => "15:04:05",
        _ => return None,
    })
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Token {
    Literal(char),
    /// A part of the date or time, as the `strftime` directive that writes it.
    Part(&'static str),
    /// The zone's offset in up to three units, or `Z` for UTC if `zulu`.
    Offset {
        zulu: bool,
        units: usize,
        separator: &'static str,
    },
    Fraction(Fraction),
}

/// Words of a layout and their directives. Where one begins another, the longer comes first.
const PARTS: [(&str, &str); 22] = [
    ("January", "%B"),
    ("Jan", "%b"),
    ("Monday", "%A"),
    ("Mon", "%a"),
    ("MST", "%Z"),
    ("2006", "%Y"),
    ("002", "%j"),
    ("01", "%m"),
    ("02", "%d"),
    ("03", "%I"),
    ("04", "%M"),
    ("05", "%S"),
    ("06", "%y"),
    ("15", "%H"),
    ("1", "%-m"),
    ("2", "%-d"),
    ("3", "%-I"),
    ("4", "%-M"),
    ("5", "%-S"),
    ("__2", "%_j"),
    ("_2", "%e"),
    ("PM", "%p"),
];

const OFFSETS: [(&str, usize, &str); 5] =
    [("070000", 3, ""), ("07:00:00", 3, ":"), ("0700", 2, ""), ("07:00", 2, ":"), ("07", 1, "")];

pub(super) fn parse(mut layout: &str) -> Vec<Token> {
    let mut tokens = Vec::new();
    while let Some(first) = layout.chars().next() {
        let found = part(layout).or_else(|| offset(layout)).or_else(|| fraction(layout));
        let (token, rest) = found.unwrap_or((Token::Literal(first), &layout[first.len_utf8()..]));
        tokens.push(token);
        layout = rest;
    }
    tokens
}

fn part(layout: &str) -> Option<(Token, &str)> {
    if layout.starts_with("_2006") {
        return None;
    }
    PARTS.iter().chain(&[("pm", "%P")]).find_map(|&(word, directive)| {
        let rest = layout.strip_prefix(word)?;
        let inside_word = matches!(word, "Jan" | "Mon") && rest.starts_with(|c: char| c.is_ascii_lowercase());
        (!inside_word).then_some((Token::Part(directive), rest))
    })
}

fn offset(layout: &str) -> Option<(Token, &str)> {
    let (zulu, digits) = (layout.starts_with('Z'), layout.strip_prefix(['Z', '-'])?);
    OFFSETS.iter().find_map(|&(word, units, separator)| {
        Some((Token::Offset { zulu, units, separator }, digits.strip_prefix(word)?))
    })
}

fn fraction(layout: &str) -> Option<(Token, &str)> {
    let run = layout.strip_prefix(['.', ','])?;
    let digit = run.chars().next().filter(|digit| matches!(digit, '0' | '9'))?;
    let rest = run.trim_start_matches(digit);
    let fraction = Fraction {
        separator: layout.as_bytes()[0],
        digits: (run.len() - rest.len()).min(9),
        trim: digit == '9',
    };
    (!rest.starts_with(|c: char| c.is_ascii_digit())).then_some((Token::Fraction(fraction), rest))
}

impl Token {
    /// Writes any token but a fraction, which changes within a second.
    pub fn write(&self, time: &ZonedDateTime, out: &mut Vec<u8>) -> io::Result<()> {
        let seconds = time.offset().seconds();
        match *self {
            Self::Literal(character) => write!(out, "{character}"),
            Self::Part(directive) => {
                BrokenDownTime::from(time).format(directive, out).map_err(io::Error::other)
            }
            Self::Offset { zulu: true, .. } if seconds == 0 => write!(out, "Z"),
            Self::Offset { units, separator, .. } => {
                let (sign, size) = (if seconds < 0 { "-" } else { "+" }, seconds.abs());
                let parts = [(sign, size / 3600), (separator, size / 60 % 60), (separator, size % 60)];
                parts.iter().take(units).try_for_each(|(before, number)| write!(out, "{before}{number:02}"))
            }
            Self::Fraction(_) => Ok(()),
        }
    }
}

/// The digits after the second.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Fraction {
    separator: u8,
    digits: usize,
    /// Whether final zeroes are left out, and the separator too if nothing else remains.
    trim: bool,
}

impl Fraction {
    #[inline(always)]
    pub fn write(self, nanos: u32, out: &mut Vec<u8>) {
        /// The three digits of each number below 1000, and a byte to spare for a faster copy.
        static TRIPLES: [[u8; 4]; 1000] = {
            let mut triples = [[0; 4]; 1000];
            let mut n = 0;
            while n < 1000 {
                triples[n] = [b'0' + (n / 100) as u8, b'0' + (n / 10 % 10) as u8, b'0' + (n % 10) as u8, 0];
                n += 1;
            }
            triples
        };
        let start = out.len();
        out.extend_from_slice(&[self.separator; 11]);
        let text = &mut out[start..];
        let (millis, micros) = (nanos / 1_000_000, nanos / 1000);
        for (at, number) in [(1, millis), (4, micros - 1000 * millis), (7, nanos - 1000 * micros)] {
            text[at..at + 4].copy_from_slice(TRIPLES.get(number as usize).unwrap_or(&[0; 4]));
        }
        let kept = match self.trim {
            true => text[1..=self.digits].iter().rposition(|&digit| digit != b'0').map_or(0, |last| last + 2),
            false => self.digits + 1,
        };
        out.truncate(start + kept);
    }
}

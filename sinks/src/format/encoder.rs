//! Chooses the code that writes a layout, and keeps its caches.

use super::structured::Keys;
use super::time::{Clock, TimeFormat};
use super::{Format, Layout, Screen, colour, pretty, structured, text};
use crate::runtime::errors;
use crate::{error::Error, level::Level, record::Record};

/// Turns records into lines of one [`Layout`].
#[derive(Debug)]
pub struct Encoder {
    layout: Layout,
    screen: Screen,
    clock: Clock,
    keys: Keys,
    places: text::LocationCache,
    /// What a custom format writes into, so that it cannot touch earlier lines.
    own: Vec<u8>,
}

impl Encoder {
    pub(crate) fn new(layout: Layout, screen: Screen) -> Self {
        let time_format = layout.time_format.clone().unwrap_or_else(|| {
            TimeFormat::go(match layout.format {
                Format::Full | Format::Pattern(_) | Format::Custom(_) => "2006-01-02 15:04:05.000000",
                Format::Terminal | Format::Pretty => "15:04:05.000",
                Format::Classic | Format::Logfmt => "2006-01-02T15:04:05Z07:00",
                Format::Json => "2006-01-02T15:04:05.000000Z07:00",
            })
        });
        let after_time =
            if let Format::Pattern(pattern) = &layout.format { pattern.after_time() } else { "" };
        Self {
            clock: Clock::new(time_format.followed_by(after_time)),
            keys: Keys::new(&layout),
            layout,
            screen,
            places: Default::default(),
            own: Vec::new(),
        }
    }

    /// Appends the record's line to `out`, with its line break.
    #[inline]
    pub fn encode(&mut self, record: &Record<'_>, out: &mut Vec<u8>) {
        let Self { layout, clock, keys, places, own, .. } = self;
        let level = record.level();
        // Warnings and worse are coloured whole; below that, only the level's name is.
        let has_colour = self.screen.has_colour;
        let (whole, tint) = (has_colour && level >= Level::Warn, has_colour && level < Level::Warn);
        let mut line = text::Line { record, layout, clock, places, tint };
        match &layout.format {
            Format::Full | Format::Terminal => colour::paint(out, whole, level, |out| line.full(out)),
            Format::Classic => colour::paint(out, whole, level, |out| line.classic(out)),
            Format::Pattern(pattern) => colour::paint(out, whole, level, |out| pattern.write(&mut line, out)),
            Format::Pretty => pretty::write(&mut line, self.screen, out),
            Format::Logfmt => structured::logfmt(record, layout, keys, clock, out),
            Format::Json => structured::json(record, layout, keys, clock, out),
            Format::Custom(custom) => {
                if let Err(cause) = custom.0.call(|write| write(own, record)).flatten() {
                    errors::report(Error::io("a custom format failed", &cause));
                    own.clear();
                    line.full(own);
                }
                out.extend_from_slice(own.strip_suffix(b"\n").unwrap_or(own));
                own.clear();
                own.shrink_to(64 << 10);
            }
        }
        out.push(b'\n');
    }
}

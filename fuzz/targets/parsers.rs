//! The first byte picks a parser and the rest is its input. What parses is also used.
#![no_main]

use std::sync::LazyLock;

use rlog::format::Layout;
use rlog::sinks::MemorySink;
use rlog::{Config, Fields, Format, Level, Logger, Record};

static LOGGER: LazyLock<Logger> = LazyLock::new(|| Logger::new(MemorySink::new()).child("db.pool"));

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((parser, bytes)) = input.split_first() else { return };
    let text = String::from_utf8_lossy(bytes);
    let fields = Fields::new().with(&text, &text);
    let record = Record::now(Level::Info, &text).with_location(&text, 1).with_fields(&fields);
    let encode = |layout: Layout| layout.encoder().encode(&record, &mut Vec::new());
    match parser % 4 {
        0 => rlog::__private::fuzz_conf(bytes),
        1 => _ = (LOGGER.set_level(&text), LOGGER.is_enabled(Level::Info), Config::new().trace_rules(&text)),
        2 => _ = text.parse().map(|time| encode(Layout::new(Format::Json).time_format(time))),
        _ => _ = text.parse().map(|format| encode(Layout::new(format))),
    }
});

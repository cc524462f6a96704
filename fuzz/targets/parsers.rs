//! The first byte picks a parser and the rest is its input. What parses is also used.
#![no_main]

use std::sync::LazyLock;

use rlog::format::Layout;
use rlog::sinks::MemorySink;
use rlog::{Config, Fields, Format, Level, Logger, Record};

static LOGGER: LazyLock<Logger> = LazyLock::new(|| Logger::new(MemorySink::new()).child("db.pool"));

/// The first line is the globs and the second the fields. The rest is a key, which is logged nested too.
fn redact(text: &str, record: &Record<'_>) {
    let [globs, common, key] = text.splitn(3, '\n').collect::<Vec<_>>()[..] else { return };
    let Ok(config) = Config::new().redact(globs).and_then(|config| config.fields(common)) else { return };
    let (memory, inner) = (MemorySink::new(), Fields::new().with(key, 1).with("n", 2));
    let logger = Logger::builder().config(config).sink(memory.clone()).build().unwrap();
    logger.log(&record.with_fields(&inner.clone().with(key, [inner])));
    Layout::new(Format::Pretty).encoder().encode(&memory.take()[0].as_record(), &mut Vec::new());
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((parser, bytes)) = input.split_first() else { return };
    let text = String::from_utf8_lossy(bytes);
    let fields = Fields::new().with(&text, &text);
    let record = Record::now(Level::Info, &text).with_location(&text, 1).with_fields(&fields);
    let encode = |layout: Layout| layout.encoder().encode(&record, &mut Vec::new());
    match parser % 5 {
        0 => rlog::__private::fuzz_conf(bytes),
        1 => _ = (LOGGER.set_level(&text), LOGGER.is_enabled(Level::Info), Config::new().trace_rules(&text)),
        2 => _ = text.parse().map(|time| encode(Layout::new(Format::Json).time_format(time))),
        3 => redact(&text, &record),
        _ => _ = text.parse().map(|format| encode(Layout::new(format))),
    }
});

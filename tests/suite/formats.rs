//! Line formats, escaping and time.

use std::io::Write;
use std::time::{Duration, UNIX_EPOCH};

use rlog::format::{Encoder, Key, Layout};
use rlog::{Fields, Format, Level, Record};
use serde_json::{Value as Json, json};

use crate::child::case;
use crate::evidence::pattern;

fn encode(encoder: &mut Encoder, record: &Record<'_>) -> String {
    let mut bytes = Vec::new();
    encoder.encode(record, &mut bytes);
    String::from_utf8(bytes).unwrap()
}

fn line(layout: impl Into<Layout>, record: &Record<'_>) -> String {
    encode(&mut layout.into().encoder(), record)
}

fn timeless(format: Format) -> Layout {
    Layout::new(format).show_time(false)
}

fn at(nanos: u64) -> Record<'static> {
    Record::new(UNIX_EPOCH + Duration::from_nanos(nanos), Level::Info, "")
}

fn time_only(format: &str) -> Layout {
    Layout::new(pattern("{time}")).time_format(format.parse().unwrap())
}

#[test]
fn each_format_writes_its_documented_line() {
    child!(|| {
        let fields = Fields::new().with("user", "ann").with("note", "two words").with("id", 7);
        let time = UNIX_EPOCH + Duration::new(1_772_553_967, 123_456_789);
        let place = |record: Record<'static>| record.with_location("crates/app/src/main.rs", 12).with_function("app::run").with_target("app");
        let record = place(Record::new(time, Level::Warn, "signed in")).with_logger("db").with_fields(&fields);
        let (pid, thread, tail) = (std::process::id(), record.thread(), r#"signed in user=ann note="two words" id=7"#);
        let expected = [
            (Format::Full, format!("2026-03-04 05:06:07.123456 WARN  main.rs:12: [db] {tail}")),
            (Format::Terminal, format!("05:06:07.123 WARN  main.rs:12: [db] {tail}")),
            (Format::Classic, format!("2026-03-04T05:06:07+13:00 WARN     : [db] {tail}")),
            (Format::Logfmt, r#"date="2026-03-04T05:06:07+13:00" level=WARN logger=db user=ann note="two words" id=7 msg="signed in""#.into()),
            (Format::Json, r#"{"time":"2026-03-04T05:06:07.123456+13:00","level":"WARN","logger":"db","msg":"signed in","user":"ann","note":"two words","id":7}"#.into()),
            (pattern("{{{level}}} -{file}, line {line}- {logger} {target} {function} {pid}:{thread} {message} {fields}"), format!("{{WARN}} -main.rs, line 12- db app app::run {pid}:{thread} {tail}")),
            (Format::custom(|line, record| write!(line, "{}", record.level())), "WARN".into()),
            (Format::custom(|_, _| panic!("in a format")), format!("2026-03-04 05:06:07.123456 WARN  [db] {tail}")),
        ];
        for (format, expected) in expected {
            assert_eq!(line(format, &record), expected + "\n");
        }
        let trace = place(Record::new(time, Level::Trace, "entered")).with_depth(2);
        assert_eq!(line(timeless(Format::Classic).caller_info(true).thread_id(true), &trace), format!("TRACE(2) : [{pid}:{thread} src/main.rs:12 (app::run)] entered\n"));
        assert_eq!(line(timeless(Format::Full).caller_info(false), &place(Record::new(time, Level::Critical, "x"))), "CRIT  x\n");
    })
    .launch("")
    .env("TZ", "Pacific/Auckland")
    .run();
}

#[test]
fn text_stays_text() {
    let fields = Fields::new().with("k\x1b y=", "v\n\x07");
    let record = Record::now(Level::Info, "one\ntwo\tx\x1b[31m\r\x7f\u{85}°\n")
        .with_logger("a\nb")
        .with_fields(&fields);
    assert_eq!(
        line(timeless(Format::Full), &record),
        "INFO  [a\\nb] one\n\ttwo\tx\\x1b[31m\\r\\x7f\\x85° k\\x1b_y_=\"v\\n\\u0007\"\n"
    );
    assert_eq!(
        line(timeless(Format::Full).escape(false), &Record::now(Level::Info, "\x1b[1ma\nb\n")),
        "INFO  \x1b[1ma\nb\n"
    );
    for (length, at) in (1..70).flat_map(|length| (0..length).map(move |at| (length, at))) {
        let text: String = (0..length).map(|index| if index == at { '\x1b' } else { 'a' }).collect();
        assert!(!line(Format::Full, &Record::now(Level::Info, &text)).contains('\x1b'));
    }
}

#[test]
fn json_keeps_types_and_its_keys_distinct() {
    let fields = Fields::new()
        .with("msg", 1)
        .with("fields.msg", 2)
        .with("n", 1)
        .with("n", f64::NAN)
        .with("ok", true)
        .with("time", 0.1f32);
    assert_eq!(
        line(
            timeless(Format::Json).rename(Key::Level, "sev"),
            &Record::now(Level::Info, "m").with_fields(&fields)
        ),
        "{\"sev\":\"INFO\",\"msg\":\"m\",\"fields.msg\":1,\"fields.fields.msg\":2,\"n\":\"NaN\",\"ok\":true,\"time\":0.1}\n"
    );
}

#[test]
fn any_message_and_fields_come_back_through_other_peoples_parsers() {
    let mut random = fastrand::Rng::with_seed(4);
    let mut text = || -> String {
        let character = |random: &mut fastrand::Rng| match random.u8(0..4) {
            0 => random.choice("\"\\ =\n\r\t{}',".chars().collect::<Vec<_>>()).unwrap(),
            1 => random.char('\0'..'\u{b0}'),
            2 => random.char(..),
            _ => random.alphanumeric(),
        };
        (0..random.usize(0..40)).map(|_| character(&mut random)).collect()
    };
    for round in 0..3000i64 {
        let (message, key, value, logger) = (text(), text() + "k", text(), text() + "l");
        let fields = Fields::new().with("s", &value).with("n", -round).with("f", round as f64 / 8.0);
        let record = Record::now(Level::Info, &message).with_logger(&logger);

        let written = line(timeless(Format::Json), &record.with_fields(&fields.clone().with(&key, u64::MAX)));
        let expected = json!({"level": "INFO", "logger": logger, "msg": message, "s": value, "n": -round, "f": round as f64 / 8.0, key: u64::MAX});
        assert_eq!((serde_json::from_str::<Json>(&written).unwrap(), written.lines().count()), (expected, 1));

        let written = line(timeless(Format::Logfmt), &record.with_fields(&fields));
        let pairs: Vec<_> = tpt_logfmt_parse::LogfmtParser::new(written.strip_suffix('\n').unwrap())
            .map(Result::unwrap)
            .collect();
        let numbers = [(-round).to_string(), format!("{:?}", round as f64 / 8.0)];
        let expected = [
            ("level", "INFO"),
            ("logger", &logger),
            ("s", &value),
            ("n", &numbers[0]),
            ("f", &numbers[1]),
            ("msg", &message),
        ];
        assert_eq!(pairs.iter().map(|(key, value)| (&**key, &**value)).collect::<Vec<_>>(), expected);
        assert_eq!(written.matches(char::is_control).count(), 1);
    }
}

#[test]
fn go_layouts_give_what_go_gives() {
    const ROWS: &str = include_str!("../data/time-layouts.tsv");
    let rows = || {
        ROWS.lines().skip(1).map(|row| <[&str; 4]>::try_from(row.split('\t').collect::<Vec<_>>()).unwrap())
    };
    let program = child!(|| {
        for [_, nanos, layout, expected] in rows().filter(|[zone, ..]| *zone == case()) {
            // There a `SystemTime` has steps of 100 ns.
            if cfg!(windows) && nanos.parse::<i64>().unwrap() % 100 != 0 {
                continue;
            }
            assert_eq!(
                line(time_only(layout), &at(nanos.parse().unwrap())),
                format!("{expected}\n"),
                "{layout}"
            );
        }
    });
    for zone in rows().map(|[zone, ..]| zone).collect::<std::collections::BTreeSet<_>>() {
        program.launch(zone).env("TZ", zone).run();
    }
}

#[test]
fn cached_times_equal_fresh_ones_at_midnight_clock_changes_and_steps_back() {
    let program = child!(|| {
        assert_eq!(line(time_only("%S%.3f %%"), &at(61_250_000_000)), "01.250 %\n");
        // New York's two changes in 2025, midnight in Kolkata, and Lord Howe's half-hour change.
        let edges = [1_741_503_600, 1_762_063_200, 1_751_653_800, 1_759_591_800];
        let mut random = fastrand::Rng::with_seed(5);
        for layout in ["RFC3339Nano", "2006-01-02 15:04:05.000 MST", "%F %T %z", "%T%.6f"].map(time_only) {
            let mut cached = layout.encoder();
            for edge in edges.into_iter().flat_map(|edge| [edge; 200]) {
                let record = at(edge * 1_000_000_000 + random.u64(0..4) * 500_000_000
                    - 1_000_000_000
                    - random.u64(0..2));
                assert_eq!(encode(&mut cached, &record), line(layout.clone(), &record));
            }
        }
    });
    for zone in ["America/New_York", "Asia/Kolkata", "Australia/Lord_Howe"] {
        program.launch("").env("TZ", zone).run();
    }
}

#[test]
fn crlf_is_a_line_break_and_no_character_reorders_or_ends_a_line() {
    let line = |format: &str, text: &str| {
        let (fields, mut line) = (rlog::Fields::new().with(text, text), Vec::new());
        let record =
            Record::now(Level::Info, text).with_logger(text).with_target(text).with_location(text, 1);
        let layout = Layout::new(format.parse().unwrap()).caller_info(true);
        layout.encoder().encode(&record.with_fields(&fields), &mut line);
        String::from_utf8(line).unwrap()
    };
    assert_eq!(line("{message}|{logger}", "a\r\nb\rc\r\n"), "a\n\tb\\rc|a\\nb\\rc\\n\n");
    for character in ('\u{2028}'..='\u{202e}').chain('\u{2066}'..='\u{2069}') {
        let (text, escaped) = (format!("é—{character}"), format!("é—\\u{:04x}", u32::from(character)));
        for format in ["full", "terminal", "classic", "logfmt", "json", "{target} {message} {fields}"] {
            let line = line(format, &text);
            assert!(!line.contains(character) && line.matches(&escaped).count() >= 4, "{line}");
        }
        assert_eq!(serde_json::from_str::<serde_json::Value>(&line("json", &text)).unwrap()["msg"], text);
    }
}

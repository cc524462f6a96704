//! The format `pretty`, and widths in patterns.

use rlog::format::Layout;
use rlog::{Fields, Format, Level, Record};

use crate::evidence::*;
#[cfg(unix)]
use crate::terminal;

fn line(layout: impl Into<Layout>, record: Record<'_>) -> String {
    let mut bytes = Vec::new();
    layout.into().show_time(false).encoder().encode(&record, &mut bytes);
    String::from_utf8(bytes).unwrap().strip_suffix('\n').unwrap().to_owned()
}

#[test]
fn pretty_has_each_part_that_the_record_has() {
    let (bare, fields) = (Record::now(Level::Info, "hi"), Fields::new().with("user", "ann lee"));
    let whole = bare
        .with_target("shop::db")
        .with_logger("pool")
        .with_spans("get:load")
        .with_location("src/db.rs", 7)
        .with_fields(&fields);
    assert_eq!(line(Format::Pretty, bare), "INFO  hi");
    assert_eq!(line(Format::Pretty, whole), r#"INFO  shop::db [pool] get:load: hi user="ann lee""#);
    assert_eq!(
        line(Format::Pretty, bare.with_target("a").with_message("").with_fields(&fields)),
        r#"INFO  a: user="ann lee""#
    );
    assert!(
        line(Layout::new(Format::Pretty).caller_info(true), whole)
            .starts_with("INFO  shop::db db.rs:7 [pool]")
    );
    let hostile = "x\x1b[2J\nINFO";
    let fields = Fields::new().with(hostile, hostile);
    let text = line(
        Format::Pretty,
        bare.with_message(hostile)
            .with_target(hostile)
            .with_logger(hostile)
            .with_spans(hostile)
            .with_fields(&fields),
    );
    assert!(!text.contains('\x1b') && !text.contains("\nINFO"), "{text:?}");
}

#[cfg(unix)]
#[test]
fn on_a_terminal_it_is_coloured_and_causes_have_their_own_lines() {
    let program = child!(|| {
        rlog::Preset::Console.enable();
        let error = anyhow::anyhow!("reset\nby peer").context("no answer").context("no order");
        rlog::error!(error:err, id = 7; "failed");
    });
    let launch = || program.launch("").env("RLOG_FORMATTER", "pretty").env("RLOG_TIME_FORMAT", "%%now");
    let coloured = terminal::written(|terminal| drop(launch().stdout(terminal).run()));
    let expected = "{now} \x1b[1;31mERROR\x1b[0m {suite::pretty}{:} failed {error=}\"no order\" {id=}7\r\n_{caused by:} no answer\r\n_{caused by:} reset\r\n\tby peer\r\n"
        .replace('_', &" ".repeat("%now ERROR ".len()));
    assert_eq!(coloured, expected.replace("now", "%now").replace('{', "\x1b[2m").replace('}', "\x1b[0m"));
    let plain = terminal::written(|terminal| drop(launch().env("NO_COLOR", "1").stdout(terminal).run()));
    assert!(!plain.contains('\x1b') && plain.lines().count() == 4);
    let piped = launch().run().stdout;
    assert!(
        piped.ends_with("error.sources=[\"no answer\",\"reset\\nby peer\"] id=7\n")
            && piped.lines().count() == 1
    );
    assert!(program.read("app.log").ends_with(&piped));
}

#[test]
fn widths_pad_as_format_does() {
    let record = Record::now(Level::Warn, "héé").with_target("shop::db");
    let expected = format!("[{:5}|{:>6}|{:^6}|{:<2}|{:3}]", "WARN", "WARN", "héé", "shop::db", "");
    assert_eq!(line(pattern("[{level:5}|{level:>6}|{message:^6}|{target:<2}|{logger:3}]"), record), expected);
    assert_eq!(line(pattern("{time:30} {{level:5}} {fields:2}|"), record), "{level:5}   |");
    for bad in ["{level:}", "{level:256}", "{level:-1}", "{level:5.2}", "{levle:5}", "{level:5"] {
        assert!(bad.parse::<Format>().is_err(), "{bad}");
    }
}

#[test]
fn the_start_line_has_no_place() {
    let program = child!(rlog::enable_default_for_service);
    program.run();
    assert!(program.read("app.log")[27..].starts_with("AUDIT Start "));
}

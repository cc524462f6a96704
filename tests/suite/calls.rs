//! The macros, and calls made at awkward moments.

use std::cell::Cell;
use std::fmt::{self, Display};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Mutex};
use std::{io, panic, thread};

use rlog::sinks::{BufferedSink, FnSink, LogSink, MemorySink, MultiSink, NopSink};
use rlog::{Level, Logger, Record, Value, audit, critical, debug, error, info, trace, warn};

use crate::child::case;
use crate::evidence::*;

struct Shown<F>(F);

impl<F: Fn(&mut fmt::Formatter<'_>) -> fmt::Result> Display for Shown<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0(f)
    }
}

fn shown(show: impl Fn(&mut fmt::Formatter<'_>) -> fmt::Result) -> impl Display {
    Shown(show)
}

#[test]
fn the_macros_take_the_grammar_of_log() {
    let (log, memory) = memory_logger();
    let (user, key, target, r#type) = ("ann", String::from("made"), String::from("late"), 1);
    let failure = io::Error::other("no");
    trace!(logger: log, "a");
    trace!(logger: &log, depth: 2 + 1, "b",);
    debug!(logger: log, target: "pool", "c");
    info!(logger: log.child("db"), target: &target, user, r#type; "d");
    audit!(logger: log, id = 7, "two words" = 1.5, (key) = true, none = None::<u8>; "e {}", 1);
    warn!(logger: log, user:?, peer:% = 'x', plan:debug = [1], failure:err, target:display = "t", depth = 4; "f");
    error!(logger: log, concat!("g", "{}"), 1 + 1);
    critical!(logger: log, "{0}{0} {name:>3}", 'h', name = 5);
    rlog::log!(logger: log, target: "t", Level::Info, n = -1; "i");
    assert_eq!(
        text_of(&memory, "{level} {target} {message} {fields}"),
        "TRACE suite::calls a\nTRACE suite::calls b\nDEBUG pool c\nINFO late d user=ann type=1\n\
         AUDIT suite::calls e 1 id=7 two_words=1.5 made=true none=null\n\
         WARN suite::calls f user=\"\\\"ann\\\"\" peer=x plan=[1] failure=no target=t depth=4\n\
         ERROR suite::calls g2\nCRITICAL suite::calls hh   5\nINFO t i n=-1\n"
    );
    let kept = memory.take();
    assert_eq!([0, 1, 2].map(|index| kept[index].as_record().depth()), [Some(1), Some(3), None]);
    assert_eq!(kept[0].as_record().function(), Some("suite::calls::the_macros_take_the_grammar_of_log"));
    assert_eq!(
        (kept[0].as_record().file(), kept[4].as_record().field("id")),
        (Some(file!()), Some(Value::I64(7)))
    );
}

#[test]
fn messages_equal_those_of_format_byte_for_byte() {
    let (log, memory) = memory_logger();
    macro_rules! same {
        ($($message:tt)+) => {
            info!(logger: log, $($message)+);
            assert_eq!(memory.take()[0].as_record().message(), format!($($message)+));
        };
    }
    let mut random = fastrand::Rng::with_seed(1);
    let powers = (0..20).flat_map(|power| [10u64.pow(power) - 1, 10u64.pow(power)]);
    for bits in
        powers.chain([1 << 63, u64::MAX]).chain((0..20_000).map(|_| random.u64(..) >> random.u32(0..64)))
    {
        let (signed, text) = (bits as i64, format!("é{bits:x}"));
        let (negated, borrowed) = (signed.wrapping_neg(), text.as_str());
        same!("{bits} {signed} {negated} {} {} {} {}", bits as u8, bits as i8, bits as i32, &(bits as usize));
        same!("{text}{borrowed}{}{}{}", &text, &borrowed, &text[2..]);
        let (any, short) = (
            f64::from_bits(bits.rotate_right(12)),
            (bits % 10u64.pow(15)) as f64 / 10f64.powi((bits % 19) as i32),
        );
        same!("{any} {short} {} {} {}", -short, bits as f64, short as f32);
    }
    let (out, value0) = (1, 2);
    same!("{{}} {{{out}}} }}{{ \"\\{value0}\n\t\u{7b}\u{7b}");
    same!(
        "{{}} {{{out}}} }}{{ \"\\{value0}\n\t a\
           {}b",
        1 == out
    );
    same!(r"raw \{out}");
    same!("{} {} {} {} {}", f64::NAN, f64::NEG_INFINITY, -0.0, 1e21, 1e-7);
    same!("");
}

#[test]
#[cfg_attr(windows, ignore = "under Wine there is no cargo to call")]
fn mistakes_in_a_call_get_clear_compile_errors() {
    let programs = if cfg!(feature = "serde") { "tests/ui/serde/*.rs" } else { "tests/ui/*.rs" };
    trybuild::TestCases::new().compile_fail(programs);
}

#[test]
fn a_value_is_formatted_once_and_a_filtered_one_is_not_even_evaluated() {
    let sinks = [MemorySink::new(), MemorySink::new()];
    let log = Logger::new(MultiSink::new().with(sinks[0].clone()).with(BufferedSink::new(sinks[1].clone())));
    let formatted = Cell::new(0);
    let counted = shown(|f| write!(f, "{}", formatted.replace(formatted.get() + 1)));
    info!(logger: log, field:% = counted; "{counted}");
    log.flush().unwrap();
    assert_eq!((formatted.get(), sinks.map(|sink| sink.take().len())), (2, [1, 1]));

    log.set_level("INFO").unwrap();
    let never = || -> u8 { panic!("evaluated") };
    for log in [log, Logger::new(NopSink)] {
        debug!(logger: log, field = never(); "{}", never());
    }
}

#[test]
fn a_sink_whose_levels_change_is_asked_each_time() {
    struct Moody(AtomicBool, MemorySink);
    impl LogSink for Moody {
        fn log(&self, record: &Record<'_>) -> io::Result<()> {
            self.1.log(record)
        }
        fn is_enabled(&self, _: Level) -> bool {
            self.0.load(SeqCst)
        }
    }
    let sink = Arc::new(Moody(AtomicBool::new(false), MemorySink::new()));
    let log = Logger::new(sink.clone());
    for on in [false, true, false, true] {
        sink.0.store(on, SeqCst);
        info!(logger: log, "{}", if on { "on" } else { panic!("evaluated") });
    }
    assert_eq!(sink.1.messages(), ["on", "on"]);
}

#[test]
fn a_display_impl_may_log() {
    let (log, memory) = memory_logger();
    let chatty = shown(|f| {
        info!(logger: log, k = 2; "inner");
        f.write_str("value")
    });
    info!(logger: log, k = 1; "outer {chatty} end");
    assert_eq!(text_of(&memory, "{message} {fields}"), "inner k=2\nouter value end k=1\n");
}

#[test]
fn a_sink_may_log_and_flush_and_no_loop_starts() {
    child!(|| {
        static SEEN: LazyLock<Mutex<String>> = LazyLock::new(Mutex::default);
        for queued in [false, true] {
            let sink = FnSink::new(|record| {
                let mut seen = SEEN.lock().unwrap();
                *seen += &format!("{}\n", record.message());
                info!("echo of {}", record.message().replace("<0", "<1"));
                Ok(rlog::flush()?)
            });
            rlog::set_default(if queued {
                Logger::new(BufferedSink::builder().capacity_bytes(1024).build(sink))
            } else {
                Logger::new(sink)
            });
            log_numbered(&rlog::default_logger(), 0, 0..500);
            rlog::close().unwrap();
            assert_complete(&std::mem::take(&mut *SEEN.lock().unwrap()), 2, 500);
            assert_eq!(rlog::stats().dropped, 500, "each echo of an echo is counted");
        }
    })
    .run();
}

#[test]
fn a_thread_locals_destructor_may_log() {
    struct Farewell(Logger);
    impl Drop for Farewell {
        fn drop(&mut self) {
            info!(logger: self.0, "farewell");
        }
    }
    thread_local!(static LOCAL: Cell<Option<Farewell>> = const { Cell::new(None) });
    let memory = MemorySink::new();
    let log = Logger::new(BufferedSink::new(memory.clone()));
    let farewell = Farewell(log.clone());
    let other = log.clone();
    let thread = thread::spawn(move || {
        // Set before the first call, so it is destroyed after rlog's own thread-locals.
        LOCAL.set(Some(farewell));
        info!(logger: other, "hello");
    });
    thread.join().unwrap();
    log.flush().unwrap();
    assert_eq!(memory.messages(), ["hello", "farewell"]);
}

#[test]
fn records_after_a_failed_or_panicking_value_are_clean() {
    let (log, memory) = memory_logger();
    let failing = shown(|f| f.write_str("half").and(Err(fmt::Error)));
    let panicking = shown(|f| f.write_str("half").map(|()| panic!("in Display")));
    info!(logger: log, k:% = failing; "a {failing}");
    assert!(
        panic::catch_unwind(panic::AssertUnwindSafe(|| info!(logger: log, k:% = panicking; "b"))).is_err()
    );
    info!(logger: log, "c");
    assert_eq!(
        text_of(&memory, "{message} {fields}"),
        "a half[formatting failed] k=\"half[formatting failed]\"\nc\n"
    );
}

#[test]
fn a_panicking_sink_costs_one_record_and_the_writer_lives_on() {
    let memory = MemorySink::new();
    let inner = memory.clone();
    let log = Logger::new(BufferedSink::new(FnSink::new(move |record| {
        assert_ne!(record.message(), "<0:1>");
        inner.log(record)
    })));
    log_numbered(&log, 0, 0..3);
    assert!(log.close().unwrap_err().to_string().contains("a sink panicked"));
    let text = text_of(&memory, "{message} {fields}");
    assert_eq!((&numbers(&text)[&0][..], announced(&text), log.stats().dropped), (&[0, 2][..], 1, 1));
}

#[test]
fn text_past_the_limit_is_cut_at_a_character_with_a_marker() {
    let (log, memory) = memory_logger();
    let endless = shown(|f| {
        loop {
            f.write_str(&"€".repeat(10_000))?;
        }
    });
    info!(logger: log, k:% = endless; "{endless} end");
    let kept = memory.take();
    for text in [kept[0].as_record().message(), &kept[0].as_record().field("k").unwrap().to_string()] {
        assert!(text.ends_with("€ [truncated]") && text.len().abs_diff(16 << 20) < 32);
    }
}

#[cfg(unix)]
#[test]
fn memory_returns_after_huge_records_and_many_threads() {
    child!(|| {
        let resident = || {
            crate::child::read("/proc/self/statm").split(' ').nth(1).unwrap().parse::<usize>().unwrap() * 4096
        };
        rlog::set_default(Logger::new(BufferedSink::new(rlog::sinks::FileSink::open("/dev/null").unwrap())));
        let huge = "x".repeat(8 << 20);
        let before = resident();
        let barrier = std::sync::Barrier::new(33);
        thread::scope(|scope| {
            for _ in 0..32 {
                scope.spawn(|| {
                    info!("{huge}");
                    barrier.wait();
                    barrier.wait();
                });
            }
            barrier.wait();
            rlog::flush().unwrap();
            let grown = resident().saturating_sub(before);
            barrier.wait();
            assert!(grown < 24 << 20, "{grown} bytes stay while the threads live");
        });
        let before = resident();
        (0..10_000).for_each(|n| thread::spawn(move || info!("line {n}")).join().unwrap());
        assert!(resident().saturating_sub(before) < 8 << 20);
    })
    .run();
}

#[test]
fn the_exiting_macros_log_close_and_set_the_status() {
    let program = child!(|| {
        rlog::enable_default_for_log_server();
        match case().as_str() {
            "fatal" => rlog::fatal!(k = 1; "no {}", "database"),
            "backtrace" => rlog::fatal_backtrace!("corrupt"),
            status => rlog::exit!(status.parse().unwrap(), "leaving"),
        }
    });
    let cases = [
        ("fatal", 1, "ERROR no database k=1\n"),
        ("backtrace", 1, "CRITICAL corrupt\n\t   0: "),
        ("3", 3, "ERROR leaving\n"),
        ("0", 0, "INFO leaving\n"),
    ];
    for (case, status, line) in cases {
        let ended = program.launch(case).env("RLOG_FORMATTER", "{level} {message} {fields}").start().wait();
        assert_eq!(ended.status.code(), Some(status));
        assert!(program.read("app.log").contains(line), "{case}");
    }
}

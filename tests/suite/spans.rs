//! `tracing`'s spans, and the events that must not be lost.

use std::sync::{Arc, Mutex};
use std::{fmt, fs, io};

use rlog::sinks::MemorySink;
use rlog::{Config, Logger};
use tracing::{Level, debug_span, info_span, trace_span, warn_span};
use tracing_subscriber::prelude::*;
use tracing_subscriber::{EnvFilter, registry};

use crate::child::{case, read, wait_until};
use crate::evidence::*;

fn memory_default() -> MemorySink {
    let memory = MemorySink::new();
    rlog::set_default(Logger::builder().config(Config::from_env()).sink(memory.clone()).build().unwrap());
    memory
}

/// The lines of a `fmt` layer.
#[derive(Clone, Default)]
struct Printed(Arc<Mutex<Vec<u8>>>);

impl io::Write for Printed {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Printed {
    fn layer<S>(&self) -> impl tracing_subscriber::Layer<S> + use<S>
    where
        S: tracing::Subscriber + for<'span> registry::LookupSpan<'span>,
    {
        let this = self.clone();
        tracing_subscriber::fmt::layer()
            .with_ansi(false)
            .without_time()
            .with_level(false)
            .with_target(false)
            .with_writer(move || this.clone())
    }

    fn text(&self) -> String {
        String::from_utf8(self.0.lock().unwrap().clone()).unwrap()
    }
}

#[test]
fn the_bridge_installs_before_or_after_a_preset_and_spans_reach_every_macro() {
    let program = child!(|| {
        if case() == "before" {
            rlog::install_tracing_bridge().unwrap();
        }
        rlog::enable_default_for_log_server();
        rlog::install_tracing_bridge().unwrap();
        let request = info_span!("request", id = 7);
        request.in_scope(|| {
            let _query = info_span!("query", rows = 1).entered();
            rlog::info!("a");
            log::info!(rows = 2; "b");
            tracing::info!("c");
            tracing::info!(parent: &request, "d");
            tracing::info!(parent: None, "e");
        });
        rlog::info!("f");
    });
    for order in ["before", "after"] {
        let program = program.fresh();
        program.launch(order).env("RLOG_FORMATTER", "{spans}|{message} {fields}").run();
        let expected = "request:query|a id=7 rows=1\nrequest:query|b id=7 rows=2 query.rows=1\nrequest:query|c id=7 rows=1\nrequest|d id=7\n|e\n|f\n";
        assert_eq!(program.read("app.log").split_once('\n').unwrap().1, expected);
    }
    for (format, pair) in [("json", r#""spans":"request:query""#), ("logfmt", " spans=request:query ")] {
        for caller_info in ["yes", "no"] {
            let program = program.fresh();
            program.launch("").env("RLOG_FORMATTER", format).env("RLOG_CALLER_INFO", caller_info).run();
            assert_eq!(program.read("app.log").contains(pair), caller_info == "yes");
        }
    }
}

#[test]
fn a_hidden_spans_fields_are_never_formatted_even_if_another_layer_wants_it() {
    struct Secret;
    impl fmt::Debug for Secret {
        fn fmt(&self, _: &mut fmt::Formatter<'_>) -> fmt::Result {
            panic!("formatted")
        }
    }
    child!(|| {
        let memory = memory_default();
        registry().with(rlog::tracing_layer()).with(tracing_subscriber::layer::Identity::new()).init();
        let _outer = info_span!("outer", id = 1).entered();
        let login = trace_span!("login", password = ?Secret).entered();
        login.record("password", tracing::field::debug(Secret));
        tracing::warn!("refused");
        rlog::set_level("WARN").unwrap();
        tracing::warn!("later");
        assert_eq!(text_of(&memory, "{spans}|{message} {fields}"), "outer|refused id=1\n|later\n");
    })
    .run();
}

#[test]
fn a_shown_span_logs_its_time_if_asked() {
    child!(|| {
        let memory = memory_default();
        rlog::install_tracing_bridge().unwrap();
        drop(info_span!("untimed"));
        fs::write("app.conf", "RLOG_SPAN_TIMES = yes").unwrap();
        rlog::update_env();
        drop(debug_span!("hidden"));
        warn_span!("work", id = 1).in_scope(|| std::thread::sleep(std::time::Duration::from_millis(20)));
        let text = text_of(&memory, "{level} {message} {fields}");
        let elapsed = text.strip_prefix("WARN work closed id=1 elapsed_ms=").unwrap();
        assert!(elapsed.trim().parse::<f64>().unwrap() >= 20.0);
    })
    .with_conf()
    .run();
}

#[test]
fn no_event_is_lost_after_a_question() {
    child!(|| {
        let memory = memory_default();
        registry().with(rlog::tracing_layer()).with(Printed::default().layer()).init();
        for n in 0..5 {
            let _ = tracing::enabled!(Level::DEBUG);
            tracing::info!("{n}");
            let _ = log::log_enabled!(log::Level::Debug);
            tracing::info!(nested = tracing::enabled!(Level::TRACE), "{n}");
        }
        assert_eq!(memory.messages().concat(), "0011223344");
    })
    .run();
}

#[test]
fn a_change_on_another_thread_silences_no_scoped_subscriber() {
    child!(|| {
        let (memory, other) = (memory_default(), Printed::default());
        let _scoped =
            tracing::subscriber::set_default(registry().with(rlog::tracing_layer()).with(other.layer()));
        let both = || (tracing::info!("info"), tracing::debug!("debug"));
        both();
        fs::write("app.conf", "RLOG_LOG_LEVEL = DEBUG").unwrap();
        wait_until("the change", rlog::is_debug_enabled);
        std::thread::spawn(rlog::update_env).join().unwrap();
        both();
        assert_eq!(
            (memory.messages().join(" "), other.text()),
            ("info info debug".into(), "info\ndebug\n".repeat(2))
        );
    })
    .with_conf()
    .launch("")
    .env("RLOG_CONF_CHECK_INTERVAL", "0.01")
    .run();
}

/// Random events in random spans. Each field has a key of its own, so none replaces another.
fn play(random: &mut fastrand::Rng, depth: u32) {
    for _ in 0..random.usize(..4) {
        let n = random.u32(..);
        macro_rules! one_of {
            ($($target:literal $level:ident),+) => {{
                let plays: &[&dyn Fn(&mut fastrand::Rng)] = &[$(
                    &|_| tracing::event!(target: $target, Level::$level, n, "event"),
                    &|random| {
                        use tracing::field::Empty;
                        let span = tracing::span!(target: $target, Level::$level, "span", d0 = Empty, d1 = Empty, d2 = Empty, d3 = Empty);
                        span.record(format!("d{depth}").as_str(), n);
                        if depth < 3 {
                            span.in_scope(|| play(random, depth + 1));
                        }
                    },
                )+];
                plays[random.usize(..plays.len())](random)
            }};
        }
        one_of!("app" TRACE, "app" INFO, "app" ERROR, "app::db" DEBUG, "app::db" WARN, "app_x" INFO, "dep" DEBUG, "dep" WARN);
    }
}

#[test]
fn events_and_span_fields_are_those_of_the_fmt_layer_with_env_filter() {
    child!(|| {
        let (mut random, mut lines) = (fastrand::Rng::with_seed(13), 0);
        for _ in 0..1000 {
            let level = |random: &mut fastrand::Rng| {
                random.choice(["off", "error", "warn", "info", "debug", "trace"]).unwrap()
            };
            let mut value = level(&mut random).to_owned();
            for name in ["app", "app::db", "dep"] {
                if random.bool() {
                    value += &format!(",{name}={}", level(&mut random));
                }
            }
            unsafe { std::env::set_var("RUST_LOG", &value) };
            let (ours, theirs, seed) = (memory_default(), Printed::default(), random.u64(..));
            let run = || play(&mut fastrand::Rng::with_seed(seed), 0);
            tracing::subscriber::with_default(registry().with(rlog::tracing_layer()), run);
            tracing::subscriber::with_default(
                registry().with(EnvFilter::new(&value)).with(theirs.layer()),
                run,
            );
            let pairs = |text: String| -> Vec<String> {
                let words = |line: &str| {
                    line.split([' ', '{', '}'])
                        .filter(|word| word.contains('='))
                        .collect::<Vec<_>>()
                        .join(" ")
                };
                text.lines().map(words).collect()
            };
            assert_eq!(pairs(text_of(&ours, "{fields}")), pairs(theirs.text()), "{value}");
            lines += ours.messages().len();
        }
        assert!(lines > 300);
    })
    .run();
}

#[test]
fn a_span_keeps_its_own_request_and_nothing_stale() {
    child!(|| {
        let memory = memory_default();
        registry().with(rlog::tracing_layer()).with(tracing_subscriber::layer::Identity::new()).init();
        let hidden = info_span!("request", id = 1).in_scope(|| debug_span!("hidden"));
        info_span!("request", id = 2)
            .in_scope(|| hidden.in_scope(|| info_span!("query").in_scope(|| tracing::info!("a"))));

        let closed_by_its_exit = info_span!("raw", id = 3);
        let (id, dispatch) =
            (closed_by_its_exit.id().unwrap(), tracing::dispatcher::get_default(Clone::clone));
        dispatch.enter(&id);
        drop(closed_by_its_exit);
        dispatch.exit(&id);
        tracing::info!("b");

        let session = info_span!("session", id = 4, user = "ann").entered();
        rlog::set_level("WARN").unwrap();
        session.record("user", "bob");
        rlog::set_level("INFO").unwrap();
        tracing::info!("c");
        assert_eq!(
            text_of(&memory, "{spans}|{message} {fields}"),
            "request:query|a id=1\n|b\nsession|c id=4\n"
        );
    })
    .run();
}

#[test]
fn a_spans_field_that_a_later_one_hides_is_kept_under_the_spans_name() {
    child!(|| {
        let (log, memory) = memory_logger();
        rlog::set_default(log);
        rlog::install_tracing_bridge().and(rlog::install_log_bridge()).unwrap();
        let _request = tracing::info_span!("request", id = 7, user = "ann").entered();
        let _order = tracing::info_span!("order", id = 99, user = "ann").entered();
        tracing::info!("");
        log::info!("");
        rlog::info!(id = 1; "");
        let lines = [
            "id=99 user=ann request.id=7",
            "id=99 user=ann request.id=7",
            "user=ann id=1 order.id=99 request.id=7",
        ];
        assert_eq!(Vec::from_iter(text_of(&memory, "{fields}").lines()), lines);
    })
    .run();
}

#[test]
fn a_span_that_is_left_on_another_thread_is_on_no_later_record_and_is_freed() {
    child!(|| {
        let (log, memory) = memory_logger();
        rlog::set_default(log);
        rlog::install_tracing_bridge().unwrap();
        let resident =
            || read("/proc/self/statm").split(' ').nth(1).map_or(0, |pages| pages.parse::<u64>().unwrap());
        let (body, before) = ("x".repeat(100_000), resident());
        for round in 0..1000 {
            // As a task that holds the guard across an `.await` does.
            let span = tracing::info_span!("request", body);
            span.with_subscriber(|(id, subscriber)| subscriber.enter(id));
            let _open = (round % 2 == 0).then(|| span.clone());
            let leave = move || span.with_subscriber(|(id, subscriber)| subscriber.exit(id));
            std::thread::spawn(leave).join().unwrap();
            rlog::info!("unrelated");
            tracing::info!("unrelated");
            assert!(memory.take().iter().all(|record| record.as_record().fields().is_empty()));
        }
        assert!(resident() < before + 5000, "the spans hold 25,000 pages");
    })
    .run();
}

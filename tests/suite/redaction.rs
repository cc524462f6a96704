//! `RLOG_REDACT` and `RLOG_FIELDS`.

use std::fs;
use std::io::{BufRead, BufReader};

use rlog::sinks::MemorySink;
use rlog::{Config, Context, Fields, Level, Logger, Record, Stream, default_logger, info};

use crate::child::{case, kill_self, read, wait_until};
use crate::evidence::*;

fn redacting(globs: &str) -> (Logger, MemorySink) {
    let memory = MemorySink::new();
    let config = Config::new().redact(globs).unwrap();
    (Logger::builder().config(config).sink(memory.clone()).build().unwrap(), memory)
}

#[test]
fn keys_match_in_any_case_at_any_depth_and_messages_are_left_alone() {
    let (log, memory) = redacting("password, *TOKEN, cl?, pin[0-9], geheimnis_ä, a.b");
    let secret = [
        "password",
        "PassWord",
        "token",
        "api_Token",
        "clé",
        "pin7",
        "GEHEIMNIS_Ä",
        "user.password",
        "password.old",
        "a.b",
        "a.b.sources",
        "x.a.b.y.z",
    ];
    let open = ["passwords", "tokens", "pin", "drowssap", "user_password", "a", ""];
    for key in secret.into_iter().chain(open) {
        let inner = Fields::new().with("n", 1).with(key, [1, 2]).with("m", 2);
        log.log(
            &Record::now(Level::Info, "password=x")
                .with_fields(&inner.clone().with("deep", [Fields::new().with("map", inner)])),
        );
        let text = text_of(&memory, "{message} {fields}");
        let value = if secret.contains(&key) { "\"[redacted]\"" } else { "[1,2]" };
        assert!(
            text.starts_with("password=x n=1 ")
                && text.ends_with(&format!("deep=[{{\"map\":{{\"n\":1,\"{key}\":{value},\"m\":2}}}}]\n")),
            "{text}"
        );
        assert_eq!(text.contains("=[redacted] m=2"), secret.contains(&key), "{text}");
        memory.take();
    }
    assert!(Config::new().redact("pin[").is_err() && Config::new().redact("password token").is_err());
}

#[test]
fn a_glob_with_dots_covers_nested_keys_and_no_source_lifts_anothers_globs() {
    child!(|| {
        fs::write("app.conf", "RLOG_REDACT = [a, \"b\"]\nRLOG_REDACT = c[\n!RLOG_REDACT = user.pin\n")
            .unwrap();
        let memory = MemorySink::new();
        let log = Logger::builder()
            .config(Config::from_env().redact("e").unwrap())
            .sink(memory.clone())
            .build()
            .unwrap();
        log.update_env();
        let user = || [Fields::new().with("pin", 1).with("id", 2)];
        info!(logger: log, a = 1, b = 1, c = 1, d = 1, e = 1, pin = 2, user = user(), other = user(); "");
        let expected = r#"a=* b=* c=* d=* e=* pin=2 user=[{"pin":"*","id":2}] other=[{"pin":1,"id":2}]"#;
        assert_eq!(text_of(&memory, "{fields}").trim(), expected.replace('*', "[redacted]"));
    })
    .with_conf()
    .launch("")
    .env("RLOG_REDACT", "d")
    .run();
}

#[test]
fn a_wildcard_spans_dots_and_maps_alike_whatever_other_globs_there_are() {
    let map = |key, inner| Fields::new().with(key, inner);
    let secret = |key| Fields::new().with(key, "hunter2");
    for (glob, fields) in [
        ("api?key", secret("api.key.sources")),
        ("api*key", secret("my.API.key.old")),
        ("db.*.password", secret("db.eu.main.password.sources")),
        ("db.*password", map("db", map("main", secret("password")))),
        ("db*password", map("db", map("main", secret("password")))),
        ("db*.pin", map("all", map("db.a", secret("pin")))),
    ] {
        for globs in [glob.to_owned(), format!("{glob},x.y.z")] {
            let (log, memory) = redacting(&globs);
            log.log(&Record::now(Level::Info, "").with_fields(&fields.clone().with("dbx.key.api", "open")));
            let text = text_of(&memory, "{fields}");
            assert!(!text.contains("hunter2") && text.ends_with("=open\n"), "{globs}: {text}");
        }
    }
}

#[test]
fn an_empty_or_repeated_list_changes_nothing_and_a_broken_one_errs_on_the_safe_side() {
    child!(|| {
        let many: String = (0..2000).map(|n| format!("RLOG_REDACT = key{n}\n")).collect();
        fs::write("app.conf", many + "RLOG_REDACT = [b, c],d\nRLOG_REDACT =\nRLOG_REDACT = # none\n")
            .unwrap();
        let config = ["a", "", "a"].into_iter().try_fold(Config::new(), Config::redact).unwrap();
        let in_force = config.explain().into_iter().find(|setting| setting.name == "RLOG_REDACT");
        assert_eq!(in_force.unwrap().to_string(), "RLOG_REDACT = a (call)");
        let memory = MemorySink::new();
        let log =
            Logger::builder().config(config.conf_file("app.conf")).sink(memory.clone()).build().unwrap();
        info!(logger: log, a = 1, b = 1, c = 1, d = 1, key0 = 1, e = 2; "");
        let expected = "a=* b=* c=* d=* key0=* e=2\n".replace('*', "[redacted]");
        assert_eq!(text_of(&memory, "{fields}"), expected);
    })
    .launch("")
    .run();
}

#[test]
fn what_a_call_took_from_the_old_settings_keeps_their_secrets() {
    struct Changing;
    impl std::fmt::Display for Changing {
        fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            let config = Config::new().file("new.log");
            match &*case() {
                "default" => rlog::set_default(Logger::builder().config(config).build().unwrap()),
                _ => default_logger().reconfigure(|_| config).unwrap(),
            }
            f.write_str("slow")
        }
    }
    let program = child!(|| {
        let config = Config::new().fields("token=hunter2").unwrap().redact("token,pin").unwrap();
        let log = Logger::builder().config(config).build().unwrap();
        rlog::set_default(if case() == "default" { log.with_field("pin", "hunter2") } else { log });
        info!("{Changing}");
    });
    for (case, more) in [("default", " pin=[redacted]"), ("reconfigure", "")] {
        let program = program.fresh();
        program.launch(case).run();
        let file = program.read("new.log");
        assert!(file.ends_with(&format!("slow token=[redacted]{more}\n")), "{case}: {file}");
    }
}

#[test]
fn a_format_and_the_secrets_that_it_needs_come_and_go_together() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("app.log");
    let bare = Config::new().file(&path).stream(Stream::None).max_bytes(u64::MAX);
    let shown = bare.clone().format("{message} {fields}".parse().unwrap()).redact("pin").unwrap();
    let hidden = bare.format("{message}".parse().unwrap());
    let log = Logger::builder().config(hidden.clone()).build().unwrap();
    let calls = std::thread::scope(|scope| {
        let (begin, changes) = std::sync::mpsc::sync_channel(0);
        scope.spawn(|| {
            let begin = begin;
            for config in [&shown, &hidden].repeat(60) {
                begin.send(()).unwrap();
                log.reconfigure(|_| config.clone()).unwrap();
            }
        });
        // A burst for each change. A flood would fill the new queue, and then the order holds for only a second.
        let calls = changes.iter().flat_map(|()| 0..5000).enumerate();
        calls.inspect(|(n, _)| info!(logger: log, pin = "hunter2"; "{n}")).count()
    });
    log.close().unwrap();
    let file = fs::read_to_string(path).unwrap();
    assert_eq!(file.matches("hunter2").count(), 0);
    let numbers = file.lines().map(|line| line.trim_end_matches(" pin=[redacted]").parse::<usize>().unwrap());
    let numbers: Vec<_> = numbers.collect();
    let misplaced = numbers.iter().enumerate().find(|(place, number)| place != *number);
    assert_eq!((numbers.len(), misplaced), (calls, None));
}

#[cfg(unix)]
#[test]
fn what_waits_for_a_collector_outlasts_new_secrets_or_a_new_format_and_is_counted_if_both_come() {
    let (old, new) = ("{message}", "{message} {fields}");
    for (edits, lost) in [(&[old, new][..], 0), (&[new], 1)] {
        let folder = tempfile::tempdir().unwrap();
        let socket = folder.path().join("socket");
        let collector = Config::new().ship_to(format!("unix://{}", socket.display()).parse().unwrap());
        let with = |config: Config, format: &str| {
            config.output("far", collector.clone().format(format.parse().unwrap())).unwrap()
        };
        let config = Config::new().file(folder.path().join("app.log")).stream(Stream::None);
        let log = Logger::builder().config(with(config, old)).build().unwrap();
        info!(logger: log, pin = 1; "before");
        for format in edits {
            log.reconfigure(|config| with(config, format).redact("pin").unwrap()).unwrap();
        }
        info!(logger: log, pin = 1; "after");
        assert_eq!(log.stats().dropped, lost);
        let listener = std::os::unix::net::UnixListener::bind(socket).unwrap();
        let mut lines = listener
            .incoming()
            .flat_map(|stream| BufReader::new(stream.unwrap()).lines())
            .map(Result::unwrap);
        if lost == 0 {
            assert_eq!(lines.next().unwrap(), "before");
        }
        assert_eq!(lines.next().unwrap(), "after pin=[redacted]");
    }
}

#[test]
fn a_call_that_began_before_an_output_came_with_its_secrets_is_redacted_there() {
    /// Makes the change in the middle of the call.
    struct Changing;
    impl std::fmt::Display for Changing {
        fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            let config = Config::new().file("new.log").redact("password").unwrap();
            match &*case() {
                "default" => rlog::set_default(Logger::builder().config(config).build().unwrap()),
                _ => default_logger().reconfigure(|_| config).unwrap(),
            }
            f.write_str("slow")
        }
    }
    let program = child!(|| info!(password = "hunter2"; "{Changing}"));
    for case in ["default", "reconfigure"] {
        let program = program.fresh();
        program.launch(case).run();
        assert!(program.read("new.log").ends_with("slow password=[redacted]\n"), "{case}");
    }
}

#[cfg(feature = "serde")]
#[test]
fn no_key_of_a_map_turns_it_into_text() {
    let (log, memory) = redacting("password");
    let body =
        std::collections::BTreeMap::from([("$serde_json::private::RawValue", "x"), ("password", "hunter2")]);
    info!(logger: log, body:serde; "");
    assert!(text_of(&memory, "{fields}").ends_with(":\"x\",\"password\":\"[redacted]\"}\n"));
}

/// A secret from every source, and one that a later field hides.
fn log_secrets() {
    const SECRET: &str = "hunter2";
    let log = default_logger().with_field("logger_token", SECRET).with_lazy_field("lazy_token", || SECRET);
    let _context = Context::current()
        .with("context_token", SECRET)
        .with("hidden", Fields::new().with("token", SECRET))
        .enter();
    #[cfg(feature = "tracing")]
    let _span =
        (rlog::install_tracing_bridge().unwrap(), tracing::info_span!("span", span_token = SECRET).entered());
    #[cfg(feature = "tracing")]
    tracing::info!(token = SECRET, "from tracing");
    #[cfg(feature = "log")]
    log::info!(token = SECRET; "from log");
    #[cfg(feature = "serde")]
    info!(body:serde = serde_json::json!({"users": [{"Token": SECRET}]}); "nested");
    rlog::debug!(token = SECRET; "kept for the error");
    let panicking = || {
        let _context = Context::current().with("token", SECRET).enter();
        panic!();
    };
    std::thread::spawn(panicking).join().unwrap_err();
    let error = anyhow::anyhow!(SECRET).context(SECRET);
    rlog::error!(logger: log, token:err = error; "failed");
    info!(logger: log, token = SECRET, token = SECRET, hidden = 1; "the last words");
}

#[test]
fn after_sigkill_in_crash_safe_mode_no_file_has_the_secret() {
    let program = child!(|| {
        rlog::enable_default_for_log_server();
        if case() == "killed" {
            log_secrets();
            kill_self();
        }
    });
    for redact in ["*token", "other"] {
        let program = program.fresh();
        let launch = |case| {
            let launch = program.launch(case).env("RLOG_CRASH_SAFE", "yes").env("RLOG_REDACT", redact);
            launch
                .env("RLOG_OUTPUT_ALL_TO", "all.log")
                .env("RLOG_FLIGHT_RECORDER", "5")
                .env("RLOG_FIELDS", "conf_token=hunter2")
        };
        let leaking = || {
            names(&program.folder)
                .into_iter()
                .filter(|name| program.read(name).contains("hunter2"))
                .collect::<Vec<_>>()
        };
        assert!(!launch("killed").start().wait().status.success());
        let spools = names(&program.folder)
            .into_iter()
            .filter(|name| name.starts_with('.') && program.read(name).contains("the last words"));
        assert_eq!(spools.count(), 2);
        assert_eq!(leaking().iter().any(|name| name.starts_with('.')), redact == "other");
        assert_eq!(leaking().is_empty(), redact != "other", "{:?}", leaking());
        launch("recover").run();
        assert_eq!(leaking().is_empty(), redact != "other");
        let main = program.read("app.log");
        assert!(
            ["the last words", "kept for the error", "panicked"].iter().all(|text| main.contains(text)),
            "{main}"
        );
    }
}

#[test]
fn fields_and_secrets_change_live_and_a_call_wins_over_the_conf_file() {
    let program = child!(|| {
        fs::write("app.conf", "RLOG_FIELDS = service=shop, note='a, b',env=prod # why\n").unwrap();
        rlog::enable_default_for_log_server();
        info!(env = "call", pin = 1; "first");
        fs::write("app.conf", "RLOG_FIELDS = env=test,a=1 b=2\nRLOG_REDACT = pin key\n").unwrap();
        wait_until("the change", || (info!(pin = 1; "later"), read("app.log").contains("redacted")).1);
    })
    .with_conf();
    let told = program.launch("").env("RLOG_CONF_CHECK_INTERVAL", "0.01").run().stderr;
    let file = program.read("app.log");
    let lines: Vec<_> = file.lines().collect();
    assert!(lines[0].ends_with(r#" service=shop note="a, b" env=prod"#), "{file}");
    assert!(lines[1].ends_with(r#"first service=shop note="a, b" env=call pin=1"#));
    assert!(file.ends_with("later service=shop note=\"a, b\" env=test pin=[redacted]\n"));
    assert!(
        told.lines().count() == 2 && told.contains("item 2 is not a field") && told.contains("several keys"),
        "{told}"
    );
}

#[test]
fn a_field_of_the_settings_is_judged_by_its_whole_key_though_that_is_too_long_to_keep() {
    let memory = MemorySink::new();
    let config = Config::new().fields(&format!("{}token=hunter2", "x".repeat(70_000))).unwrap();
    let log = Logger::builder().config(config.redact("*token").unwrap()).sink(memory.clone()).build();
    info!(logger: log.unwrap(), "with the field");
    let kept = memory.take();
    let values: Vec<_> = kept[0].as_record().fields().map(|(_, value)| value).collect();
    assert_eq!(values, [rlog::Value::Str("[redacted]")]);
}

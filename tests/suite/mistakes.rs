//! `RUST_LOG` as other loggers read it, and values that a shell was meant to see first.

use std::fs;
use std::sync::{Arc, Mutex};

use rlog::sinks::MemorySink;
use rlog::{Config, Level, Logger, info, log_enabled};
use serde_json::Value as Json;

use crate::evidence::*;

/// A logger with this `RUST_LOG`. Only for a child process.
fn with_rust_log(value: &str) -> Logger {
    unsafe { std::env::set_var("RUST_LOG", value) };
    Logger::builder().config(Config::from_env()).sink(MemorySink::new()).build().unwrap()
}

fn most_verbose(logger: &Logger, target: &str) -> &'static str {
    let shown = [Level::Trace, Level::Debug, Level::Info, Level::Warn, Level::Error]
        .into_iter()
        .find(|level| log_enabled!(logger: logger, target: target, *level));
    shown.map_or("OFF", Level::as_str)
}

#[test]
fn recorded_values_of_rust_log_mean_what_env_filter_takes_them_to() {
    let program = child!(|| {
        for row in include_str!("../data/rust-log.jsonl").lines() {
            let case: Json = serde_json::from_str(row).unwrap();
            let logger = with_rust_log(case["rust_log"].as_str().unwrap());
            for (target, level) in case["most_verbose"].as_object().unwrap() {
                assert_eq!(most_verbose(&logger, target), level, "{target} in {row}");
            }
        }
    });
    assert_eq!(program.run().stderr, "");
}

/// The inputs leave out the differences that `docs/migration.md` lists.
#[test]
fn random_values_of_rust_log_agree_with_env_filter() {
    const NAMES: [&str; 12] = [
        "a",
        "app",
        "app::",
        "app::d",
        "app::db",
        "app::db::pool",
        "app_db",
        "aws",
        "aws_config",
        "audit",
        "all",
        "panic",
    ];
    const LEVELS: [&str; 8] = ["off", "error", "warn", "info", "debug", "trace", "INFO", "Warn"];
    let program = child!(|| {
        let mut random = fastrand::Rng::with_seed(12);
        for _ in 0..1000 {
            let mut rules = vec![random.choice(LEVELS).unwrap().to_owned()];
            for _ in 0..random.usize(..6) {
                let (name, level) = (random.choice(NAMES).unwrap(), random.choice(LEVELS).unwrap());
                let forms = [
                    name,
                    &format!("{name}="),
                    &format!("{name}={level}"),
                    &format!(" {name}= {level} "),
                    level,
                    "",
                ];
                rules.push(random.choice(forms).unwrap().to_owned());
            }
            random.shuffle(&mut rules);
            let value = rules.join(",");
            let (ours, theirs) = (with_rust_log(&value), env_filter::Builder::new().parse(&value).build());
            for target in NAMES.into_iter().chain(["", "other", "apple", "aws_config::imds", "auditor"]) {
                let shows = |level: &log::Level| {
                    theirs.enabled(&log::Metadata::builder().target(target).level(*level).build())
                };
                let expected = log::Level::iter().filter(shows).last().map_or("OFF", |level| level.as_str());
                assert_eq!(most_verbose(&ours, target), expected, "{target:?} under {value:?}");
            }
        }
    });
    assert_eq!(program.run().stderr, "");
}

#[test]
fn a_mistake_in_rust_log_is_understood_or_reported() {
    child!(|| {
        let told = Arc::new(Mutex::new(Vec::new()));
        let heard = told.clone();
        rlog::set_error_handler(move |error| heard.lock().unwrap().push(error.to_string()));
        let cases = [
            ("\"debug\"", "DEBUG", None),
            ("'warn,app=trace'", "TRACE", None),
            ("\"warn\",\"app=debug\"", "DEBUG", None),
            ("4", "DEBUG", None),
            ("0,app=2", "WARN", None),
            ("audit", "WARN", None),
            ("debug,audit", "DEBUG", None),
            ("other=trace", "INFO", None),
            ("warn,suite/mistakes.rs=debug", "DEBUG", None),
            ("7", "INFO", Some("names no module")),
            ("app:debug", "INFO", Some("names no module")),
            ("app debug", "INFO", Some("names no module")),
            ("warn;app=debug", "INFO", Some("names no module")),
            ("$LEVEL", "INFO", Some("names no module")),
            ("[request]=debug", "INFO", Some("by span")),
            ("warn,app[request{id=1,user}]=debug", "WARN", Some("by span")),
            ("debug/slow.*", "DEBUG", Some("/slow.* is ignored")),
            ("warn,app=debug/id=1,trace", "DEBUG", Some("/id=1,trace is ignored")),
        ];
        for (value, level, complaint) in cases {
            assert_eq!(most_verbose(&with_rust_log(value), "app"), level, "{value}");
            let told = std::mem::take(&mut *told.lock().unwrap());
            assert_eq!(told.len(), complaint.iter().len(), "{value}: {told:?}");
            assert!(told.concat().contains(complaint.unwrap_or_default()), "{value}: {told:?}");
        }
        assert!(Config::new().level_rules("[request]=debug").is_err());
    })
    .run();
}

#[test]
fn quotes_go_and_a_path_is_expanded_or_refused() {
    let program = child!(|| info!("stored"));
    let run = |path: &str, home: &str| {
        let launch = program
            .launch("")
            .env("RLOG_LOG_FILE", path)
            .env(if cfg!(windows) { "USERPROFILE" } else { "HOME" }, program.path(home));
        launch.env("RLOG_LOG_STREAM", "'none'").env("RLOG_FORMATTER", "\"logfmt\"").run().stderr
    };
    assert_eq!(run("\"~/a.log\"", "home"), "");
    assert!(program.read("home/a.log").ends_with("msg=\"stored\"\n"));
    for path in ["$HOME/a.log", "logs/${NAME}.log", "~ann/a.log"] {
        assert!(run(path, "home").starts_with(&format!("rlog: RLOG_LOG_FILE={path:?}")));
    }
    assert_eq!(names(&program.folder), ["home"]);
    fs::create_dir(program.path("$Recycle")).unwrap();
    assert_eq!(run("$Recycle/a.log", "home") + &run("~a.log", "home"), "");
    assert_eq!(names(&program.folder), ["$Recycle", "home", "~a.log"]);
}

#[test]
fn a_secret_in_a_line_that_is_refused_is_not_quoted() {
    let program = child!(|| {
        rlog::set_error_handler(|error| eprintln!("{error}"));
        rlog::enable_default_for_log_server();
        eprintln!("{:?}", rlog::default_logger().config());
    });
    let lines = [
        "RLOG_SHIP_TO = https://ann:hunter2@127.0.0.1:9",
        "RLOG_SHIP_TO = tcp://ann:hunter2@127.0.0.1:9",
        "RLOG_SHIP_TO = ann:hunter2@127.0.0.1:9",
        "RLOG_SHIP_TO = otlp+http:/ann:hunter2@127.0.0.1:9",
        "RLOG_SHIP_TO = otlp+http://ann:9/hunter2@127.0.0.1:9",
        "RLOG_SHIP_TO = otlp+http://ann:hunter2?x@127.0.0.1:9",
        "RLOG_OUTPUT_A_TO = otlp+http://127.0.0.1:0/in?key=hunter2",
        "RLOG_SHIP_TO otlp+http://ann:hunter2@127.0.0.1:9",
        "RLOG_SHIP_TO: otlp+http://127.0.0.1:9/in?key=hunter2",
        "RLOG_SHIP_TO: otlp+http://ann:hunter2=@127.0.0.1:9",
        "RLOG_SHIP_TO = otlp+http://ann:hunter2 #x@127.0.0.1:9",
        "RLOG_SHIP_TO = 127.0.0.1:9/v1/logs?token=hunter2",
        "RLOG_SHIP_TO = tcp://127.0.0.1:9?token=hunter2",
        "RLOG_OUTPUT_A_TO = otlp+http//ann:hunter2@127.0.0.1:9",
        "OTEL_EXPORTER_OTLP_HEADER = a=hunter2",
        "RLOG_SHIPTO = otlp+http://ann:hunter2@127.0.0.1:9",
        "OTEL_EXPORTER_OTLP_HEADERS = authorization=Bearer hunter2",
        "RLOG_TLS_KEY = -----BEGIN PRIVATE KEY-----\nhunter2/A\nhunter2==\n-----END PRIVATE KEY-----",
    ];
    std::fs::write(program.path("app.conf"), lines.join("\n") + "\nRLOG_LOG_LEVEL = INFO\n").unwrap();
    let stderr = program.launch("").env("RLOG_TLS_KEY", "-----BEGIN PRIVATE KEY-----\nhunter2").run().stderr;
    assert!(!stderr.contains("hunter2"), "{stderr}");
    assert_eq!(
        stderr.lines().take_while(|line| !line.starts_with("Config")).count(),
        lines.len() + 1,
        "{stderr}"
    );
}

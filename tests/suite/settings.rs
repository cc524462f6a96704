//! Settings from the environment, conf files and JSON.

use std::fs;

use rlog::{Config, Level, Logger, Record, Source, default_logger, info};
use serde_json::Value as Json;

use crate::evidence::*;

fn from_bytes(bytes: impl AsRef<[u8]>) -> Result<Config, rlog::Error> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("app.conf"), bytes).unwrap();
    Config::from_file(folder.path().join("app.conf"))
}

/// What the conf file set, as `NAME=value`.
fn values(config: &Config) -> Vec<String> {
    let from_file =
        config.explain().into_iter().filter(|setting| matches!(setting.source, Source::File { .. }));
    from_file.map(|setting| format!("{}={}", setting.name, setting.value.unwrap())).collect()
}

#[test]
fn levels_and_streams_match_romanas_rlog() {
    const FILES: [&str; 3] = ["example.rs", "extra.rs", "foo.rs"];
    let program = child!(|| {
        for (file, path) in FILES.map(|file| (file, format!("src/{file}"))) {
            let record = |level| Record::now(level, file).with_location(&path, 1);
            let levels = [Level::Debug, Level::Info, Level::Warn, Level::Error, Level::Critical].map(record);
            levels
                .into_iter()
                .chain((1..=5).map(|depth| record(Level::Trace).with_depth(depth)))
                .for_each(|record| default_logger().log(&record));
        }
    });
    for row in include_str!("../data/levels.jsonl").lines() {
        let (case, program) = (serde_json::from_str::<Json>(row).unwrap(), program.fresh());
        case["conf"].as_str().into_iter().for_each(|conf| fs::write(program.path("app.conf"), conf).unwrap());
        let variables = case["env"].as_object().unwrap().iter();
        let ended = variables
            .fold(program.launch("").without_file(), |launch, (name, value)| {
                launch.env(name, value.as_str().unwrap())
            })
            .run();
        let (used, other) = if case["stream"] == "stdout" {
            (ended.stdout, ended.stderr)
        } else {
            (ended.stderr, ended.stdout)
        };
        assert_eq!(other, "", "{row}");
        for file in FILES {
            let shown = used
                .lines()
                .filter(|line| line.ends_with(file))
                .map(|line| line.split([' ', ':']).nth(3).unwrap());
            assert_eq!(shown.collect::<Vec<_>>().join(" "), case["shown"][file], "{file} in {row}");
        }
    }
}

#[test]
fn the_environment_shapes_the_line() {
    let program = child!(|| {
        rlog::debug!(target: "app::db", "detail");
        info!(n = 1; "event");
    });
    let line = |variables: &[(&str, &str)]| {
        let launch = program.launch("").without_file().env("RLOG_LOG_NOTIME", "Y");
        variables.iter().fold(launch, |launch, (name, value)| launch.env(name, value)).run().stderr
    };
    assert_eq!(line(&[]), "INFO     : event n=1\n");
    assert_eq!(line(&[("RLOG_FORMATTER", "TEXT")]), "level=INFO n=1 msg=\"event\"\n");
    assert_eq!(
        line(&[("RLOG_LOG_NOTIME", "off"), ("RLOG_TIME_FORMAT", "MST")]),
        "UTC INFO     : event n=1\n"
    );
    assert_eq!(line(&[("RUST_LOG", "off,app")]), "DEBUG    : detail\n");
    assert_eq!(line(&[("RUST_LOG", "debug"), ("RLOG_LOG_LEVEL", "warn")]), "");
    assert_eq!(line(&[("RUST_LOG", "debug"), ("RLOG_SUPPRESS", "settings")]), "INFO     : event n=1\n");
    assert_eq!(line(&[("RLOG_CONSOLE_LEVEL", "warn")]) + &line(&[("RLOG_LOG_STREAM", "none")]), "");
    let caller = line(&[("RLOG_CALLER_INFO", "1"), ("RLOG_GOROUTINE_ID", "t")]).replace(char::is_numeric, "");
    assert_eq!(
        caller,
        "INFO     : [: suite/settings.rs: (suite::settings::the_environment_shapes_the_line)] event n=\n"
    );
}

#[test]
fn a_bad_value_gets_one_line_and_the_rest_goes_on() {
    let program = child!(|| { rlog::debug!("shown") });
    fs::write(program.path("app.conf"), "# tuning\nRLOG_LOG_LEVEL = DEBUG,db=LOUD\nRLOG_LEVEL = 1\n")
        .unwrap();
    let bad = [
        ("RLOG_MAX_BYTES", "0"),
        ("RLOG_GENERATIONS", "0"),
        ("RLOG_MAX_AGE", "7"),
        ("RLOG_SHIP_TO", "tcp://nowhere"),
        ("RLOG_FORMATTER", "{lvl}"),
        ("RLOG_TIME_FORMAT", "%!"),
    ];
    let launch = bad.iter().fold(program.launch("").env("RLOG_COMPRESS", "yes"), |launch, (name, value)| {
        launch.env(name, value)
    });
    let stderr = launch.env("RLOG_LOG_STREAM", "none").run().stderr;
    let told =
        |text: &str| stderr.lines().filter(|line| line.starts_with("rlog: ") && line.contains(text)).count();
    assert!(
        bad.iter().all(|(name, value)| told(&format!("{name}={value:?} in the environment: ")) == 1),
        "{stderr}"
    );
    assert_eq!(
        (
            told("app.conf:2: RLOG_LOG_LEVEL=\"DEBUG,db=LOUD\": \"LOUD\" is not a level; use "),
            told("app.conf:3: RLOG_LEVEL")
        ),
        (1, 1)
    );
    assert_eq!(told("feature `gzip`"), usize::from(cfg!(not(feature = "gzip"))));
    assert!(program.read("app.log").ends_with("shown\n"));
}

#[test]
fn each_setting_tells_its_value_and_source_by_rank() {
    child!(|| {
        let why = |name: &str| {
            default_logger()
                .config()
                .explain()
                .iter()
                .find(|setting| setting.name == name)
                .unwrap()
                .to_string()
        };
        fs::write(
            "app.conf",
            "RLOG_LOG_LEVEL=WARN\n!RLOG_TRACE_LEVEL=2\nRLOG_GENERATIONS=4\nRLOG_GENERATIONS=5",
        )
        .unwrap();
        rlog::enable_default_for_service();
        assert_eq!(why("RLOG_LOG_LEVEL"), "RLOG_LOG_LEVEL = ERROR (variable RLOG_LOG_LEVEL)");
        assert_eq!(why("RLOG_MAX_BYTES"), "RLOG_MAX_BYTES = 100000000 (preset)");
        assert!(
            why("RLOG_TRACE_LEVEL").starts_with(&format!(
                "RLOG_TRACE_LEVEL = 2 ({}",
                std::env::current_dir().unwrap().display()
            )) && why("RLOG_GENERATIONS").ends_with("app.conf:4)")
        );
        rlog::set_level("DEBUG").unwrap();
        assert_eq!(why("RLOG_LOG_LEVEL"), "RLOG_LOG_LEVEL = DEBUG (call)");
        unsafe { std::env::set_var("RLOG_LOG_LEVEL", "AUDIT") };
        rlog::update_env();
        assert!(!rlog::is_enabled(Level::Info) && rlog::is_enabled(Level::Audit));

        let apart = Logger::builder().config(Config::from_env_prefix("SHOP")).build().unwrap();
        assert_eq!(
            (apart.level(), apart.config().explain()[1].source.clone()),
            (Some(Level::Critical), Source::Preset)
        );
    })
    .with_conf()
    .launch("")
    .env("RLOG_LOG_LEVEL", "ERROR")
    .env("RLOG_TRACE_LEVEL", "9")
    .env("SHOP_LOG_LEVEL", "crit")
    .run();
}

#[test]
fn files_as_people_save_them_read_like_clean_ones() {
    let clean = "RLOG_LOG_LEVEL = WARN,db=DEBUG\nRLOG_LOG_FILE = /tmp/a #1.log\nRLOG_MAX_BYTES = 10MB\n";
    let utf16 = |unit: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{clean}").encode_utf16().flat_map(unit).collect::<Vec<_>>()
    };
    let variants = [
        format!("\u{feff}{}", clean.replace('\n', "\r\n").trim_end()).into_bytes(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        [b"# caf\xe9\n; note\n", clean.as_bytes()].concat(),
        "export rlog_log_level=\"WARN,db=DEBUG\" # why\nRLOG_LOG_FILE='/tmp/a #1.log'\n\tRLOG_MAX_BYTES\t=10MB # big\n".into(),
    ];
    for variant in variants {
        assert_eq!(
            values(&from_bytes(variant).unwrap()),
            clean.replace(" = ", "=").lines().collect::<Vec<_>>()
        );
    }
    assert!(from_bytes(b"RLOG_LOG_FILE = caf\xe9.log").unwrap_err().to_string().contains("not UTF-8"));
    for unit in [u16::to_le_bytes, u16::to_be_bytes] {
        let refusal = from_bytes(&utf16(unit)[2..]).unwrap_err().to_string();
        assert!(refusal.contains("UTF-16 without a byte-order mark"), "{refusal}");
    }
}

#[cfg(unix)]
#[test]
fn a_conf_file_past_the_limits_is_refused_at_once() {
    let folder = tempfile::tempdir().unwrap();
    assert!(std::process::Command::new("mkfifo").arg(folder.path().join("fifo")).status().unwrap().success());
    for path in [folder.path().join("fifo"), "/dev/zero".into()] {
        assert!(Config::from_file(path).unwrap_err().to_string().contains("not a regular file"));
    }
    assert!(from_bytes("#".repeat(1 << 20)).is_ok());
    assert!(from_bytes("#".repeat((1 << 20) + 1)).unwrap_err().to_string().contains("1 MiB"));
    let fault = if cfg!(feature = "json-config") { "64 deep" } else { "feature `json-config`" };
    assert!(from_bytes("{".repeat(10_000)).unwrap_err().to_string().contains(fault));
}

#[test]
fn no_input_panics_a_parser() {
    #[rustfmt::skip]
    const PIECES: [&str; 40] = [
        "RLOG_LOG_LEVEL=", "RLOG_MAX_BYTES=", "RLOG_MAX_AGE=", "RLOG_SHIP_TO=", "RLOG_FORMATTER=", "RLOG_TIME_FORMAT=", "\"level\":",
        "\"loggers\":", "{", "}", "[", "]", "\"", "'", "\n", ",", "=", "!", " #", "*", "/", ".rs", "::", "%", "%f", "é", "\u{201c}", "\0",
        "1e999", "-1", "d", "INFO", ".000", "Z07", "_2", "Jan", "{time}", "{fields}", "tcp://", " ",
    ];
    let (mut random, (log, _)) = (fastrand::Rng::with_seed(6), memory_logger());
    let mut accepted = 0;
    for _ in 0..3000 {
        let text: String = (0..random.usize(0..10)).map(|_| PIECES[random.usize(..PIECES.len())]).collect();
        let layouts = [
            text.parse().map(rlog::format::Layout::new),
            text.parse().map(|time| rlog::format::Layout::new(rlog::Format::Json).time_format(time)),
        ];
        layouts
            .iter()
            .flatten()
            .for_each(|layout| layout.encoder().encode(&Record::now(Level::Info, ""), &mut Vec::new()));
        accepted += u32::from(from_bytes(&text).is_ok())
            + u32::from(log.set_level(&text).is_ok() && log.is_enabled(Level::Critical));
    }
    assert!(accepted > 100, "the inputs reach past the first check");
}

#[cfg(feature = "json-config")]
mod trees {
    use super::*;

    fn levels(config: Config, names: &[&str]) -> Vec<String> {
        let root = Logger::builder().config(config).build().unwrap();
        names
            .iter()
            .map(|name| root.child(name))
            .map(|child| format!("{} {}", child.label(), child.level().unwrap()))
            .collect()
    }

    #[test]
    fn a_child_takes_its_own_level_or_its_parents() {
        let tree = r#"// levels
            {"Level": "error", "label": "main", /* children */ "loggers": {
                "db": {"level": "INFO", "loggers": {"pool": {"LEVEL": "DEBUG"}, "cache": {"level": null}},},
            }}"#;
        for config in [Config::from_json(tree), from_bytes(tree)] {
            let expected =
                ["main ERROR", "main.db INFO", "main.db.pool DEBUG", "main.db.cache INFO", "main.pool ERROR"];
            assert_eq!(levels(config.unwrap(), &["", "db", "db.pool", "db.cache", "pool"]), expected);
        }
        assert_eq!(levels(Config::from_json("{}").unwrap(), &["x"]), ["x INFO"]);
        assert!(
            from_bytes("{\n\"level\": \"LOUD\"}")
                .unwrap_err()
                .to_string()
                .contains("app.conf:2: level=\"LOUD\"")
        );
        assert!(["", "[]", "{", r#"{"loggers": 3}"#].iter().all(|bad| Config::from_json(bad).is_err()));
    }

    #[test]
    fn variables_build_and_refine_a_tree() {
        child!(|| {
            let expected =
                ["app WARN", "app.db INFO", "app.db.pool DEBUG", "app.db.idle TRACE", "app.jsonChild ERROR"];
            assert_eq!(
                levels(Config::from_env_tree("LOG").unwrap(), &["", "db", "db.pool", "db.idle", "jsonChild"]),
                expected
            );
            fs::write("tree.json", r#"{"level": "AUDIT"}"#).unwrap();
            assert_eq!(levels(Config::from_path_env("LOG_PATH").unwrap(), &["a"]), ["a AUDIT"]);
            assert!(Config::from_path_env("UNSET").unwrap_err().to_string().contains("UNSET"));
        })
        .launch("")
        .env("LOG", r#"{"level": "ERROR", "loggers": {"db": {"level": "ERROR"}}}"#)
        .env("LOG_LEVEL", "WARN")
        .env("LOG_LABEL", "app")
        .env("LOG_PATH", "tree.json")
        .env("LOG_LOGGERS__DB__LEVEL", "INFO")
        .env("LOG_LOGGERS__DB__LOGGERS__POOL__LEVEL", "DEBUG")
        .env("LOG_LOGGERS__DB__IDLE__LEVEL", "TRACE")
        .env("LOG_LOGGERS__JSON_CHILD", r#"{"level": "ERROR"}"#)
        .run();
    }
}

#[test]
fn an_address_whose_feature_is_off_names_the_feature() {
    let (otlp, tls) = (cfg!(feature = "otlp"), cfg!(feature = "tls"));
    for (address, missing) in [
        ("otlp+http://127.0.0.1:9", [!otlp, false]),
        ("otlp+https://127.0.0.1:9", [!otlp, !tls]),
        ("tls://127.0.0.1:9", [false, !tls]),
        ("syslog+tls://127.0.0.1:9", [false, !tls]),
    ] {
        let told =
            address.parse::<rlog::sinks::Address>().err().map(|error| error.to_string()).unwrap_or_default();
        assert_eq!([told.contains("`otlp`"), told.contains("`tls`")], missing, "{address}: {told}");
    }
}

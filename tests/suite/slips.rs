//! Slips in the settings: each does what its writer meant, or one line says what is wrong.

use std::fs;
use std::time::{Duration, UNIX_EPOCH};

use rlog::{Config, Level, Logger, Record, default_logger, info};

use crate::child::{case, read};
use crate::evidence::*;

fn edit(conf: &str) {
    fs::write("app.conf", conf).unwrap();
    rlog::update_env();
}

fn value_of(name: &str) -> String {
    let explained = default_logger().config().explain();
    explained.into_iter().find(|setting| setting.name == name).and_then(|it| it.value).unwrap_or_default()
}

#[test]
fn while_the_conf_file_has_a_bad_line_its_good_lines_apply_and_nothing_is_taken_away() {
    let program = child!(|| {
        rlog::enable_default_for_log_server();
        let good = [
            "RLOG_GENERATIONS=20",
            "RLOG_REDACT=user,*token",
            "!RLOG_MAX_BYTES=5MB",
            "RLOG_OUTPUT_ERRORS_TO=errors.log",
            "RLOG_LOG_LEVEL=WARN,db=DEBUG",
            "RLOG_FIELDS=env=prod,zone=a",
        ];
        let slips = [
            (0, "RLOG_GENERATIONS=2O"),
            (0, "RLOG_GENERATION=20"),
            (1, "RLOG_REDACT user,*token"),
            (1, "RLOG_REDCAT=user,*token"),
            (2, "!RLOG_MAX_BYTES=5MM"),
            (3, "RLOG_OUTPUT_ERRORS_T0=errors.log"),
            (4, "RLOG_LOG_LEVEL=WARN,db=DEBG"),
            (4, "RLOG_LOG_LEVEL=WRAN,db=DEBUG"),
            (5, "RLOG_FIELDS=env=prod,zone a"),
        ];
        for (number, (line, slip)) in slips.into_iter().enumerate() {
            edit(&good.join("\n"));
            let mut lines = good.to_vec();
            lines.remove(line);
            edit(&format!("{}\nRLOG_TRACE_LEVEL={number}\n{slip}", lines.join("\n")));
            let names = ["RLOG_GENERATIONS", "RLOG_MAX_BYTES", "RLOG_OUTPUT_ERRORS_TO", "RLOG_TRACE_LEVEL"];
            assert_eq!(names.map(value_of), ["20", "5MB", "errors.log", &number.to_string()], "{slip}");
            info!("hidden");
            rlog::debug!(logger: default_logger().child("db"), user = "ann"; "{number}");
            rlog::flush().unwrap();
            let stored = read("app.log");
            let last = stored.lines().last().unwrap();
            let parts = [&format!("[db] {number} "), "env=prod", "zone=a", "user=[redacted]"];
            assert!(
                parts.iter().all(|part| last.contains(part)) && !stored.contains("hidden"),
                "{slip}: {stored}"
            );
        }
        // A line that loses its `!` has not been taken away, and a mended file takes away what it lacks.
        edit("RLOG_MAX_BYTES=7MB\nbad");
        assert_eq!(["RLOG_MAX_BYTES", "RLOG_GENERATIONS"].map(value_of), ["7MB", "20"]);
        edit("RLOG_MAX_BYTES=7MB\n");
        assert_eq!(["RLOG_GENERATIONS", "RLOG_REDACT"].map(value_of), ["3", ""]);
    });
    assert_eq!(program.with_conf().run().stderr.lines().count(), 10);
}

#[test]
fn a_list_of_secrets_with_no_equals_sign_hides_them_from_the_start() {
    let program = child!(|| info!(user = "ann"; "signed in"));
    for line in ["RLOG_REDACT user,*token", "rlog_redact: user"] {
        fs::write(program.path("app.conf"), line).unwrap();
        let stderr = program.launch("").run().stderr;
        assert!(
            stderr.contains("app.conf:1: this line is not a setting")
                && stderr.ends_with("user=[redacted]\n")
        );
    }
}

#[test]
fn the_words_of_an_output_mean_the_same_for_the_main_file() {
    let program = child!(|| {
        rlog::enable_default_for_service();
        info!("<0:0>");
        rlog::warn!("<0:1>");
    });
    for (value, on_stdout, on_stderr, complaint) in [
        ("none", 1, 0, ""),
        ("OFF", 1, 0, ""),
        ("false", 1, 0, ""),
        ("stdout", 2, 0, ""),
        ("stderr", 1, 2, ""),
        ("console", 1, 0, "use stdout"),
        ("-", 1, 0, "use stdout"),
        ("tcp://127.0.0.1:9", 1, 0, "RLOG_SHIP_TO"),
    ] {
        let program = program.fresh();
        let ended = program.launch("").env("RLOG_LOG_FILE", value).run();
        assert_eq!((count(&ended.stdout), count(&ended.stderr)), (on_stdout, on_stderr), "{value}");
        assert!(ended.stderr.contains(complaint) && ended.stderr.contains("rlog: ") != complaint.is_empty());
        // A value that is refused leaves the preset's file.
        assert!(
            names(&program.folder).iter().all(|name| name.starts_with("suite-") && !complaint.is_empty())
        );
    }
}

#[test]
fn a_comment_after_a_path_or_a_layout_is_not_a_part_of_it() {
    let program = child!(|| print!("{}", value_of(&case())));
    for (name, written, meant) in [
        ("RLOG_LOG_FILE", "shop.log  # the main file", "shop.log"),
        ("RLOG_LOG_FILE", "shop.log #main, see b.log", "shop.log"),
        ("RLOG_LOG_FILE", "shop ; the main file", "shop"),
        ("RLOG_LOG_FILE", "disk #1.log", "disk #1.log"),
        ("RLOG_LOG_FILE", "'a # b.log' # quoted", "a # b.log"),
        ("RLOG_TIME_FORMAT", "%F %T  # local", "%F %T"),
        ("RLOG_FORMATTER", "{level} # {message} # short", "{level} # {message}"),
    ] {
        fs::write(program.path("app.conf"), format!("{name}={written}\n")).unwrap();
        assert_eq!(program.launch(name).without_file().run().stdout, meant);
    }
    // As `docker --env-file` passes it on.
    let launch = program.launch("RLOG_LOG_FILE").env("RLOG_LOG_FILE", "shop.log  # the main file");
    assert_eq!(launch.run().stdout, "shop.log");
}

#[test]
fn a_wildcard_after_a_module_covers_it_and_any_other_in_a_name_is_refused() {
    let program = child!(|| rlog::debug!(target: "shop::db", "shown"));
    for variable in ["RLOG_LOG_LEVEL", "RUST_LOG"] {
        let stderr = |rules| program.launch("").without_file().env(variable, rules).run().stderr;
        assert!(stderr("shop::*=debug").ends_with(": shown\n") && stderr("other::*=debug").is_empty());
        for rules in ["shop::d*=debug", "*::db=debug"] {
            assert!(stderr(rules).contains("wildcards are for file names"), "{variable}={rules}");
        }
    }
    let stderr = program.launch("").env("RLOG_SUPPRESS", "shop::db").run().stderr;
    assert!(stderr.contains("is not a file's name"), "{stderr}");
}

#[test]
fn an_unknown_variable_is_reported_with_the_nearest_name() {
    let program = child!(|| drop(Logger::builder().config(Config::from_env_prefix(&case())).build()));
    for (name, nearest) in [
        ("RLOG_LEVEL", "RLOG_LOG_LEVEL"),
        ("RLOG_FILE", "RLOG_LOG_FILE"),
        ("RLOG_LOG_FORMAT", "RLOG_FORMATTER"),
        ("RLOG_MAX_FILES", "RLOG_GENERATIONS"),
        ("RLOG_MAX_SIZE", "RLOG_MAX_BYTES"),
        ("RLOG_BACKUP_DAYS", "RLOG_MAX_AGE"),
        ("RLOG_FLIGHT_RECORDER_SIZE", "RLOG_FLIGHT_RECORDER"),
        ("RLOG_GENERATONS", "RLOG_GENERATIONS"),
        ("RLOG_CONFIG_FILE", "RLOG_CONF_FILE"),
        ("SHOP_LOG_LEVLE", "SHOP_LOG_LEVEL"),
        ("SHOP_LEVEL", "SHOP_LOG_LEVEL"),
        ("SHOP_LOG_FORMAT", "SHOP_FORMATTER"),
        ("SHOP_MAX_BYTE", "SHOP_MAX_BYTES"),
        ("SHOP_PORT", ""),
        ("SHOP_CONFIG_FILE", ""),
        ("SHOP_LOGIN_URL", ""),
        ("SHOP_OUTPUT_DIR", ""),
    ] {
        let stderr = program.launch(&name[..4]).env(name, "x").run().stderr;
        let line =
            format!("rlog: {name} in the environment: there is no such setting; the nearest is {nearest}\n");
        assert_eq!(stderr, if nearest.is_empty() { "" } else { &line });
    }
}

#[test]
fn an_unknown_zone_and_a_conf_file_that_is_named_in_vain_are_each_reported_once() {
    let program = child!(|| {
        rlog::enable_default_for_service();
        rlog::update_env();
        rlog::warn!("formats a time");
    });
    for (name, value, words) in [
        ("TZ", "Europe/Berln", "names no time zone, so times are in UTC; the nearest name is Europe/Berlin"),
        ("RLOG_CONF_FILE", "shop.conf", "shop.conf, which does not exist"),
    ] {
        let stderr = program.launch("").env(name, value).run().stderr;
        assert!(stderr.lines().count() == 1 && stderr.contains(words), "{stderr}");
    }
}

#[test]
fn a_time_that_says_it_is_in_utc_is() {
    let program = child!(|| {
        default_logger().log(&Record::new(UNIX_EPOCH + Duration::from_secs(1_000_000_000), Level::Info, ""))
    });
    for (format, time, expected) in [
        ("{time}", "%FT%TZ", "2001-09-09T01:46:40Z"),
        ("{time}", "2006-01-02T15:04:05.000Z", "2001-09-09T01:46:40.000Z"),
        ("{time}", "[%T GMT]", "[01:46:40 GMT]"),
        ("{time}Z {level}", "%T", "01:46:40Z INFO"),
        ("{time}", "%T %Z", "03:46:40 CEST"),
        ("{time}", "%T UTC%:z", "03:46:40 UTC+02:00"),
        ("{time}", "15:04:05Z07:00", "03:46:40+02:00"),
        ("{time} Zone", "%T", "03:46:40 Zone"),
    ] {
        let launch = program.launch("").env("TZ", "Europe/Berlin").env("RLOG_FORMATTER", format);
        assert_eq!(launch.env("RLOG_TIME_FORMAT", time).run().stderr.trim_end(), expected);
    }
}

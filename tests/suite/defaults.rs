//! What a program gets with no option set.

use std::fs;

use rlog::sinks::{FnSink, MemorySink};
use rlog::{Config, Fields, Level, Logger, Preset, Value, default_logger, info, warn};

use crate::child::{case, kill_self};
use crate::evidence::*;

fn explained(config: &Config, name: &str) -> String {
    config.explain().iter().find(|setting| setting.name == name).unwrap().to_string()
}

fn spools(folder: impl AsRef<std::path::Path>) -> usize {
    names(folder).iter().filter(|name| name.ends_with(".spool")).count()
}

/// Whether the temporary folder is on a file system on which the presets are crash-safe.
fn is_safe_here(folder: &std::path::Path) -> bool {
    let config = Config::from(Preset::Service).file(folder.join("app.log"));
    crate::child::have(
        "ext4, XFS, tmpfs or NTFS",
        explained(&config, "RLOG_CRASH_SAFE").ends_with("(preset)"),
    )
}

#[test]
fn the_service_and_log_server_presets_survive_a_kill_unless_that_is_switched_off() {
    let program = child!(|| {
        match case().as_str() {
            "server" => rlog::enable_default_for_log_server(),
            "utility" => rlog::enable_default_for_utility(),
            _ => rlog::enable_default_for_service(),
        }
        if case() != "restart" {
            log_numbered(&default_logger(), 0, 0..1000);
            kill_self();
        }
    });
    if !is_safe_here(program.folder.path()) {
        return;
    }
    for (case, setting, is_safe) in [
        ("service", "", true),
        ("server", "", true),
        ("service", "no", false),
        ("utility", "", false),
        ("utility", "yes", true),
    ] {
        let program = program.fresh();
        program.launch(case).env("RLOG_CRASH_SAFE", setting).start().wait();
        assert_eq!(spools(&program.folder), usize::from(is_safe), "{case}, {setting}");
        assert_eq!(program.launch("restart").run().stderr, "");
        assert_eq!(names(&program.folder), ["app.log"]);
        if is_safe {
            assert_complete(&program.read("app.log"), 1, 1000);
        }
    }
}

#[cfg(target_os = "linux")]
#[test]
fn where_a_spool_is_not_safe_the_queue_is_in_memory_and_only_explain_says_why() {
    let program = child!(|| {
        fs::create_dir("logs").unwrap();
        crate::child::shell(&format!("mount -t {} none logs", case()));
        rlog::enable_default_for_service();
        info!("stored");
        rlog::flush().unwrap();
        println!("{} {}", spools("logs"), explained(&default_logger().config(), "RLOG_CRASH_SAFE"));
    });
    let cases = [
        ("tmpfs", "logs/app.log", "", "1 RLOG_CRASH_SAFE = yes (preset)\n"),
        ("ramfs", "logs/app.log", "", "a mapped file may fault when the disk is full\n"),
        ("ramfs", "logs/app.log", "yes", "1 RLOG_CRASH_SAFE = yes (variable RLOG_CRASH_SAFE)\n"),
        ("tmpfs -o size=1m", "logs/app.log", "", "No space left on device (os error 28)\n"),
        ("tmpfs", "/dev/null", "", "the queue is in memory, because /dev/null is not an ordinary file\n"),
    ];
    for (mount, path, setting, end) in cases.into_iter().filter(|_| crate::child::may_mount()) {
        let program = program.fresh();
        let launch = program.launch_under(&["unshare", "--mount"], mount);
        let ended = launch.env("RLOG_LOG_FILE", path).env("RLOG_CRASH_SAFE", setting).run();
        assert!(ended.stdout.ends_with(end) && ended.stderr.is_empty(), "{ended:?}");
        assert_eq!(ended.stdout.starts_with('0'), ended.stdout.contains("has no effect"));
    }
}

#[cfg(unix)]
#[test]
fn children_that_end_without_exit_leave_no_pile_of_spools() {
    let program = child!(|| {
        rlog::enable_default_for_service();
        for round in 0..10 {
            crate::child::reap(crate::child::fork(|| {
                log_numbered(&default_logger(), 0, round * 100..(round + 1) * 100);
                crate::child::exit_at_once();
            }));
        }
        assert_eq!(spools("."), 2);
        assert!(count(&crate::child::read("app.log")) >= 900);
    });
    if is_safe_here(program.folder.path()) {
        program.run();
    }
}

#[cfg(feature = "log")]
#[test]
fn an_adjusted_preset_takes_the_records_of_log_once_it_is_the_default() {
    let program = child!(|| {
        let config = Config::from(Preset::Service).file("logs/shop.log");
        match case().as_str() {
            "enable" => config.enable().unwrap(),
            "built" => rlog::set_default(Logger::builder().config(config).build().unwrap()),
            _ => rlog::set_default(Logger::new(bare_file("logs").open().unwrap())),
        }
        log::info!("from a dependency");
    });
    for case in ["enable", "built", "by hand"] {
        let program = program.fresh();
        program.launch(case).run();
        let stored = program.read("logs/shop.log") + &program.read("logs/app.log");
        assert_eq!(stored.ends_with("from a dependency\n"), case != "by hand", "{case}");
    }
}

#[test]
fn enable_fails_only_for_what_the_program_got_wrong() {
    let program = child!(|| {
        fs::write("logs", "in the way").unwrap();
        assert!(Config::from(Preset::LogServer).generations(0).enable().is_err());
        assert!(Config::from(Preset::LogServer).file("logs/own.log").enable().is_err());
        Config::from(Preset::LogServer).max_bytes(1000).enable().unwrap();
        info!("on stderr");
    });
    assert!(program.launch("").env("RLOG_LOG_FILE", "logs/app.log").run().stderr.ends_with("on stderr\n"));
}

#[test]
fn a_record_whose_file_cannot_be_opened_is_printed_once() {
    let program = child!(|| {
        fs::write("logs", "in the way").unwrap();
        match case().as_str() {
            "service" => rlog::enable_default_for_service(),
            "utility" => rlog::enable_default_for_utility(),
            "server" => rlog::enable_default_for_log_server(),
            _ => {}
        }
        info!("<0:0>");
        warn!("<1:0>");
    });
    for (case, errors) in
        [("service", ""), ("service", "logs/errors.log"), ("utility", ""), ("server", ""), ("none", "")]
    {
        let launch =
            program.launch(case).env("RLOG_LOG_FILE", "logs/app.log").env("RLOG_OUTPUT_ERRORS_TO", errors);
        let ended = launch.env("RLOG_OUTPUT_ERRORS_LEVEL", if errors.is_empty() { "" } else { "WARN" }).run();
        assert_complete(&(ended.stdout + &ended.stderr), 2, 1);
    }
}

#[test]
fn after_close_warnings_go_to_stderr_and_the_rest_of_what_the_rules_show_is_counted() {
    let program = child!(|| {
        let logger = match case().as_str() {
            "service" => (rlog::enable_default_for_service(), default_logger()).1,
            "own" => Preset::LogServer.logger(),
            _ => default_logger(),
        };
        if case() == "own" { logger.close() } else { rlog::close() }.unwrap();
        rlog::debug!(logger: logger, "hidden");
        info!(logger: logger, "counted");
        rlog::error!(logger: logger, target: "noisy", "hidden");
        rlog::error!(logger: logger, password = "hunter2"; "rollback failed");
        assert_eq!(logger.stats().dropped, 1);
    });
    for case in ["service", "own", "no set-up"] {
        let program = program.fresh();
        let launch = program.launch(case).env("RLOG_LOG_LEVEL", "INFO,noisy=NONE");
        let ended = launch.env("RLOG_FORMATTER", "{level} {message} {fields}").run();
        assert_eq!(
            (&*ended.stdout, &*ended.stderr),
            ("", "ERROR rollback failed password=[redacted]\n"),
            "{case}"
        );
        assert!(!program.read("app.log").contains("counted"));
    }
}

#[test]
fn a_panics_record_has_the_backtrace_that_rust_backtrace_asks_for() {
    #[inline(never)]
    fn settle_invoice() {
        panic!("no such account");
    }
    let program = child!(|| {
        rlog::enable_default_for_service();
        std::panic::catch_unwind(settle_invoice).unwrap_err();
    });
    for (style, has_trace, has_hook) in
        [("", false, false), ("0", false, false), ("1", true, false), ("full", true, true)]
    {
        let program = program.fresh();
        program.launch("").env("RUST_BACKTRACE", style).run();
        let stored = program.read("app.log");
        assert!(
            stored.contains("no such account") && stored.lines().skip(2).all(|line| line.starts_with('\t'))
        );
        assert_eq!(stored.contains("stack backtrace:"), has_trace, "{stored}");
        // The tests' Windows build has no names for its frames.
        if cfg!(unix) {
            assert_eq!(
                (stored.contains("settle_invoice"), stored.contains("on_panic")),
                (has_trace, has_hook),
                "{stored}"
            );
        }
    }
}

#[test]
fn a_verbosity_other_than_zero_wins_over_the_environments_bare_level() {
    let program = child!(|| {
        rlog::enable_default_for_cli(case().parse().unwrap());
        let level = |name| default_logger().child(name).level().map_or("NONE", Level::as_str);
        print!("{} {}", level("app"), level("hyper"));
    });
    for variable in ["RUST_LOG", "RLOG_LOG_LEVEL"] {
        for (verbosity, rules, expected) in [
            ("1", "info", "DEBUG DEBUG"),
            ("-3", "info", "NONE NONE"),
            ("0", "warn", "WARN WARN"),
            ("1", "info,hyper=warn", "DEBUG WARN"),
            ("1", "hyper=warn", "DEBUG WARN"),
        ] {
            let stdout = program.launch(verbosity).without_file().env(variable, rules).run().stdout;
            assert_eq!(stdout, expected, "{verbosity} under {variable}={rules}");
        }
    }
}

#[test]
fn a_field_that_is_set_again_and_again_keeps_only_its_last_value() {
    let (memory, body) = (MemorySink::new(), "x".repeat(65_000));
    let (mut logger, mut fields) = (Logger::new(memory.clone()), Fields::new());
    for round in 0..400 {
        logger = logger.with_field("body", &*body).with_field("round", round);
        fields = fields.with("body", &*body).with("round", round);
    }
    info!(logger: logger, "");
    let expected = [("body", Value::Str(&body)), ("round", Value::I64(399))];
    assert!(memory.records()[0].as_record().fields().eq(expected) && fields.iter().eq(expected));

    // Past the number of fields from which a list keeps an index.
    let mut fields = Fields::new();
    for number in 0..5000 {
        fields.push(&format!("key{}", number % 50), number);
    }
    assert!(fields.iter().map(|(_, value)| value).eq((4950..5000).map(Value::I64)));
}

#[test]
fn a_lazy_field_that_has_been_replaced_is_no_longer_computed() {
    let (calls, counted) = std::sync::mpsc::channel();
    let mut logger = Logger::new(FnSink::new(|record| {
        assert!(record.fields().eq([("a", Value::I64(1)), ("b", Value::I64(99)), ("c", Value::I64(2))]));
        Ok(())
    }));
    logger = logger.with_field("a", 1);
    for round in 0..100 {
        let [for_b, for_c] = [(); 2].map(|()| calls.clone());
        logger = logger.with_lazy_field("b", move || for_b.send(round).map_or(0, |()| round));
        logger = logger.with_lazy_field("c", move || for_c.send(-1).is_ok()).with_field("c", 2);
    }
    info!(logger: logger, "");
    assert_eq!((Vec::from_iter(counted.try_iter()), logger.stats().dropped), (vec![99], 0));
}

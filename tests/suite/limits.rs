//! `RLOG_RATE_LIMIT` and `RLOG_FLIGHT_RECORDER`.

use std::fs;
use std::time::Duration;

use rlog::{Config, Level, Logger, Record, debug, default_logger, error, info, trace};

use crate::child::{case, read};
use crate::evidence::*;

#[test]
fn each_call_site_has_its_limit_and_what_is_held_back_is_always_told() {
    let program = child!(|| {
        fs::write("app.conf", "RLOG_RATE_LIMIT = 3/h\nRLOG_FLIGHT_RECORDER = 5\n").unwrap();
        if case() == "cli" {
            rlog::enable_default_for_cli(0)
        } else {
            rlog::enable_default_for_log_server()
        }
        for n in 0..10 {
            info!("<0:{n}>");
            info!("<1:{n}>");
            debug!("hidden, so it uses up nothing");
        }
        assert_eq!(rlog::stats().dropped, 14);
        match &*case() {
            "close" => rlog::close().unwrap(),
            "flush" => rlog::flush().inspect(|()| assert!(read("app.log").contains("suppressed"))).unwrap(),
            "lifted" => {
                fs::write("app.conf", "RLOG_RATE_LIMIT = off\n").unwrap();
                rlog::update_env();
                log_numbered(&default_logger(), 2, 0..10);
            }
            _ => {}
        }
    })
    .with_conf();
    for case in ["exit", "close", "flush", "lifted", "cli"] {
        let program = program.fresh();
        let launch = program.launch(case);
        let text = if case == "cli" {
            launch.without_file().run().stderr
        } else {
            (launch.run(), program.read("app.log")).1
        };
        let (limited, after) = text.rsplit_once("rlog held back 7 records suppressed=7").unwrap();
        assert_complete(limited, 2, 3);
        assert_eq!(
            (text.matches("suppressed=7").count(), count(after)),
            (2, if case == "lifted" { 10 } else { 0 }),
            "{case}"
        );
    }
}

#[test]
fn a_new_window_lets_records_through_again() {
    let memory = rlog::sinks::MemorySink::new();
    let limited = |burst| {
        Logger::builder()
            .config(Config::new().rate_limit(burst, Duration::from_secs(1)))
            .sink(memory.clone())
            .build()
    };
    let log = limited(1).unwrap();
    for millis in [0, 10, 999, 1000] {
        let time = std::time::UNIX_EPOCH + Duration::from_millis(millis);
        log.log(&Record::new(time, Level::Info, &millis.to_string()).with_location("a.rs", 1));
    }
    assert_eq!(memory.messages(), ["0", "rlog held back 2 records", "1000"]);
    assert!(limited(0).is_err());
}

#[test]
fn records_with_no_place_are_limited_by_target_and_level_and_a_report_has_the_common_fields() {
    let (memory, config) =
        (rlog::sinks::MemorySink::new(), Config::new().rate_limit(1, Duration::from_secs(3600)));
    let log = Logger::builder()
        .config(config.fields("service=shop").unwrap())
        .sink(memory.clone())
        .build()
        .unwrap();
    for (level, target) in [(Level::Info, "a"), (Level::Info, "a"), (Level::Error, "a"), (Level::Info, "b")] {
        log.log(&Record::now(level, "").with_target(target));
    }
    log.flush().unwrap();
    let expected =
        "INFO a service=shop\nERROR a service=shop\nINFO b service=shop\nINFO a service=shop suppressed=1\n";
    assert_eq!(text_of(&memory, "{level} {target} {fields}"), expected);
}

#[cfg(unix)]
#[test]
fn a_forked_child_repeats_neither_kept_records_nor_reports() {
    let program = child!(|| {
        rlog::enable_default_for_log_server();
        debug!("clue");
        (0..3).for_each(|_| info!("often"));
        crate::child::reap(crate::child::fork(|| error!("in the child")));
        error!("in the parent");
    });
    program.launch("").env("RLOG_RATE_LIMIT", "1/h").env("RLOG_FLIGHT_RECORDER", "5").run();
    assert_eq!(
        ["clue", "suppressed", "in the"].map(|text| program.read("app.log").matches(text).count()),
        [1, 1, 2]
    );
}

#[cfg(unix)]
#[test]
fn what_was_held_back_is_told_before_a_fork_whose_parent_runs_no_exit_hook() {
    let program = child!(|| {
        rlog::enable_default_for_log_server();
        default_logger().reconfigure(|config| config.file(case())).unwrap();
        (0..5).for_each(|_| info!("often"));
        unsafe {
            libc::fork();
            libc::_exit(0);
        }
    });
    for file in ["app.log", "moved.log"] {
        let program = program.fresh();
        program.launch(file).env("RLOG_RATE_LIMIT", "1/h").run();
        assert_eq!(program.read(file).matches("suppressed=4").count(), 1, "{file}");
    }
}

#[test]
fn the_flight_recorder_writes_hidden_debug_records_to_the_main_file_before_an_error() {
    let program = child!(|| {
        let conf = |size| {
            fs::write("app.conf", format!("RLOG_FLIGHT_RECORDER = {size}\nRLOG_OUTPUT_COPY_TO = copy.log\n"))
                .unwrap()
        };
        conf(2);
        rlog::Preset::Console.enable();
        (1..=3).for_each(|n| debug!("d{n}"));
        trace!("never");
        debug!(target: "shown", "shown");
        info!("i");
        // A change that does not concern it leaves what it has.
        rlog::set_level("INFO,shown=DEBUG,other=WARN").unwrap();
        error!("e1");
        error!("e2");
        conf(0);
        rlog::update_env();
        assert!(!rlog::log_enabled!(Level::Debug));
        debug!("d4");
        error!("e3");
    })
    .with_conf();
    let console = program
        .launch("")
        .env("RLOG_FORMATTER", "{message}")
        .env("RLOG_LOG_LEVEL", "INFO,shown=DEBUG")
        .run()
        .stdout;
    assert_eq!(program.read("app.log").split_once('\n').unwrap().1, "shown\ni\nd2\nd3\ne1\ne2\ne3\n");
    assert_eq!([console, program.read("copy.log")], ["shown\ni\ne1\ne2\ne3\n"; 2]);
}

//! Sub-loggers, level rules and the default logger.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};
use std::thread;
use std::time::{Duration, UNIX_EPOCH};

use rlog::sinks::{BufferedSink, MemorySink};
use rlog::{Level, Logger, Record, debug, default_logger, info, log_enabled};

use crate::child::wait_until;
use crate::evidence::*;

#[test]
fn sub_loggers_add_names_fields_and_prefixes() {
    let (root, memory) = memory_logger();
    let pool = root
        .child("db")
        .with_prefix("[eu] ")
        .with_fields([("a", 1), ("b", 2)])
        .child("pool")
        .with_prefix("> ")
        .with_field("a", 3);
    info!(logger: pool, b = 4; "hello");
    info!(logger: rlog::module_logger!(root), "here");
    assert_eq!(
        text_of(&memory, "{logger}: {message} {fields}"),
        "db.pool: [eu] > hello a=3 b=4\nsuite.loggers: here\n"
    );
    assert_eq!(root.children().iter().map(Logger::label).collect::<Vec<_>>(), ["db", "suite"]);
}

#[test]
fn a_lazy_field_runs_once_for_each_record_that_is_logged() {
    let (root, memory) = memory_logger();
    let runs = AtomicU64::new(0);
    let log = root
        .with_field("run", "outer")
        .with_lazy_field("run", move || runs.fetch_add(1, SeqCst))
        .with_field("z", 0);
    log.set_level("INFO").unwrap();
    [Level::Info, Level::Debug, Level::Warn]
        .into_iter()
        .for_each(|level| rlog::log!(logger: log, level, "m"));
    assert_eq!(text_of(&memory, "{fields}"), "run=0 z=0\nrun=1 z=0\n");
}

#[test]
fn file_rules_come_first_and_then_the_longest_name() {
    let (root, _) = memory_logger();
    let shows = |rules: &str, name: &str, target: &str| {
        root.set_level(rules).unwrap();
        Level::ALL.into_iter().find(|&level| log_enabled!(logger: root.child(name), target: target, level))
    };
    let rules = " warn , tokio = debug,tokio::net=error, my-app=trace,db.pool=none,db=audit";
    assert_eq!(shows(rules, "", "tokio::fs"), Some(Level::Debug));
    assert_eq!(shows(rules, "", "tokio::net::tcp"), Some(Level::Error));
    assert_eq!(shows(rules, "", "tokio_util"), Some(Level::Warn));
    assert_eq!(shows(rules, "", "my_app::x"), Some(Level::Trace));
    assert_eq!(shows(rules, "db.other", "x"), Some(Level::Audit));
    assert_eq!(shows(rules, "db.pool", "tokio"), None);
    assert_eq!(shows("db=NONE,log*=ERROR,loggers.rs=DEBUG", "db", "x"), Some(Level::Error));
    assert_eq!(shows("uite/loggers.rs=NONE,suite/*.rs=DEBUG", "", "x"), Some(Level::Debug));

    root.set_level("ALL").unwrap();
    root.suppress("other, loggers");
    assert_eq!([Level::Debug, Level::Info].map(|level| root.is_enabled(level)), [false, true]);
    for bad in ["LOUD", "INFO,db=LOUD", "INFO;db=DEBUG", "=INFO", "[=INFO"] {
        assert!(root.set_level(bad).unwrap_err().to_string().contains(bad));
    }
    assert_eq!(root.level(), Some(Level::Trace), "a refused call changes nothing");
}

#[test]
fn one_call_site_serves_loggers_with_different_levels_and_switches() {
    let (root, memory) = memory_logger();
    root.set_level("INFO,db=DEBUG").unwrap();
    let all =
        || ["db", "http", "db.pool"].into_iter().for_each(|name| debug!(logger: root.child(name), "{name}"));
    all();
    root.child("db").set_enabled(false);
    all();
    root.child("db").set_enabled(true);
    root.child("db.pool").set_enabled(false);
    all();
    assert_eq!(memory.messages(), ["db", "db.pool", "db"]);
}

#[test]
fn a_record_made_elsewhere_keeps_its_time_and_obeys_the_rules() {
    let (log, memory) = memory_logger();
    log.set_level("INFO").unwrap();
    let time = UNIX_EPOCH - Duration::new(5, 7);
    [Level::Debug, Level::Info].into_iter().for_each(|level| log.log(&Record::new(time, level, "old")));
    assert_eq!(memory.take().iter().map(|record| record.as_record().time()).collect::<Vec<_>>(), [time]);
}

#[test]
fn dropping_the_last_handle_drains_the_sinks() {
    let memory = MemorySink::new();
    let child = Logger::new(BufferedSink::new(memory.clone())).child("db");
    log_numbered(&child, 0, 0..1000);
    drop(child);
    assert_eq!(memory.records().len(), 1000);
}

#[test]
fn sinks_and_defaults_can_be_replaced_under_load_with_each_record_in_one_place_and_in_order() {
    child!(|| {
        let memory = MemorySink::new();
        let sink = || BufferedSink::builder().capacity_bytes(8192).build(memory.clone());
        rlog::set_default(Logger::new(sink()));
        thread::scope(|scope| {
            let load = scope.spawn(|| log_from_threads(&default_logger(), 4, 30_000));
            for round in (0..).take_while(|_| !load.is_finished()) {
                if round % 2 == 0 {
                    default_logger().set_sink(sink())
                } else {
                    rlog::set_default(Logger::new(sink()))
                }
            }
        });
        rlog::close().unwrap();
        assert_complete(&memory.messages().join("\n"), 4, 30_000);
    })
    .run();
}

#[test]
fn children_of_the_default_follow_whichever_is_installed() {
    child!(|| {
        static DB: LazyLock<Logger> = LazyLock::new(|| default_logger().child("db"));
        LazyLock::force(&DB);
        let memories = [MemorySink::new(), MemorySink::new()];
        for memory in &memories {
            rlog::set_default(Logger::new(BufferedSink::new(memory.clone())).child("app"));
            rlog::set_default(default_logger().with_field("n", 1));
            info!(logger: DB, "here");
        }
        assert_eq!(
            text_of(&memories[0], "{logger} {message} {fields}"),
            "app.db here n=1\n",
            "the old default was drained"
        );
        wait_until("the second", || memories[1].records().len() == 1);
    })
    .run();
}

#[test]
fn the_error_handler_may_log_and_change_settings() {
    child!(|| {
        let told = Arc::new(AtomicU64::new(0));
        let count = told.clone();
        rlog::set_error_handler(move |error| {
            rlog::warn!("{error}");
            rlog::set_level("DEBUG").unwrap();
            count.fetch_add(1, SeqCst);
        });
        info!("first");
        assert_eq!((told.load(SeqCst), rlog::is_debug_enabled()), (1, true));
    })
    .launch("")
    .env("RLOG_LOG_LEVEL", "LOUD")
    .run();
}

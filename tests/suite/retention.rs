//! Which old files are kept when nobody has said how many.

use std::fs;
use std::time::Duration;

use rlog::sinks::{FileSinkBuilder, Naming};
use rlog::{Logger, default_logger};

use crate::child::{case, read};
use crate::evidence::*;

/// Logs one record into each of `files` files.
fn fill(file: FileSinkBuilder, files: std::ops::Range<u64>) {
    log_numbered(&Logger::new(file.max_bytes(1).open().unwrap()), 0, files);
}

#[test]
fn a_count_that_nobody_set_removes_only_the_oldest_file_for_each_rotation_and_says_so_once() {
    let program = child!(|| {
        let naming = if case() == "timestamped" { Naming::Timestamped } else { Naming::Numbered };
        let file = || bare_file("logs").naming(naming);
        let stored = || {
            let texts = names("logs").into_iter().map(|name| read(format!("logs/{name}")));
            let mut numbers = numbers(&texts.collect::<String>()).remove(&0).unwrap();
            numbers.sort();
            numbers
        };
        fill(file().generations(18), 0..18);
        drop(file().open().unwrap());
        assert_eq!(stored(), Vec::from_iter(0..18));
        fill(file(), 18..21);
        assert_eq!(stored(), Vec::from_iter(3..21));
        if naming == Naming::Numbered {
            fs::remove_file("logs/app.5.log").unwrap();
            fill(file(), 21..24);
            assert_eq!(stored(), Vec::from_iter((6..24).filter(|&number| number != 15)));
        }
        drop(file().generations(3).open().unwrap());
        assert_eq!(stored().len(), 3);
    });
    for case in ["numbered", "timestamped"] {
        let stderr = program.fresh().launch(case).run().stderr;
        assert!(stderr.lines().count() == 1 && stderr.contains("has more files than the 3"), "{stderr}");
    }
}

#[test]
fn three_files_are_kept_by_default_without_a_word() {
    let program = child!(|| {
        for run in 0..4 {
            fill(bare_file("numbered"), 5 * run..5 * run + 5);
            fill(bare_file("timestamped").naming(Naming::Timestamped), run..2 * run + 1);
        }
    });
    assert_eq!(program.run().stderr, "");
    assert_eq!(["numbered", "timestamped"].map(|folder| names(program.path(folder)).len()), [3, 3]);
}

#[test]
fn a_presets_count_removes_no_file_at_a_start_or_when_a_line_of_the_conf_file_goes() {
    let program = child!(|| {
        fill(bare_file(".").generations(18), 0..18);
        rlog::enable_default_for_service();
        for conf in ["RLOG_GENERATIONS = 20\n", "# no more\n"] {
            fs::write("app.conf", conf).unwrap();
            rlog::update_env();
        }
    })
    .with_conf();
    assert_eq!(program.run().stderr.lines().count(), 1);
    assert_eq!(generations(&program.folder).len(), 18);
}

#[test]
fn a_count_that_nobody_set_yields_to_an_age_or_a_budget() {
    let program = child!(|| {
        rlog::enable_default_for_service();
        log_numbered(&default_logger(), 0, 0..9);
        let explained = default_logger().config().explain();
        print!("{}", explained.iter().find(|setting| setting.name == "RLOG_GENERATIONS").unwrap());
    });
    for (limit, value, count, kept) in [
        ("RLOG_MAX_AGE", "30d", "", 10),
        ("RLOG_MAX_TOTAL_BYTES", "5GB", "", 10),
        ("RLOG_MAX_AGE", "30d", "4", 4),
    ] {
        let program = program.fresh();
        let ended = program
            .launch("")
            .env("RLOG_MAX_BYTES", "1")
            .env(limit, value)
            .env("RLOG_GENERATIONS", count)
            .run();
        assert_eq!((generations(&program.folder).len(), &*ended.stderr), (kept, ""), "{limit}");
        assert_eq!(ended.stdout.contains(&format!("has no effect: {limit} decides")), count.is_empty());
    }
    let folder = tempfile::tempdir().unwrap();
    fill(bare_file(&folder).max_age(Duration::from_secs(3600)), 0..10);
    assert_complete(&generations(&folder).concat(), 1, 10);
}

#[test]
fn a_limit_with_a_doubtful_unit_is_reported_and_removes_no_file() {
    let program = child!(|| {
        fill(bare_file(".").generations(3), 0..3);
        let yesterday = std::time::SystemTime::now() - Duration::from_secs(86_400);
        fs::File::options().write(true).open("app.2.log").unwrap().set_modified(yesterday).unwrap();
        rlog::enable_default_for_service();
    });
    for (limit, value, advice) in [("RLOG_MAX_AGE", "6M", "180d"), ("RLOG_MAX_TOTAL_BYTES", "5", "5MB")] {
        let program = program.fresh();
        let stderr = program.launch("").env(limit, value).run().stderr;
        assert_eq!((generations(&program.folder).len(), stderr.contains(advice)), (3, true), "{stderr}");
    }
}

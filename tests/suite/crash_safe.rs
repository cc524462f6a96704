//! Crash-safe mode: SIGKILL, recovery, and damaged spools.

use std::fs::{self, File};
#[cfg(unix)]
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use rlog::sinks::{BufferedSink, FileSink};
use rlog::{Logger, default_logger};

use crate::child::{Program, case, kill_self, read, wait_until};
use crate::evidence::*;

/// A spool of format version 1, with 40 records that were never written.
const VERSION_1: &[u8] = include_bytes!("../data/version-1.spool");
/// The same of version 2, from eight threads in two lanes.
const VERSION_2: &[u8] = include_bytes!("../data/version-2.spool");
const SPOOL: &str = ".app.log.0000000000000001-00000001.spool";

/// Counters that outlive the process: one for each thread's returned calls, then one for "started".
fn counters(path: impl AsRef<Path>) -> &'static [AtomicU64; 5] {
    let file = File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap();
    file.set_len(40).unwrap();
    unsafe { &*Box::leak(Box::new(memmap2::MmapRaw::map_raw(&file).unwrap())).as_ptr().cast() }
}

fn spools(program: &Program) -> Vec<PathBuf> {
    names(&program.folder)
        .iter()
        .filter(|name| name.ends_with(".spool"))
        .map(|name| program.path(name))
        .collect()
}

#[test]
fn every_acknowledged_record_survives_sigkill_once_whole_and_in_order() {
    const TAIL: &str = " the end of a whole line";
    let file = |folder: &Path| bare_file(folder).max_bytes(150_000).generations(10_000);
    let program = child!(|| {
        let counters = counters("counters");
        counters[4].store(1, SeqCst);
        if case() == "recover" {
            file(".".as_ref()).recover().unwrap();
            return;
        }
        let log = Logger::new(
            BufferedSink::builder()
                .capacity_bytes(512 << 10)
                .crash_safe(true)
                .build(file(".".as_ref()).open().unwrap()),
        );
        thread::scope(|scope| {
            for (source, returned) in counters[..4].iter().enumerate() {
                let log = &log;
                scope.spawn(move || {
                    for number in 0u64.. {
                        let width = if number % 4000 == 3999 { 70_000 } else { 100 };
                        rlog::info!(logger: log, "<{source}:{number}>{}{TAIL}", " ".repeat(width));
                        returned.store(number + 1, SeqCst);
                    }
                });
            }
        });
    });
    let (mut random, mut recovered) = (fastrand::Rng::with_seed(7), 0);
    // Starting a process takes far longer on Windows.
    for round in 0..if cfg!(windows) { 30 } else { 200 } {
        let program = program.fresh();
        let counters = counters(program.path("counters"));
        let mut kill_soon = |case, after: &AtomicU64, micros| {
            counters[4].store(0, SeqCst);
            let mut running = program.launch(case).start();
            while after.load(SeqCst) == 0 && running.is_alive() {
                thread::yield_now();
            }
            thread::sleep(Duration::from_micros(random.u64(0..micros)));
        };
        kill_soon("log", &counters[0], 30_000);
        (0..round % 3).for_each(|_| kill_soon("recover", &counters[4], 8_000));
        recovered += file(program.folder.path()).recover().unwrap();

        let text = generations(&program.folder).concat();
        assert!(
            text.lines().all(|line| (line.ends_with(TAIL) && line.matches('<').count() == 1)
                || line.starts_with("rlog recovered")),
            "round {round}"
        );
        let found = numbers(&text);
        for (source, returned) in (0..).zip(&counters[..4]) {
            let numbers = found.get(&source).map_or(&[][..], Vec::as_slice);
            assert!(
                numbers.iter().copied().eq(0..numbers.len() as u64),
                "round {round}: repeated or out of order"
            );
            assert!(numbers.len() as u64 >= returned.load(SeqCst), "round {round}: lost");
        }
        assert!(spools(&program).is_empty());
    }
    assert!(recovered > 0);
}

#[cfg(unix)]
#[test]
fn a_live_spool_is_private_and_left_alone_and_a_dead_one_is_written_at_the_next_start() {
    let program = child!(|| {
        rlog::enable_default_for_service();
        if case() == "stay" {
            // With the file's lock taken the writer has to wait, so the records stay in the spool.
            rlog::flush().unwrap();
            let lock = File::open("app.log").unwrap();
            lock.lock().unwrap();
            log_numbered(&default_logger(), 0, 0..500);
            kill_self();
        } else if case() == "idle" {
            fs::write("ready", "").unwrap();
            loop {
                thread::park()
            }
        }
    });
    let launch = |case| program.launch(case).env("RLOG_CRASH_SAFE", "yes");
    let idle = launch("idle").start();
    wait_until("the idle process", || program.path("ready").exists());
    let live = spools(&program);
    assert_eq!(fs::metadata(&live[0]).unwrap().permissions().mode() & 0o777, 0o600);
    launch("stay").start().wait();
    launch("").run();
    assert_complete(&program.read("app.log"), 1, 500);
    assert!(program.read("app.log").contains("recovered=500"));
    assert_eq!(spools(&program), live, "a clean exit removes its own spool too");
    drop(idle);
}

#[cfg(unix)]
#[test]
fn a_spool_is_recovered_in_order_across_threads() {
    let program = child!(|| {
        let log = Logger::new(BufferedSink::builder().crash_safe(true).build(bare_file(".").open().unwrap()));
        // With the file's lock taken the writer has to wait, so the records stay in the spool.
        let lock = File::open("app.log").unwrap();
        lock.lock().unwrap();
        for first in (0..1000).step_by(5) {
            thread::scope(|scope| drop(scope.spawn(|| log_numbered(&log, 0, first..first + 5))));
        }
        kill_self();
    });
    program.launch("").start().wait();
    assert_eq!(bare_file(&program.folder).recover(), Ok(1000));
    assert_complete(&program.read("app.log"), 1, 1000);
}

#[test]
fn a_spool_of_version_2_opens_whole() {
    child!(|| {
        fs::write(SPOOL, VERSION_2).unwrap();
        let format = pattern("{time} {level} {logger} {target} {file}:{line} {function} {message} {fields}");
        assert_eq!(FileSink::builder("app.log").format(format).recover(), Ok(40));
        assert!(read("app.log").starts_with(include_str!("../data/version-2.log")));
        assert_complete(&read("app.log"), 1, 40);
    })
    .run();
}

#[test]
fn a_spool_of_version_1_opens_whole() {
    child!(|| {
        fs::write(SPOOL, VERSION_1).unwrap();
        let format = pattern("{time} {level} {logger} {target} {file}:{line} {function} {message} {fields}");
        assert_eq!(FileSink::builder("app.log").format(format).recover(), Ok(40));
        assert!(read("app.log").starts_with(include_str!("../data/version-1.log")));
        assert_eq!((read("app.log").lines().count(), names(".")), (41, vec!["app.log".to_owned()]));
    })
    .run();
}

#[test]
fn a_cut_or_corrupted_spool_yields_only_true_records_and_the_damage_is_reported() {
    child!(|| {
        static TOLD: AtomicU64 = AtomicU64::new(0);
        rlog::set_error_handler(|error| {
            _ = TOLD.fetch_add(error.to_string().contains("is damaged").into(), SeqCst)
        });
        let recover = |spool: &[u8]| {
            let (folder, before) = (tempfile::tempdir().unwrap(), TOLD.load(SeqCst));
            fs::write(folder.path().join(SPOOL), spool).unwrap();
            bare_file(&folder).recover().unwrap();
            let reported = TOLD.load(SeqCst) > before;
            assert_eq!(folder.path().join(format!("{SPOOL}-damaged")).exists(), reported);
            let text = read(folder.path().join("app.log"));
            (
                text.lines()
                    .filter(|line| !line.starts_with("rlog recovered"))
                    .map(String::from)
                    .collect::<Vec<_>>(),
                reported,
            )
        };
        let samples = [VERSION_1, VERSION_2].map(|sample| (sample, recover(sample).0));
        let mut random = fastrand::Rng::with_seed(8);
        for round in 0..1200 {
            let (mut spool, truth) = (samples[round / 600].0.to_vec(), &samples[round / 600].1);
            let at = [random.usize(..32), 4096 + random.usize(..64), random.usize(8192..spool.len())]
                [(round / 3 % 8).min(2)];
            match round % 3 {
                0 => spool.truncate(at),
                1 => spool[at] ^= 1 << random.u8(..8),
                _ => spool[at..].iter_mut().take(random.usize(1..300)).for_each(|byte| *byte = random.u8(..)),
            }
            let (lines, reported) = recover(&spool);
            let mut rest = truth.iter();
            assert!(
                lines.iter().all(|line| rest.any(|true_line| true_line == line)),
                "round {round}: invented, repeated or out of order"
            );
            assert!(reported || lines == *truth, "round {round}: silent loss");
            assert!(
                round % 3 != 1 || lines.len() >= truth.len() - 1,
                "round {round}: one bit cost more than one record"
            );
        }
    })
    .run();
}

#[cfg(unix)]
#[test]
fn a_script_that_empties_the_spool_costs_only_counted_records() {
    let program = child!(|| {
        rlog::enable_default_for_log_server();
        let logger = rlog::default_logger();
        std::thread::scope(|scope| {
            if case() == "busy" {
                scope.spawn(|| log_numbered(&logger, 1, 0..200_000));
                crate::child::wait_until("the flood", || !crate::child::read("app.log").is_empty());
            }
            let spool = names(".").into_iter().find(|name| name.ends_with(".spool")).unwrap();
            std::fs::File::create(spool).unwrap();
            log_numbered(&logger, 0, 0..1);
        });
        assert!(rlog::flush().unwrap_err().to_string().contains("spool was truncated"));
        log_numbered(&logger, 2, 0..100_000);
        rlog::close().unwrap();
        let (stored, dropped) = (crate::child::read("app.log"), rlog::stats().dropped);
        assert!(numbers(&stored)[&2].iter().copied().eq(0..100_000) && announced(&stored) == dropped);
        // The batch that the writer had in its hands is counted whole, though some of it may be written.
        let (accepted, twice) = if case() == "busy" { (300_001, 1024) } else { (100_001, 0) };
        assert!((accepted..=accepted + twice).contains(&(count(&stored) + dropped)), "{dropped}");
    });
    for (case, signals) in [("idle", "yes"), ("idle", "no"), ("busy", "yes")] {
        program.fresh().launch(case).env("RLOG_CRASH_SAFE", "yes").env("RLOG_SIGNALS", signals).run();
    }
}

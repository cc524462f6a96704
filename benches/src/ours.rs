//! rlog in each of its set-ups, and the two limits.

use std::cell::RefCell;
use std::fmt::Write as _;
use std::fs::File;
use std::hint::black_box;
use std::io::Write as _;
use std::time::SystemTime;

use rlog::sinks::{BufferedSink, FileSink};
use rlog::{Config, Format, Logger, Preset};

use crate::case::{Case, Figures, Load, Shape, Subject};
use crate::mixed::NAMES;
use crate::workload::{USERS, drive, timed};
use crate::{FILE, Outcome, measure, measure_filtered, mixed};

pub fn rlog(case: Case) -> Outcome<Figures> {
    let file = || FileSink::builder(FILE).max_bytes(u64::MAX);
    let queue = BufferedSink::builder().crash_safe(case.subject == Subject::RlogCrashSafe);
    rlog::set_default(match (case.subject, case.subject.conf()) {
        (_, Some(conf)) => {
            let mut conf = conf.to_owned();
            if case.subject == Subject::RlogDeadCollector {
                writeln!(conf, "{}", std::net::TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())?;
                rlog::set_error_handler(|_| ());
            }
            std::fs::write("live.conf", format!("RLOG_LOG_LEVEL = INFO,hyper=WARN,db.rs=DEBUG\n{conf}"))?;
            let config = Config::from(Preset::Service).conf_file("live.conf");
            if case.load == Load::Start {
                let start = || config.enable().map(|()| rlog::info!("listening")).expect("the preset starts");
                return Ok(timed(case, start));
            }
            Logger::builder().config(config).build()?
        }
        (Subject::RlogJson | Subject::RlogJsonInSpan, _) => {
            Logger::new(queue.build(file().format(Format::Json).open()?))
        }
        _ => Logger::new(queue.build(file().open()?)),
    });
    if case.subject == Subject::RlogViaLog {
        rlog::install_log_bridge()?;
    }
    if case.load == Load::Filtered {
        return filtered(case);
    }
    let finish = || rlog::close().expect("rlog closes");
    Ok(match case.subject {
        Subject::RlogViaLog => measure!(case, finish, captures log::info),
        Subject::RlogViaTracing | Subject::RlogJsonInSpan => {
            rlog::install_tracing_bridge()?;
            measure!(case, finish, captures tracing::info)
        }
        _ if case.shape == Shape::Mixed => {
            let named = NAMES.map(|name| rlog::default_logger().child(name));
            macro_rules! call {
                (plain $($message:tt)+) => { rlog::info!($($message)+) };
                (fields [$($fields:tt)+] $($message:tt)+) => { rlog::info!($($fields)+; $($message)+) };
                (named $index:tt $($message:tt)+) => { rlog::info!(logger: named[$index], $($message)+) };
            }
            drive(case, finish, mixed!(call))
        }
        Subject::RlogJson
        | Subject::RlogFields
        | Subject::RlogFieldsBare
        | Subject::RlogRedactingNone
        | Subject::RlogRedactingOne => {
            drive(case, finish, |i, user| rlog::info!(id = i, user, ms = i % 977, ok = i & 3 == 0; "request"))
        }
        _ => measure!(case, finish, captures rlog::info),
    })
}

fn filtered(case: Case) -> Outcome<Figures> {
    // Rules that show DEBUG elsewhere, except through `log`, where the baseline is its one load.
    let level = if case.subject == Subject::RlogViaLog { "WARN" } else { "DEBUG" };
    let rules: String = (0..50).map(|n| format!(",other{n}={level},file{n}*.rs={level}")).collect();
    rlog::set_level(&format!("INFO{rules}"))?;
    let children = NAMES.map(|name| rlog::default_logger().child(name));
    // The same loop serves both rows: the loggers that take turns at each site are two, or one twice.
    let loggers = black_box([&children[0], &children[usize::from(case.subject == Subject::RlogSharedSite)]]);
    Ok(match case.subject {
        Subject::RlogViaLog => measure_filtered!(case, |i| log::debug!("request {}", { i })),
        Subject::RlogChild | Subject::RlogSharedSite => {
            measure_filtered!(case, |i| rlog::debug!(logger: loggers[i as usize % 2], "request {}", { i }))
        }
        _ => measure_filtered!(case, |i| rlog::debug!("request {}", { i })),
    })
}

/// Reads the clock and formats into a reused `String`.
pub fn floor(case: Case) -> Figures {
    thread_local!(static TEXT: RefCell<String> = const { RefCell::new(String::new()) });
    macro_rules! discard {
        ($($message:tt)+) => {
            TEXT.with_borrow_mut(|text| {
                text.clear();
                black_box((SystemTime::now(), write!(text, $($message)+).is_ok(), text));
            })
        };
    }
    measure!(case, || (), captures discard)
}

/// Writes as many bytes as rlog does, in large blocks that are ready beforehand.
pub fn device(case: Case) -> Outcome<Figures> {
    const LINES: u64 = 4000;
    let line = |i: u64| {
        let (user, ms, status) = (USERS[i as usize % 4], i % 977, 200 + (i & 3));
        format!(
            "2026-03-04 05:06:07.123456 INFO  ours.rs:40: request {i} from {user} took {ms} ms status {status}\n"
        )
    };
    let block: String = (0..LINES).map(|n| line(n * (case.records / LINES + 1))).collect();
    let mut file = File::options().create(true).append(true).open(FILE)?;
    Ok(timed(case, || {
        (0..case.records / LINES).for_each(|_| file.write_all(block.as_bytes()).expect("the disk has room"))
    }))
}

//! The calls, and the loops that time them. Every logger gets the same ones.

use std::any::Any;
use std::hint::black_box;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use crate::case::{Case, Figures, Load, Subject, quantile};

pub const USERS: [&str; 4] = ["alice", "bob.builder", "carol@example.org", "dave-ops"];
const BURST: u64 = 20;
const PAUSE: Duration = Duration::from_micros(500);

/// Runs `case` with the macro `$info`, and then `$finish`, which must get every record into the file.
/// `captures` says that the macro takes `{name}`; others get the same values by position.
#[macro_export]
macro_rules! measure {
    ($case:expr, $finish:expr, captures $($info:ident)::+) => {
        $crate::measure!(@ $case, $finish, $($info)::+, |i, user| $($info)::+!("request {i} from {user}"))
    };
    ($case:expr, $finish:expr, positional $($info:ident)::+) => {
        $crate::measure!(@ $case, $finish, $($info)::+, |i, user| $($info)::+!("request {} from {}", i, user))
    };
    (@ $case:expr, $finish:expr, $($info:ident)::+, $captures:expr) => {{
        use $crate::{case::Shape, workload::drive};
        let kilobyte = "0123456789 abcdefghi".repeat(50);
        let kilobyte = kilobyte.as_str();
        match $case.shape {
            Shape::Request => drive($case, $finish, |i, user| {
                $($info)::+!("request {} from {} took {} ms status {}", i, user, i % 977, 200 + (i & 3))
            }),
            Shape::Constant => drive($case, $finish, |_, _| $($info)::+!("the cache is warm and ready")),
            Shape::Captures => drive($case, $finish, $captures),
            Shape::Floats => drive($case, $finish, |i, _| {
                $($info)::+!("price {} load {}", (i % 100_000) as f64 / 100.0, i as f64 / 977.0)
            }),
            Shape::Kilobyte => drive($case, $finish, |i, _| $($info)::+!("request {} body {}", i, kilobyte)),
            Shape::Mixed => panic!("this logger has no mixed workload"),
        }
    }};
}

pub fn drive(case: Case, finish: impl FnOnce(), call: impl Fn(u64, &'static str) + Sync) -> Figures {
    let _surroundings = surround(case);
    let call = |i: u64| call(black_box(i), black_box(USERS[i as usize % 4]));
    let mut samples = Vec::new();
    let figures = timed(case, || {
        match case.load {
            Load::Trickle => {
                thread::spawn(write_back);
                samples = paced(case, call, || ())
            }
            Load::Bursts | Load::Sparse if case.threads == 1 => samples = paced(case, call, || ()),
            Load::Bursts => samples = paced_together(case, call),
            _ => thread::scope(|scope| {
                let share = case.records / case.threads;
                for first in (0..case.threads).map(|thread| thread * share) {
                    scope.spawn(move || {
                        let _surroundings = surround(case);
                        (first..first + share).for_each(call);
                    });
                }
            }),
        }
        finish();
    });
    let slowest = samples.iter().copied().fold(0.0, f64::max);
    Figures { p50: quantile(&mut samples, 0.5), p99: quantile(&mut samples, 0.99), slowest, ..figures }
}

/// Enters the context or the span that the case's calls are made in.
fn surround(case: Case) -> Option<Box<dyn Any>> {
    let (request_id, tenant, attempt) = (4711u64, "acme", 1u64);
    match case.subject {
        Subject::RlogInContext => {
            let context = rlog::Context::current().with("request_id", request_id);
            Some(Box::new(context.with("tenant", tenant).with("attempt", attempt).enter()))
        }
        Subject::RlogJsonInSpan | Subject::TracingJsonInSpan => {
            Some(Box::new(tracing::info_span!("request", request_id, tenant, attempt).entered()))
        }
        _ => None,
    }
}

/// The mean time of a call in each burst.
fn paced(case: Case, call: impl Fn(u64), mut before_burst: impl FnMut()) -> Vec<f64> {
    let burst = if case.load == Load::Bursts { BURST } else { 1 };
    let time_burst = |first| {
        before_burst();
        let start = Instant::now();
        (first..first + burst).for_each(&call);
        let end = Instant::now();
        match case.load {
            Load::Bursts => while end.elapsed() < PAUSE {},
            _ => thread::sleep(Duration::from_millis(1)),
        }
        (end - start).as_nanos() as f64 / burst as f64
    };
    (0..case.records / case.threads).step_by(burst as usize).map(time_burst).collect()
}

/// Has the files in the working directory written to the disk every 30 s. Linux does that by default, but
/// a machine may be set to wait longer than a run lasts.
fn write_back() -> std::io::Result<()> {
    loop {
        thread::sleep(Duration::from_secs(30));
        for entry in std::fs::read_dir(".")? {
            std::fs::File::open(entry?.path())?.sync_data()?;
        }
    }
}

/// Paced calls from several threads, which meet before each burst and so log at the same moment.
fn paced_together(case: Case, call: impl Fn(u64) + Sync) -> Vec<f64> {
    let arrived = AtomicU64::new(0);
    let one_thread = || {
        let mut expected = 0;
        paced(case, &call, || {
            expected += case.threads;
            arrived.fetch_add(1, SeqCst);
            while arrived.load(SeqCst) < expected {}
        })
    };
    thread::scope(|scope| {
        let threads: Vec<_> = (0..case.threads).map(|_| scope.spawn(one_thread)).collect();
        threads.into_iter().flat_map(|thread| thread.join().expect("no panics")).collect()
    })
}

/// Times calls that are filtered out, eight call sites to a turn so that the loop weighs little.
#[macro_export]
macro_rules! measure_filtered {
    ($case:expr, |$i:ident| $call:expr) => {
        $crate::workload::timed($case, || {
            for $i in 0..$case.records / 8 {
                let _: [(); 8] = [$call, $call, $call, $call, $call, $call, $call, $call];
            }
        })
    };
}

pub fn timed(case: Case, run: impl FnOnce()) -> Figures {
    let (cpu, start) = (cpu_time(), Instant::now());
    run();
    let each = |time: Duration| time.as_nanos() as f64 / case.records as f64;
    Figures {
        wall: each(start.elapsed()),
        cpu: each(cpu_time() - cpu),
        peak_megabytes: peak_megabytes(),
        ..Figures::default()
    }
}

fn cpu_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call writes only to `time`.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

fn peak_megabytes() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let kibibytes = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:")?.trim_end_matches("kB").trim().parse().ok());
    kibibytes.unwrap_or(f64::NAN) * 1024.0 / 1e6
}

//! The tables, as Markdown. Every ratio is between figures of the same table.

use crate::Outcome;
use crate::case::Subject::*;
use crate::case::{Case, Figures, Load, Shape, Subject};
use crate::runner::Results;

pub const PEERS: [Subject; 8] =
    [Spdlog, SpdlogAsync, Tracing, TracingBuffered, Flexi, Log4rs, Inqjet, Ticklog];

type Table = fn(&mut Results) -> Outcome<()>;

pub const TABLES: [(&str, Table); 11] = [
    ("peers", peers),
    ("setups", setups),
    ("defaults", defaults),
    ("trickle", trickle),
    ("additions", additions),
    ("filtered", filtered),
    ("bridges", bridges),
    ("otlp", otlp),
    ("messages", messages),
    ("memory", memory),
    ("scaling", |_| crate::scaling::table()),
];

pub fn flood(subject: Subject, threads: u64) -> Case {
    Case { threads, ..Case::new(subject, Load::Flood) }
}

pub fn head(columns: &[&str]) {
    println!("\n| {} |\n| --- |{}", columns.join(" | "), " ---: |".repeat(columns.len() - 1));
}

/// Millions of records a second, and that as a multiple of `base`.
fn rate(figures: Figures, base: Figures) -> String {
    format!("{:.1} ({:.2}×)", figures.millions_per_second(), base.wall / figures.wall)
}

/// A figure, and that as a multiple of `base`.
fn beside(figure: f64, base: f64) -> String {
    format!("{figure:.0} ({:.2}×)", figure / base)
}

fn fastest(results: &Results, cases: impl IntoIterator<Item = Case>) -> Figures {
    cases
        .into_iter()
        .map(|case| results.of(case))
        .min_by(|a, b| a.wall.total_cmp(&b.wall))
        .unwrap_or_default()
}

fn peers(results: &mut Results) -> Outcome<()> {
    let subjects = || [Rlog].into_iter().chain(PEERS).chain([Floor]);
    let cases = |subject| {
        [
            flood(subject, 1),
            flood(subject, 4),
            Case::new(subject, Load::Bursts),
            Case { threads: 2, ..Case::new(subject, Load::Bursts) },
            Case::new(subject, Load::Sparse),
        ]
    };
    results.measure(subjects().flat_map(cases).chain([flood(Device, 1)]))?;
    let [base_one, base_four] =
        [1, 4].map(|threads| fastest(results, PEERS.map(|peer| flood(peer, threads))));
    let lowest = |figure: fn(Figures) -> f64| {
        PEERS
            .map(|peer| figure(results.of(Case::new(peer, Load::Bursts))))
            .into_iter()
            .fold(f64::MAX, f64::min)
    };
    let (lowest_p50, lowest_p99) = (lowest(|figures| figures.p50), lowest(|figures| figures.p99));
    head(&[
        "Logger",
        "M/s, 1 thread",
        "M/s, 4 threads",
        "CPU, ns",
        "p50, ns",
        "p99, ns",
        "p50, 2 at once",
        "Sparse p50, ns",
        "Peak MB",
    ]);
    for subject in subjects() {
        let [one, four, bursts, pair, sparse] = cases(subject).map(|case| results.of(case));
        let rates = format!("{} | {} | {:.0}", rate(one, base_one), rate(four, base_four), one.cpu);
        let (p50, p99) = (bursts.p50, bursts.p99);
        let calls = format!(
            "{p50:.0} ({:.2}×) | {p99:.0} ({:.2}×) | {:.0} ({:.2}×) | {:.0}",
            p50 / lowest_p50,
            p99 / lowest_p99,
            pair.p50,
            pair.p50 / p50,
            sparse.p50
        );
        println!(
            "| {} | {rates} | {calls} | {:.1} |",
            subject.label(),
            one.peak_megabytes.max(four.peak_megabytes)
        );
    }
    let device = results.of(flood(Device, 1));
    println!("| {} | {} | | {:.0} | | | | | |", Device.label(), rate(device, base_one), device.cpu);
    Ok(())
}

fn setups(results: &mut Results) -> Outcome<()> {
    let rows = [
        (Rlog, 1),
        (RlogService, 1),
        (RlogCrashSafe, 1),
        (Rlog, 4),
        (RlogService, 4),
        (RlogCrashSafe, 4),
        (Rlog, 16),
        (Rlog, 64),
    ];
    results.measure(rows.map(|(subject, threads)| flood(subject, threads)))?;
    head(&["Set-up", "Threads", "M/s", "CPU, ns"]);
    for (subject, threads) in rows {
        let (figures, base) = (results.of(flood(subject, threads)), results.of(flood(Rlog, threads.min(4))));
        println!("| {} | {threads} | {} | {:.0} |", subject.label(), rate(figures, base), figures.cpu);
    }
    Ok(())
}

/// What crash safety, the usual secrets and the signal handlers together cost the service preset.
fn defaults(results: &mut Results) -> Outcome<()> {
    let rows = [
        ("The usual message", [RlogService, RlogServiceBare]),
        ("Four fields", [RlogFields, RlogFieldsBare]),
    ];
    let cases =
        |subject| [flood(subject, 1), Case::new(subject, Load::Bursts), Case::new(subject, Load::Start)];
    results.measure_closely(rows.iter().flat_map(|(_, pair)| pair.map(cases)).flatten())?;
    head(&["Calls", "M/s", "p50, ns", "Start, µs"]);
    for (label, pair) in rows {
        let [[flood, bursts, start], [base, base_bursts, base_start]] =
            pair.map(|subject| cases(subject).map(|case| results.of(case)));
        let (p50, start) =
            (beside(bursts.p50, base_bursts.p50), beside(start.wall / 1e3, base_start.wall / 1e3));
        println!("| {label} | {} | {p50} | {start} |", rate(flood, base));
    }
    Ok(())
}

/// The same over a run that is long enough for the kernel to write the spool back to the disk.
fn trickle(results: &mut Results) -> Outcome<()> {
    let cases = [RlogService, RlogServiceBare].map(|subject| Case::new(subject, Load::Trickle));
    results.measure_times(1, cases)?;
    let [with, base] = cases.map(|case| results.of(case));
    head(&["Calls", "p50, ns", "p99, ns", "Slowest, µs"]);
    let (p50, p99) = (beside(with.p50, base.p50), beside(with.p99, base.p99));
    println!("| The usual message | {p50} | {p99} | {} |", beside(with.slowest / 1e3, base.slowest / 1e3));
    Ok(())
}

/// What each feature costs, beside the same set-up without it.
fn additions(results: &mut Results) -> Outcome<()> {
    let rows = [
        (RlogInContext, Rlog),
        (RlogErrorsLog, RlogService),
        (RlogDeadCollector, RlogService),
        (RlogRateLimit, RlogService),
        (RlogRedactingNone, RlogFields),
        (RlogRedactingOne, RlogFields),
    ];
    let cases = |subject| [flood(subject, 1), Case::new(subject, Load::Bursts)];
    let in_rows = |subject: &Subject| rows.iter().any(|(with, without)| [with, without].contains(&subject));
    results.measure_closely(Subject::ALL.iter().copied().filter(in_rows).flat_map(cases))?;
    head(&["Set-up", "M/s", "CPU, ns", "p50, ns"]);
    for (with, without) in rows {
        let [[flood, bursts], [base, base_bursts]] =
            [with, without].map(|subject| cases(subject).map(|case| results.of(case)));
        let (cpu, p50) = (beside(flood.cpu, base.cpu), beside(bursts.p50, base_bursts.p50));
        println!("| {} | {} | {cpu} | {p50} |", with.label(), rate(flood, base));
    }
    Ok(())
}

fn filtered(results: &mut Results) -> Outcome<()> {
    let rows = [
        ("`log::debug!`", RlogViaLog),
        ("`rlog::debug!`", Rlog),
        ("`rlog::debug!(logger: child, ..)`", RlogChild),
        ("The same, with two loggers taking turns at each site", RlogSharedSite),
    ];
    results.measure(rows.map(|(_, subject)| Case::new(subject, Load::Filtered)))?;
    let wall = |subject| results.of(Case::new(subject, Load::Filtered)).wall;
    head(&["Filtered call", "ns"]);
    for (label, subject) in rows {
        println!("| {label} | {:.2} ({:.2}×) |", wall(subject), wall(subject) / wall(RlogViaLog));
    }
    Ok(())
}

fn bridges(results: &mut Results) -> Outcome<()> {
    let groups: [(&str, Shape, &[Subject]); 5] = [
        ("Through `log`", Shape::Request, &[RlogViaLog, SpdlogViaLog, InqjetViaLog, Flexi, Log4rs]),
        ("Through `tracing`", Shape::Request, &[RlogViaTracing, Tracing, TracingBuffered]),
        ("Mixed", Shape::Mixed, &[Rlog, Spdlog, Inqjet, TracingBuffered]),
        ("JSON, four fields", Shape::Request, &[RlogJson, TracingJson]),
        ("JSON, in a span of three fields", Shape::Request, &[RlogJsonInSpan, TracingJsonInSpan]),
    ];
    let case = |shape, subject| Case { shape, ..flood(subject, 1) };
    results.measure(
        groups.iter().flat_map(|(_, shape, group)| group.iter().map(|&subject| case(*shape, subject))),
    )?;
    head(&["Calls", "Logger", "M/s", "CPU, ns"]);
    for (name, shape, group) in groups {
        let base = fastest(results, group[1..].iter().map(|&peer| case(shape, peer)));
        for (row, &subject) in group.iter().enumerate() {
            let (name, figures) = (if row == 0 { name } else { "" }, results.of(case(shape, subject)));
            println!("| {name} | {} | {} | {:.0} |", subject.label(), rate(figures, base), figures.cpu);
        }
    }
    Ok(())
}

fn otlp(results: &mut Results) -> Outcome<()> {
    let cases =
        [RlogOtlp, OtelSdk, OtelSdkPlain].map(|subject| Case { records: 1_000_000, ..flood(subject, 1) });
    results.measure(cases)?;
    let base = fastest(results, cases[1..].iter().copied());
    head(&["Exporter", "M/s", "CPU, ns", "Peak MB"]);
    for case in cases {
        let (label, figures) = (case.subject.label(), results.of(case));
        let (rate, ratio) = (figures.millions_per_second(), base.wall / figures.wall);
        println!(
            "| {label} | {rate:.2} ({ratio:.2}×) | {:.0} | {:.1} |",
            figures.cpu, figures.peak_megabytes
        );
    }
    Ok(())
}

fn messages(results: &mut Results) -> Outcome<()> {
    let subjects = [Rlog, Spdlog, Inqjet, Ticklog];
    let cases = |shape, subject| {
        let records = if shape == Shape::Kilobyte { 200_000 } else { 1_000_000 };
        [
            Case { shape, records, ..flood(subject, 1) },
            Case { shape, records: 10_000, ..Case::new(subject, Load::Bursts) },
        ]
    };
    let shapes = &[Shape::Constant, Shape::Captures, Shape::Floats, Shape::Kilobyte];
    results.measure(
        shapes.iter().flat_map(|&shape| subjects.into_iter().flat_map(move |subject| cases(shape, subject))),
    )?;
    head(&[&["M/s; p50, ns"][..], &subjects.map(Subject::label)].concat());
    for &shape in shapes {
        let base = fastest(results, subjects[1..].iter().map(|&peer| cases(shape, peer)[0]));
        let cells = subjects.map(|subject| {
            let [flood, bursts] = cases(shape, subject).map(|case| results.of(case));
            format!("{}; {:.0}", rate(flood, base), bursts.p50)
        });
        println!("| {} | {} |", shape.label(), cells.join(" | "));
    }
    Ok(())
}

fn memory(results: &mut Results) -> Outcome<()> {
    let cases = [2_000_000, 20_000_000].map(|records| Case { records, ..flood(Rlog, 4) });
    results.measure(cases)?;
    head(&["Records, 4 threads", "Peak MB"]);
    for case in cases {
        println!("| {} | {:.1} |", case.records, results.of(case).peak_megabytes);
    }
    Ok(())
}

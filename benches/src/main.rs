//! Measures rlog beside its peers and prints the tables of `docs/performance.md`.
//!
//! With no argument it prints every table; names choose some. `--chart FILE` draws the first.
//! `case SUBJECT SHAPE LOAD THREADS RECORDS` runs one case in the working directory, for a profiler.

mod case;
mod chart;
mod mixed;
mod otlp;
mod ours;
mod peers;
mod runner;
mod scaling;
mod tables;
mod workload;

use case::{Case, Figures, Subject};
use tables::TABLES;

type Outcome<T> = Result<T, Box<dyn std::error::Error>>;

const FILE: &str = "bench.log";
const RUNS: usize = 5;

fn main() -> Outcome<()> {
    let mut arguments: Vec<String> = std::env::args().skip(1).collect();
    if arguments.first().is_some_and(|first| first == "case") {
        let case = Case::from_arguments(&arguments[1..]).ok_or("usage: case Rlog Request Flood 1 2000000")?;
        println!("{}", run(case)?.to_array().map(|figure| figure.to_string()).join(" "));
        return Ok(());
    }
    let chart = arguments.iter().position(|argument| argument == "--chart").map(|at| arguments.split_off(at));
    if let Some(unknown) = arguments.iter().find(|argument| TABLES.iter().all(|(name, _)| name != argument)) {
        return Err(format!("{unknown} is not one of the tables {:?}", TABLES.map(|(name, _)| name)).into());
    }
    let mut results = runner::Results::new(RUNS);
    for (name, table) in TABLES
        .into_iter()
        .filter(|(name, _)| arguments.is_empty() || arguments.iter().any(|chosen| chosen == name))
    {
        table(&mut results)?;
        if let Some([_, path]) = chart.as_deref().filter(|_| name == "peers") {
            std::fs::write(path, chart::draw(&results))?;
        }
    }
    Ok(())
}

fn run(case: Case) -> Outcome<Figures> {
    use Subject::*;
    match case.subject {
        Rlog | RlogService | RlogCrashSafe | RlogChild | RlogSharedSite | RlogViaLog | RlogViaTracing
        | RlogJson | RlogJsonInSpan | RlogInContext | RlogErrorsLog | RlogRateLimit | RlogFields
        | RlogRedactingNone | RlogRedactingOne | RlogDeadCollector | RlogServiceBare | RlogFieldsBare => {
            ours::rlog(case)
        }
        RlogOtlp | OtelSdk | OtelSdkPlain => otlp::ship(case),
        Floor => Ok(ours::floor(case)),
        Device => ours::device(case),
        Spdlog | SpdlogAsync | SpdlogViaLog => peers::spdlog(case),
        Tracing | TracingBuffered | TracingJson | TracingJsonInSpan => peers::tracing(case),
        Flexi => peers::flexi(case),
        Log4rs => peers::log4rs(case),
        Inqjet | InqjetViaLog => peers::inqjet(case),
        Ticklog => peers::ticklog(case),
    }
}

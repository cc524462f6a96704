//! Costs that must not grow with what the program has made already.

use std::time::Instant;

use rlog::sinks::{NopSink, WriterSink};
use rlog::{Fields, Level, Logger, Record};

use crate::case::quantile;
use crate::tables::head;
use crate::{Outcome, RUNS};

const SIZES: [usize; 2] = [1000, 16_000];

/// Nanoseconds for each field, to make a record with `count` of them and write it.
fn field(count: usize) -> f64 {
    let (logger, start) = (Logger::new(WriterSink::new(std::io::sink())), Instant::now());
    let fields = (0..count).fold(Fields::new(), |fields, n| fields.with(&format!("key{n}"), n));
    logger.log(&Record::now(Level::Info, "wide").with_fields(&fields));
    start.elapsed().as_nanos() as f64 / count as f64
}

/// Nanoseconds for each `Logger::new`, until `count` are alive.
fn logger(count: usize) -> f64 {
    let start = Instant::now();
    let loggers: Vec<_> = (0..count).map(|_| Logger::new(NopSink)).collect();
    start.elapsed().as_nanos() as f64 / loggers.len() as f64
}

pub fn table() -> Outcome<()> {
    head(&["ns for each", "Of 1,000", "Of 16,000"]);
    for (name, measure) in
        [("Field of one record", field as fn(_) -> _), ("`Logger::new`, all kept alive", logger)]
    {
        let [few, many] =
            SIZES.map(|size| quantile(&mut (0..RUNS).map(|_| measure(size)).collect::<Vec<_>>(), 0.5));
        println!("| {name} | {few:.0} | {many:.0} ({:.2}×) |", many / few);
    }
    Ok(())
}

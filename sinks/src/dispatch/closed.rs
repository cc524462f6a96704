//! What becomes of a record that comes after its logger has closed, as from a destructor.

use std::sync::Arc;

use super::outputs::Outputs;
use super::{Account, Sieve};
use crate::destination::ConsoleSink;
use crate::level::{Level, LevelSet};
use crate::record::{Record, Redactor};
use crate::sink::LogSink;

/// What a logger remembers of its last outputs. It holds nothing of the user's.
#[derive(Debug)]
pub(super) struct Closed {
    pub redactor: Option<Redactor>,
    /// For each output, the levels that its sink wanted, and its share of the records.
    outputs: Vec<(LevelSet, Option<Arc<Sieve>>)>,
    stderr: ConsoleSink,
}

impl Closed {
    pub fn after(last: &Outputs) -> Self {
        let outputs = last.list.iter().map(|it| (it.monitor.first_levels(), it.sieve.clone()));
        let mut stderr = ConsoleSink::stderr(Level::Warn);
        if let Some(layout) = last.policy.layout.as_ref().filter(|layout| !layout.is_custom()) {
            stderr = stderr.format(layout.clone());
        }
        Self { redactor: last.policy.redactor.clone(), outputs: outputs.collect(), stderr }
    }

    pub fn levels(&self) -> LevelSet {
        LevelSet::of(|level| self.outputs.iter().any(|(levels, _)| levels.contains(level)))
    }

    /// If some output would have taken `record`, writes it to stderr from WARN up, and otherwise counts it.
    pub fn log(&self, record: &Record<'_>, account: &Account) {
        let would_take = |(levels, sieve): &(LevelSet, Option<Arc<Sieve>>)| {
            levels.contains(record.level()) && sieve.as_ref().is_none_or(|sieve| sieve.passes(record))
        };
        if self.outputs.iter().any(would_take)
            && (record.level() < Level::Warn || self.stderr.log(record).is_err())
        {
            account.lose(1);
        }
    }
}

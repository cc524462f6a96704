//! What becomes of a record that comes after its logger has closed, as from a destructor.

use std::sync::Arc;

use super::OutputFilter;
use super::outputs::Outputs;
use crate::destination::ConsoleSink;
use crate::level::{Level, LevelSet};
use crate::losses::LossCounter;
use crate::record::{Kind, Record, Redactor};
use crate::sink::LogSink;

/// What a logger remembers of its last outputs. It holds nothing of the user's.
#[derive(Debug)]
pub(super) struct Closed {
    pub redactor: Option<Redactor>,
    /// For each output, the levels that its sink wanted, and its share of the records.
    outputs: Vec<(LevelSet, Option<Arc<OutputFilter>>)>,
    stderr: ConsoleSink,
}

impl Closed {
    pub fn after(last: &Outputs) -> Self {
        let outputs = last.list.iter().map(|it| (it.sink.first_levels(), it.filter.clone()));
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
    /// A sink's record or a panic's is always counted, since it may have been accepted before the close.
    pub fn log(&self, record: &Record<'_>, losses: &LossCounter) {
        let would_take = |(levels, filter): &(LevelSet, Option<Arc<OutputFilter>>)| {
            levels.contains(record.level()) && filter.as_ref().is_none_or(|filter| filter.passes(record))
        };
        if !self.outputs.iter().any(would_take) {
            return;
        }
        let is_shown = record.level() >= Level::Warn && self.stderr.log(record).is_ok();
        if !is_shown || matches!(record.head.kind, Kind::Nested | Kind::Panic) {
            losses.lose(1);
        }
    }
}

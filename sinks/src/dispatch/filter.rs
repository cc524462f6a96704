//! Which of its logger's records an output takes, where the outputs differ in that.

use std::fmt;
use std::sync::Arc;

use crate::level::{Level, LevelSet};
use crate::wrapper::{CountingSink, Recorder};
use crate::{record::Record, sink::LogSink};

/// Stands before one output.
pub(super) struct OutputFilter {
    /// The levels that pass from every place.
    pub always: LevelSet,
    /// Those of which `takes` is asked.
    pub sometimes: LevelSet,
    /// Runs no code of the user's.
    pub takes: Box<dyn Fn(&Record<'_>) -> bool + Send + Sync>,
    /// Keeps the DEBUG records that do not pass, for the next ERROR that does.
    pub recorder: Option<Arc<Recorder>>,
}

impl OutputFilter {
    #[inline]
    pub fn passes(&self, record: &Record<'_>) -> bool {
        self.always.contains(record.level())
            || (self.sometimes.contains(record.level()) && (self.takes)(record))
    }

    /// Whether it has a use for any record of `level`.
    pub fn may_want(&self, level: Level) -> bool {
        self.always.contains(level)
            || self.sometimes.contains(level)
            || (level == Level::Debug && self.recorder.is_some())
    }

    /// Whether all that it does with a record of `level` is to let it pass.
    pub fn is_open_to(&self, level: Level) -> bool {
        self.always.contains(level) && (level < Level::Error || self.recorder.is_none())
    }

    /// The `CountingSink` keeps a failure for the next flush.
    pub fn log(&self, record: &Record<'_>, sink: &CountingSink) {
        match (self.passes(record), &self.recorder) {
            (true, Some(recorder)) if record.level() >= Level::Error => {
                for kept in recorder.take() {
                    let _ = sink.log(&kept.as_record());
                }
                let _ = sink.log(record);
            }
            (true, _) => _ = sink.log(record),
            (false, Some(recorder)) if record.level() == Level::Debug => recorder.keep(record),
            (false, _) => {}
        }
    }
}

impl fmt::Debug for OutputFilter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OutputFilter").field("always", &self.always).finish_non_exhaustive()
    }
}

//! One set of level rules, applied to a place in the code.

use rlog_sinks::Level;

use crate::config::rules::{Depth, Known, Rules, Subject, Threshold};
use crate::config::{Settings, Suppressed};
use crate::verdict::Verdict;

/// The main rules, or those of one output.
#[derive(Clone, Debug)]
pub struct Selection {
    levels: Rules<Threshold>,
    depths: Rules<Depth>,
    suppressed: Suppressed,
}

impl Selection {
    pub fn new(settings: &Settings) -> Self {
        Self {
            levels: settings.levels().cloned().unwrap_or_default(),
            depths: settings.trace_level.value().cloned().unwrap_or_default(),
            suppressed: settings.suppress.value().cloned().unwrap_or_default(),
        }
    }

    /// Shows DEBUG alone, from every file that these rules do not suppress.
    pub fn debug_at(&self, place: Option<Subject<'_>>) -> Verdict {
        let is_suppressed = place.is_some_and(|place| self.suppresses(place));
        Verdict::new(|level| level == Level::Debug && !is_suppressed, 0)
    }

    fn suppresses(&self, place: Subject<'_>) -> bool {
        matches!(place.file, Known::Is(file) if self.suppressed.covers(file))
    }

    /// What is shown at `place` or, with none, at some place.
    pub fn at(&self, place: Option<Subject<'_>>) -> Verdict {
        match place {
            Some(place) => verdict(self.levels.at(place), self.depths.at(place), self.suppresses(place)),
            None => verdict(self.levels.most_verbose(), self.depths.most_verbose(), false),
        }
    }

    /// What is shown at every place.
    pub fn everywhere(&self) -> Verdict {
        verdict(self.levels.least_verbose(), self.depths.least_verbose(), !self.suppressed.0.is_empty())
    }
}

fn verdict(threshold: Threshold, depth: Depth, suppressed: bool) -> Verdict {
    let deepest = if threshold.shows(Level::Trace) { Some(u32::MAX) } else { depth.0 };
    let shown = |level| match level {
        Level::Trace | Level::Debug if suppressed => false,
        Level::Trace => deepest.is_some(),
        _ => threshold.shows(level),
    };
    Verdict::new(shown, deepest.unwrap_or(0))
}

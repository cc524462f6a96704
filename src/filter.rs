//! Applies the level rules to a place in the code.

use rlog_sinks::Level;
use rlog_sinks::internal::LevelSet;

pub use crate::config::rules::Known;
use crate::config::rules::{Depth, Place, Rules, Threshold};
use crate::config::{Settings, Suppressed};
use crate::verdict::Verdict;

/// The rules in force at one moment.
#[derive(Debug)]
pub struct Filter {
    pub label: String,
    levels: Rules<Threshold>,
    depths: Rules<Depth>,
    suppressed: Suppressed,
    #[cfg(feature = "tracing")]
    pub kept_spans: Verdict,
    #[cfg(feature = "tracing")]
    pub times_spans: bool,
}

impl Filter {
    pub fn new(settings: &Settings) -> Self {
        Self {
            label: settings.label.clone().unwrap_or_default(),
            levels: settings.levels().cloned().unwrap_or_default(),
            depths: settings.trace_level.value().cloned().unwrap_or_default(),
            suppressed: settings.suppress.value().cloned().unwrap_or_default(),
            #[cfg(feature = "tracing")]
            kept_spans: Verdict::from_level(settings.span_level.get().and_then(Threshold::lowest)),
            #[cfg(feature = "tracing")]
            times_spans: settings.span_times.get().unwrap_or_default(),
        }
    }

    /// Shows whatever is shown at some place.
    #[cfg(feature = "log")]
    pub fn widest(&self) -> Verdict {
        verdict(self.levels.most_verbose(), self.depths.most_verbose(), false)
    }

    /// What is shown for a call in `file` to the logger at `path` below the root.
    pub fn verdict(&self, file: Known<'_>, target: Known<'_>, path: &str) -> Verdict {
        let place = Place { file, target, path, label: &self.label };
        let suppressed = matches!(file, Known::Is(file) if self.suppressed.covers(file));
        verdict(self.levels.at(place), self.depths.at(place), suppressed)
    }
}

fn verdict(threshold: Threshold, depth: Depth, suppressed: bool) -> Verdict {
    let deepest = if threshold.shows(Level::Trace) { Some(u32::MAX) } else { depth.0 };
    let shown = LevelSet::of(|level| match level {
        Level::Trace | Level::Debug if suppressed => false,
        Level::Trace => deepest.is_some(),
        _ => threshold.shows(level),
    });
    Verdict::new(shown, deepest.unwrap_or(0))
}

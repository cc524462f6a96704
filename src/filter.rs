//! What a logger's settings say about a call, before any output sees its record.

use rlog_sinks::Fields;

use crate::config::Settings;
pub use crate::config::rules::Known;
use crate::config::rules::Subject;
#[cfg(feature = "tracing")]
use crate::config::rules::Threshold;
use crate::selection::Selection;
use crate::verdict::Verdict;

/// Who wants a logger's records.
#[derive(Debug)]
pub struct Demand {
    pub main: Selection,
    /// What the outputs that go by the main rules take.
    pub main_levels: Verdict,
    /// The rules of the other outputs.
    pub others: Vec<Selection>,
    pub has_flight_recorder: bool,
}

/// The settings in force at one moment.
#[derive(Debug)]
pub struct Filter {
    pub label: String,
    /// What every record begins with. Redacted already, since a call may outlast these settings' secrets.
    pub fields: Fields,
    demand: Demand,
    #[cfg(feature = "tracing")]
    pub kept_spans: Verdict,
    #[cfg(feature = "tracing")]
    pub times_spans: bool,
}

impl Filter {
    pub fn new(settings: &Settings, demand: Demand, fields: Fields) -> Self {
        Self {
            label: settings.label.clone().unwrap_or_default(),
            fields,
            demand,
            #[cfg(feature = "tracing")]
            kept_spans: Verdict::from_level(settings.span_level.get().and_then(Threshold::lowest)),
            #[cfg(feature = "tracing")]
            times_spans: settings.span_times.get().unwrap_or_default(),
        }
    }

    /// Whether it has a label or fields for the records.
    pub fn adds_to_records(&self) -> bool {
        !self.label.is_empty() || !self.fields.iter().is_empty()
    }

    /// Shows whatever is wanted from some place.
    #[cfg(feature = "log")]
    pub fn widest(&self) -> Verdict {
        self.wanted_at(None)
    }

    /// What some output wants of a call in `file` to the logger at `path` below the root.
    pub fn verdict(&self, file: Known<'_>, target: Known<'_>, path: &str) -> Verdict {
        self.wanted_at(Some(Subject { file, target, path, label: &self.label }))
    }

    /// What the rules say of a span. The outputs share each record's fields, so the main rules alone decide.
    #[cfg(feature = "tracing")]
    pub fn span_verdict(&self, file: Known<'_>, target: Known<'_>, path: &str) -> Verdict {
        self.demand.main.at(Some(Subject { file, target, path, label: &self.label }))
    }

    fn wanted_at(&self, place: Option<Subject<'_>>) -> Verdict {
        let Demand { main, main_levels, others, has_flight_recorder } = &self.demand;
        let others = others.iter().map(|rules| rules.at(place));
        let kept = has_flight_recorder.then(|| main.debug_at(place));
        others.chain(kept).fold(main.at(place).within(*main_levels), Verdict::or)
    }
}

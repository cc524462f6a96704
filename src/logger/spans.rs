//! What a logger's settings say about `tracing`'s spans.

use rlog_sinks::Level;

use super::handle::Route;
use super::{Logger, limit};
use crate::filter::{Filter, Known};
use crate::site;
use crate::verdict::Verdict;

/// Stand for a place in the table of verdicts.
const KEPT_SPANS: u64 = 1;
const TIMED_SPANS: u64 = 2;
/// Tells the verdict on a place's spans from that on its events.
const OF_SPANS: u64 = 3;

impl Logger {
    pub(crate) fn shows_span(&self, file: &str, target: &str, level: Level) -> bool {
        self.passes(self.span_verdict(Known::Is(file), Known::Is(target)), level, 1)
            || self.keeps_spans_of(level)
    }

    pub(crate) fn span_verdict(&self, file: Known<'_>, target: Known<'_>) -> Verdict {
        let decide = |route: Route<'_>| {
            limit(route.core.filter.load().span_verdict(file, target, &route.path()), route)
        };
        site::memoised(site::hash_of(file, target) ^ OF_SPANS, self.key, || self.handle.route(decide))
    }

    /// Whether spans of `level` are shown whatever the rules say.
    pub(crate) fn keeps_spans_of(&self, level: Level) -> bool {
        !self.remembered(KEPT_SPANS, |filter| filter.kept_spans).hides(level, 1)
    }

    pub(crate) fn times_spans(&self) -> bool {
        let as_verdict = |filter: &Filter| Verdict::from_level(filter.times_spans.then_some(Level::Trace));
        !self.remembered(TIMED_SPANS, as_verdict).hides(Level::Info, 1)
    }

    fn remembered(&self, place: u64, decide: impl FnOnce(&Filter) -> Verdict) -> Verdict {
        site::memoised(place, self.key, || decide(&self.core().filter.load()))
    }
}

//! Applies the level rules to a place in the code.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rlog_sinks::Level;
use rlog_sinks::internal::LevelSet;
use xxhash::XxHash3_64;

pub use crate::config::rules::Known;
use crate::config::rules::{Depth, Place, Rules, Threshold};
use crate::config::{Settings, Suppressed};
use crate::verdict::Verdict;

const MEMO_SLOTS: usize = 1024;

/// The rules in force at one moment.
#[derive(Debug)]
pub struct Filter {
    pub label: String,
    levels: Rules<Threshold>,
    depths: Rules<Depth>,
    suppressed: Suppressed,
    /// Recent verdicts, by a hash of the place, for callers that have no call site to keep one in.
    /// So their cost does not grow with the number of rules either. Empty if there are no rules.
    memo: Box<[AtomicU64]>,
    everywhere: Verdict,
}

impl Filter {
    pub fn new(settings: &Settings) -> Self {
        let levels = settings.levels().cloned().unwrap_or_default();
        let depths = settings.trace_level.value().cloned().unwrap_or_default();
        let suppressed = settings.suppress.value().cloned().unwrap_or_default();
        let uniform = levels.is_uniform() && depths.is_uniform() && suppressed.is_empty();
        Self {
            label: settings.label.clone().unwrap_or_default(),
            memo: (0..if uniform { 0 } else { MEMO_SLOTS }).map(|_| AtomicU64::new(0)).collect(),
            everywhere: verdict(levels.most_verbose(), depths.most_verbose(), false),
            levels,
            depths,
            suppressed,
        }
    }

    /// Shows whatever is shown at some place.
    #[cfg(feature = "log")]
    pub fn widest(&self) -> Verdict {
        self.everywhere
    }

    /// What is shown for a call in `file` to the logger at `path` below the root.
    #[inline]
    pub fn verdict(&self, file: Known<'_>, target: Known<'_>, path: &str) -> Verdict {
        if self.memo.is_empty() {
            self.everywhere
        } else {
            self.look_up(Place { file, target, path, label: &self.label })
        }
    }

    fn look_up(&self, place: Place<'_>) -> Verdict {
        let hash = |part| match part {
            Known::Is(text) => XxHash3_64::oneshot(text.as_bytes()),
            Known::Any => 0,
        };
        let hash = hash(place.file)
            ^ hash(place.target).rotate_left(21)
            ^ hash(Known::Is(place.path)).rotate_left(42);
        let slot = &self.memo[hash as usize % MEMO_SLOTS];
        let found = slot.load(Relaxed);
        if found >> 32 == hash >> 32 && Verdict(found as u32).is_known() {
            return Verdict(found as u32);
        }
        let suppressed = matches!(place.file, Known::Is(file) if self.suppressed.covers(file));
        let fresh = verdict(self.levels.at(place), self.depths.at(place), suppressed);
        slot.store(hash >> 32 << 32 | u64::from(fresh.0), Relaxed);
        fresh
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

//! The way from a call straight into a page, for a record that only one queue wants.
//!
//! The usual way holds the outputs for the length of the call, so that none is closed under it. A
//! queue needs no such care: once closed it has no open page, and the record goes the usual way.

use super::outputs::Outputs;
use crate::level::LevelSet;
use crate::queue::Entrance;
use crate::{record::Record, sink::LogSink};

/// Tells a set of outputs from every other in the process.
pub(super) type Version = u64;

/// One thread's shortcuts into the dispatchers that it has used lately. They hold nothing of the user's.
#[derive(Debug, Default)]
pub struct Shortcuts([Option<Shortcut>; 4]);

#[derive(Debug)]
struct Shortcut {
    version: Version,
    /// The queue, and the levels that it alone wants.
    queue: Option<(Entrance, LevelSet)>,
}

impl Shortcuts {
    /// None yet.
    pub const fn new() -> Self {
        Self([const { None }; 4])
    }

    /// Returns whether the record was queued.
    #[inline(always)]
    pub(super) fn try_log(&self, version: Version, record: &Record<'_>) -> bool {
        match &self.0[version as usize % 4] {
            Some(Shortcut { version: known, queue: Some((queue, levels)) }) if *known == version => {
                levels.contains(record.level()) && queue.try_push(record)
            }
            _ => false,
        }
    }

    #[inline]
    pub(super) fn learn(&mut self, outputs: &Outputs) {
        let version = outputs.version;
        let slot = &mut self.0[version as usize % 4];
        if slot.as_ref().is_none_or(|known| known.version != version) {
            *slot = Some(Shortcut { version, queue: find(outputs) });
        }
    }
}

/// The first output, which is the file if there is one, if it is a queue and all levels are fixed.
#[cold]
fn find(Outputs { list, rate, .. }: &Outputs) -> Option<(Entrance, LevelSet)> {
    if rate.is_some() || !list.iter().all(|(output, _)| output.monitor.has_fixed_levels()) {
        return None;
    }
    let ((first, _), others) = list.split_first()?;
    let entrance = first.monitor.rlog_entrance()?;
    let alone = |level| first.is_open_to(level) && !others.iter().any(|(other, _)| other.may_want(level));
    Some((entrance, LevelSet::of(alone)))
}

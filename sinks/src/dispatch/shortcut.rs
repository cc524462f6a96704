//! The way from a call straight into a page, for a record that only one queue wants.
//!
//! The usual way holds the outputs for the length of the call, so that none is closed under it. A
//! queue needs no such care: once closed it has no open page, and the record goes the usual way.

use super::outputs::Outputs;
use crate::level::LevelSet;
use crate::queue::Entrance;
use crate::record::{Record, Redactor};
use crate::sink::LogSink;

/// Tells a set of outputs from every other in the process.
pub(super) type Version = u64;

/// One thread's shortcuts into the dispatchers that it has used lately. They hold nothing of the user's.
#[derive(Debug, Default)]
pub struct Shortcuts {
    known: [Option<Shortcut>; 4],
    /// Where a record's fields are written anew if one is redacted.
    pub(super) spare: Vec<u8>,
}

#[derive(Debug)]
struct Shortcut {
    version: Version,
    /// The queue, and the levels that it alone wants.
    queue: Option<(Entrance, LevelSet)>,
    redactor: Option<Redactor>,
}

impl Shortcuts {
    /// None yet.
    pub const fn new() -> Self {
        Self { known: [const { None }; 4], spare: Vec::new() }
    }

    /// Returns whether the record was queued.
    #[inline(always)]
    pub(super) fn try_log(&mut self, version: Version, record: &Record<'_>) -> bool {
        match &self.known[version as usize % 4] {
            Some(Shortcut { version: known, queue: Some((queue, levels)), redactor })
                if *known == version && levels.contains(record.level()) =>
            {
                match redactor {
                    None => queue.try_push(record),
                    Some(redactor) => {
                        redactor.apply(*record, &mut self.spare, |record| queue.try_push(record))
                    }
                }
            }
            _ => false,
        }
    }

    #[inline]
    pub(super) fn learn(&mut self, outputs: &Outputs) {
        let version = outputs.version;
        let slot = &mut self.known[version as usize % 4];
        if slot.as_ref().is_none_or(|known| known.version != version) {
            *slot =
                Some(Shortcut { version, queue: find(outputs), redactor: outputs.policy.redactor.clone() });
        }
    }
}

/// The first output, which is the file if there is one, if it is a queue and all levels are fixed.
#[cold]
fn find(Outputs { list, policy, .. }: &Outputs) -> Option<(Entrance, LevelSet)> {
    if policy.rate.is_some() || !list.iter().all(|(output, _)| output.monitor.has_fixed_levels()) {
        return None;
    }
    let ((first, _), others) = list.split_first()?;
    let entrance = first.monitor.rlog_entrance()?;
    let alone = |level| first.is_open_to(level) && !others.iter().any(|(other, _)| other.may_want(level));
    Some((entrance, LevelSet::of(alone)))
}

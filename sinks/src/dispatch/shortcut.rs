//! The way from a call straight into a page, for a record that only one queue wants or has room for.
//!
//! The usual way holds the outputs for the length of the call, so that none is closed under it. A
//! queue needs no such care: once closed it has no open page, and the record goes the usual way.

use super::{Output, outputs::Outputs};
use crate::level::{Level, LevelSet};
use crate::queue::{BufferedSink, Producer};
use crate::record::{Kind, Record, Redactor};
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
    way: Option<Way>,
    redactor: Option<Redactor>,
}

#[derive(Debug)]
struct Way {
    queue: Producer,
    /// The levels that it alone wants.
    alone: LevelSet,
    /// Those that it shares only with `others`.
    shared: LevelSet,
    /// Queues, each with the levels of which it wants every record.
    others: Vec<(Producer, LevelSet)>,
}

impl Way {
    fn others(&self, level: Level) -> impl Iterator<Item = &Producer> {
        self.others.iter().filter(move |(_, levels)| levels.contains(level)).map(|(queue, _)| queue)
    }

    /// Whether all others that want the record would drop it, so that a dead collector costs the file little.
    #[inline(never)]
    fn is_last_open(&self, level: Level, kind: Kind) -> bool {
        kind == Kind::Ordinary && self.shared.contains(level) && self.others(level).all(Producer::is_dropping)
    }

    #[inline(never)]
    fn count_dropped(&self, level: Level) {
        self.others(level).for_each(Producer::count_dropped);
    }
}

impl Shortcuts {
    /// None yet.
    pub const fn new() -> Self {
        Self { known: [const { None }; 4], spare: Vec::new() }
    }

    /// Returns whether the record was queued.
    #[inline(always)]
    pub(super) fn try_log(&mut self, version: Version, record: &Record<'_>) -> bool {
        let Some(Shortcut { version: known, way: Some(way), redactor }) = &self.known[version as usize % 4]
        else {
            return false;
        };
        let (level, is_alone) = (record.level(), way.alone.contains(record.level()));
        if *known != version || !(is_alone || way.is_last_open(level, record.head.kind)) {
            return false;
        }
        let is_queued = match redactor {
            Some(redactor) if !record.fields().is_empty() => {
                redactor.apply(*record, &mut self.spare, |record| way.queue.try_push(record))
            }
            _ => way.queue.try_push(record),
        };
        if is_queued && !is_alone {
            way.count_dropped(level);
        }
        is_queued
    }

    #[inline]
    pub(super) fn learn(&mut self, outputs: &Outputs) {
        let version = outputs.version;
        let slot = &mut self.known[version as usize % 4];
        if slot.as_ref().is_none_or(|known| known.version != version) {
            *slot = Some(Shortcut { version, way: find(outputs), redactor: outputs.policy.redactor.clone() });
        }
    }
}

/// The first output, which is the file if there is one, if it is a queue and all levels are fixed.
#[cold]
fn find(Outputs { list, policy, .. }: &Outputs) -> Option<Way> {
    if policy.rate.is_some() || !list.iter().all(|output| output.sink.has_fixed_levels()) {
        return None;
    }
    let (first, others) = list.split_first()?;
    let queue = BufferedSink::producer_of(&first.sink)?;
    let others: Vec<_> = others.iter().map(|other| (other, BufferedSink::producer_of(&other.sink))).collect();
    let wanting = |level| others.iter().filter(move |(other, _)| other.may_want(level));
    let alone = LevelSet::of(|level| first.is_open_to(level) && wanting(level).next().is_none());
    let shared = LevelSet::of(|level| {
        first.is_open_to(level)
            && wanting(level).all(|(other, queue)| queue.is_some() && other.is_open_to(level))
    });
    let with_levels =
        |(other, queue): (&Output, Option<_>)| Some((queue?, LevelSet::of(|level| other.may_want(level))));
    Some(Way { queue, alone, shared, others: others.into_iter().filter_map(with_levels).collect() })
}

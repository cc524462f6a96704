//! The sinks that callers see at one moment.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use crossbeam_channel::{Receiver, Sender, bounded};

use super::retirement::Retirement;
use super::shortcut::Version;
use super::{Output, Policy, Role};
use crate::level::{Level, LevelSet};
use crate::record::Record;
use crate::runtime::{Lock, progress, reentry};
use crate::wrapper::Suppressed;
use crate::{os, sink::LogSink};

#[derive(Debug)]
pub(super) struct Outputs {
    pub list: Vec<Output>,
    /// The secondary outputs among those. They run no sink of the user's.
    pub secondary: Arc<[Output]>,
    pub policy: Policy,
    pub levels: Levels,
    /// Callers wait for this, briefly, which keeps the order in a file that old and new share.
    predecessor: Lock<Option<Arc<Retirement>>>,
    pub has_predecessor: AtomicBool,
    /// Dropped after `list`, so the sinks are never dropped by a call that was merely the last to leave.
    pub in_use: (Sender<()>, Receiver<()>),
    pub epoch: u32,
    pub version: Version,
}

/// Which levels a dispatcher's sinks want.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Levels {
    /// These, until the sinks are replaced.
    Fixed(LevelSet),
    /// [`Dispatcher::wants`](super::Dispatcher::wants) must be asked each time.
    Changing,
}

impl Levels {
    /// Whether [`may_include`](Self::may_include) is the whole answer.
    pub fn are_fixed(self) -> bool {
        self != Self::Changing
    }

    /// Whether some sink may want `level`.
    pub fn may_include(self, level: Level) -> bool {
        match self {
            Self::Fixed(levels) => levels.contains(level),
            Self::Changing => true,
        }
    }
}

impl Outputs {
    pub fn new(list: Vec<Output>, policy: Policy) -> Arc<Self> {
        let levels = if list.iter().all(|output| output.sink.has_fixed_levels()) {
            Levels::Fixed(LevelSet::of(|level| list.iter().any(|output| output.may_want(level))))
        } else {
            Levels::Changing
        };
        for output in &list {
            output.sink.losses().set_secondary(output.role == Role::Secondary);
        }
        static VERSIONS: AtomicU64 = AtomicU64::new(1);
        Arc::new(Self {
            secondary: list.iter().filter(|output| output.role == Role::Secondary).cloned().collect(),
            list,
            policy,
            levels,
            predecessor: Lock::per_process(),
            has_predecessor: AtomicBool::new(false),
            in_use: bounded(0),
            epoch: os::fork_epoch(),
            version: VERSIONS.fetch_add(1, Relaxed),
        })
    }

    /// Whether the two are known to do the same with every record.
    pub fn is_same(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.policy, &other.policy);
        self.list.iter().map(|output| output.role).eq(other.list.iter().map(|output| output.role))
            && (&self.list, ours.rate, &ours.redactor) == (&other.list, theirs.rate, &theirs.redactor)
            && (&ours.layout, ours.ignores_signals) == (&theirs.layout, theirs.ignores_signals)
            && ours.fields.iter().eq(theirs.fields.iter())
            && !self.list.iter().chain(&other.list).any(|output| output.is_filtered())
    }

    #[inline(always)]
    pub fn log(&self, record: &Record<'_>) {
        for output in &self.list {
            output.log(record);
        }
    }

    /// Tells the outputs what the rate limit has held back.
    pub fn report(&self, ended: Vec<Suppressed>) {
        for held in ended {
            held.report(&self.policy.fields, |report| reentry::handling(true, || self.log(report)));
        }
    }

    /// Has the records for `fresh`, which are among these outputs, written after `retirement`.
    /// Queues wait in their callers' stead, and no caller of a queue that may drop ever waits.
    pub fn follow<'a>(&self, retirement: &Arc<Retirement>, fresh: impl Iterator<Item = &'a Output>) {
        let mut all_queued = true;
        for losses in fresh.map(|output| output.sink.losses()) {
            all_queued &= losses.is_queued();
            for queue in losses.queues() {
                let retirement = retirement.clone();
                queue.hold(Box::new(move |is_filling| retirement.wait_for_order(is_filling)));
            }
        }
        let mut queues = self.list.iter().flat_map(|output| output.sink.losses().queues());
        if !all_queued && queues.all(|queue| queue.blocks()) {
            *self.predecessor.lock() = Some(retirement.clone());
            self.has_predecessor.store(true, SeqCst);
        }
    }

    #[cold]
    pub fn wait_for_predecessor(&self) {
        // The retirement may be waiting for this very thread.
        if progress::is_worker() {
            return;
        }
        let predecessor = self.predecessor.lock().clone();
        if let Some(retirement) = predecessor {
            retirement.wait_for_order(&|| true);
        }
        self.has_predecessor.store(false, SeqCst);
        *self.predecessor.lock() = None;
    }
}

//! How a call gets its record into the queue.

use std::cell::Cell;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::buffered::{Options, Overflow};
use super::lane::{Entered, Lane};
use super::page::{self, Backing};
use super::pool::Budget;
use super::requests::Action;
use super::shared::{Queue, QueueState};
use crate::record::{Kind, Record};
use crate::runtime::clock::{self, Stamp, UNSTAMPED};
use crate::runtime::progress::{self, GaveUp, IfStalled, Limit};
use crate::runtime::{errors, shutdown, unpoisoned};
use crate::spool::CrashSafety;
use crate::{level::Level, os};

/// If there is no room for a record with this much text, what is left is not worth looking for.
const SMALL_RECORD: usize = 512;

thread_local! {
    /// This thread's lane, once reduced to the number that a queue has. 0 until it has one.
    static LANE: Cell<usize> = const { Cell::new(0) };
}

#[cold]
fn first_lane() -> usize {
    LANE.set(os::thread_number() as usize + 1);
    LANE.get()
}

/// What became of one try to queue a record.
enum Attempt {
    Queued,
    Full,
}

/// Lets a caller append to its lane's open page, or count a record that finds no room.
#[derive(Debug)]
pub(crate) struct Producer(pub(super) Arc<Queue>);

impl Producer {
    #[inline(always)]
    pub(crate) fn try_push(&self, record: &Record<'_>) -> bool {
        self.0.epoch == os::fork_epoch()
            && !shutdown::has_begun()
            && self.0.try_append(record, stamp_of(record))
    }

    /// Whether the queue is known to drop the program's next record, as through a long outage.
    #[inline]
    pub(crate) fn is_dropping(&self) -> bool {
        let queue = &*self.0;
        queue.has_dropped.load(Relaxed)
            && !queue.pool.has_room(Budget::Usual)
            && queue.holds.load(Relaxed) == 0
            && !progress::is_worker()
    }

    pub(crate) fn count_dropped(&self) {
        self.0.losses.lose(1);
    }
}

#[inline(always)]
fn stamp_of(record: &Record<'_>) -> Stamp {
    if record.head.stamp == UNSTAMPED { clock::stamp() } else { record.head.stamp }
}

impl Queue {
    pub fn push(&self, record: &Record<'_>) -> io::Result<()> {
        if shutdown::has_begun() {
            os::keeping_errno(shutdown::before_late_record);
        }
        let stamp = stamp_of(record);
        if self.try_append(record, stamp) { Ok(()) } else { self.push_slowly(record, stamp) }
    }

    #[inline(always)]
    fn try_append(&self, record: &Record<'_>, stamp: Stamp) -> bool {
        let lane = if LANE.get() == 0 { first_lane() } else { LANE.get() };
        let Some(mut head) = self.lanes.get(lane & (self.lanes.len() - 1)).and_then(Lane::try_lock) else {
            return false;
        };
        let fits = head.append(record, stamp);
        if fits {
            self.appended(head, record.level());
        }
        fits
    }

    #[inline(always)]
    fn appended(&self, mut head: Entered<'_>, level: Level) {
        let must_wake = std::mem::take(&mut head.must_wake);
        drop(head);
        if must_wake || level >= Level::Error || shutdown::has_begun() || self.has_no_thread.load(Relaxed) {
            self.hurry();
        }
    }

    #[cold]
    fn hurry(&self) {
        os::keeping_errno(|| {
            self.wake_writer();
            self.stand_in();
            if shutdown::has_begun() {
                shutdown::took_late_record(self.this.upgrade().map(|this| this as _));
            }
        });
    }

    #[cold]
    #[inline(never)]
    fn push_slowly(&self, record: &Record<'_>, stamp: Stamp) -> io::Result<()> {
        self.note_feeder();
        // A writer may be the very thread that this queue is waiting for.
        let may_use_reserve = match record.head.kind {
            Kind::Panic | Kind::Notice => true,
            Kind::Nested => progress::is_worker(),
            Kind::Ordinary => self.worker.is_current(),
        };
        // While old sinks drain, the writer is held through no fault of its own sink.
        let is_held = || {
            self.options.overflow != Overflow::Block
                && !self.waits_for_safety()
                && self.holds.load(Relaxed) > 0
        };
        let mut since = None;
        loop {
            if let Attempt::Queued = self.try_push(self.free_lane(), Budget::Usual, record, stamp)? {
                return Ok(());
            }
            // The last of the room is in the pages that other lanes have open.
            for mut head in self.lanes.iter().filter_map(|lane| lane.try_lock()) {
                if head.append(record, stamp) {
                    self.appended(head, record.level());
                    return Ok(());
                }
            }
            self.wake_writer();
            if (may_use_reserve || is_held())
                && let Attempt::Queued = self.try_push(self.reserve.lock(), Budget::Reserve, record, stamp)?
            {
                return Ok(());
            }
            if !self.wait_for_room(record.head.kind, &mut since) {
                if self.options.overflow == Overflow::Drop && record.text_size() <= SMALL_RECORD {
                    self.has_dropped.store(true, Relaxed);
                }
                self.losses.lose(u64::from(record.head.kind != Kind::Notice));
                return Ok(());
            }
        }
    }

    /// Whether a call whose record is outside the spool waits until that is written. A queue that may
    /// drop holds up no caller for a spool that nobody has asked for.
    fn waits_for_safety(&self) -> bool {
        let Options { crash_safety, overflow, .. } = self.options;
        self.spool.is_some() && (crash_safety == CrashSafety::Required || overflow == Overflow::Block)
    }

    /// The first lane from this thread's on that nobody is in, which is this thread's from now on.
    fn free_lane(&self) -> Entered<'_> {
        let lane = |number: usize| &self.lanes[number & (self.lanes.len() - 1)];
        for number in (LANE.get()..).take(self.lanes.len()) {
            if let Some(head) = lane(number).try_lock() {
                LANE.set(number);
                return head;
            }
        }
        lane(LANE.get()).lock()
    }

    fn try_push(
        &self,
        mut head: Entered<'_>,
        budget: Budget,
        record: &Record<'_>,
        stamp: Stamp,
    ) -> io::Result<Attempt> {
        if head.is_closed() {
            return Err(io::Error::other("the queue is closed"));
        }
        let mut is_spooled = budget == Budget::Usual;
        if !head.append(record, stamp) {
            head.finish_page();
            let Some(page) = self.pool.take(page::largest_size(record), budget)? else {
                return Ok(Attempt::Full);
            };
            self.has_dropped.store(false, Relaxed);
            let is_oversized = page.backing() == Backing::Temporary(Budget::Usual);
            let (appender, reader) = page.open(head.index, head.pages_opened, &mut head.spare_sites);
            self.pages.try_send(reader).map_err(|_| io::Error::other("the writer has stopped"))?;
            (head.page, head.pages_opened) = (Some(appender), head.pages_opened.wrapping_add(1));
            head.append(record, stamp);
            head.must_wake |= self.pool.is_filling();
            if is_oversized {
                // It is finished at once, to be given back soon.
                (head.page, is_spooled) = (None, false);
            }
        }
        self.appended(head, record.level());
        // With no spool beneath it, the record is safe only once it is written.
        if !is_spooled && self.waits_for_safety() && !progress::is_worker() {
            let _ = self.request(Action::Drain, self.limit());
        }
        Ok(Attempt::Queued)
    }

    /// Returns whether to try again.
    fn wait_for_room(&self, kind: Kind, since: &mut Option<Instant>) -> bool {
        let deadline = match self.options.overflow {
            Overflow::Drop => return false,
            Overflow::Block => None,
            Overflow::BlockFor(_) if self.state().has_timed_out => return false,
            Overflow::BlockFor(timeout) => since.get_or_insert_with(Instant::now).checked_add(timeout),
        };
        // A call waits as long as it was told to. rlog's own work waits only while the queue moves.
        let must_end = || {
            progress::is_worker()
                && (kind != Kind::Ordinary || !progress::is_writer() || progress::closing_since().is_some())
        };
        let (ends, has_room) = (must_end(), |state: &QueueState| {
            state.closed || state.abandoned.is_some() || self.pool.has_room(Budget::Usual)
        });
        let if_stalled = if ends { IfStalled::Skip } else { IfStalled::WaitOn };
        let waited = self.worker.wait(Limit { deadline, if_stalled, ..self.limit() }, |pause| {
            self.stand_in();
            let (state, _) =
                unpoisoned(self.room.wait_timeout_while(self.state(), pause, |state| !has_room(state)));
            (has_room(&state) || must_end() != ends).then_some(())
        });
        match waited {
            Ok(()) => true,
            Err(_) if deadline.is_some_and(|deadline| Instant::now() >= deadline) => {
                let mut state = self.state();
                state.has_timed_out = !self.pool.has_room(Budget::Usual);
                false
            }
            Err(stall @ GaveUp::Stalled(_)) if !ends => {
                // Not to the handler, which could only be called once this call is over.
                if !std::mem::replace(&mut self.state().has_reported_stall, true) {
                    errors::print(format_args!("a queue is full and its callers are stalled: {stall}"));
                }
                true
            }
            Err(_) => false,
        }
    }
}

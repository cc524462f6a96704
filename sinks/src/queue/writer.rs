//! Empties a queue into its sink. The protocol is set out in `shared.rs`.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};
use std::{fmt, io, mem, thread};

use arc_swap::ArcSwapOption;
use crossbeam_channel::{Receiver, bounded};

use super::buffered::Options;
use super::lane::Lane;
use super::merge::Merge;
use super::page::Reader;
use super::pool::{self, Pool};
use super::requests::{Action, Request};
use super::shared::Queue;
use super::slice::SliceSize;
use crate::error::{Error, Loss, invalid};
use crate::guard::guarded;
use crate::os::{self, MappingGuard};
use crate::record::{Kind, Record};
use crate::runtime::clock::{self, Stamp};
use crate::runtime::progress::Worker;
use crate::runtime::reentry::{self, Activity};
use crate::runtime::{errors, shutdown, signals};
use crate::sink::LogSink;
use crate::spool::layout::Geometry;
use crate::spool::{CrashSafety, Journal, Spool};
use crate::wrapper::CountingSink;

/// How long a record may lie in its page before the writer reads it.
pub(super) const INTERVAL: Duration = Duration::from_millis(20);
/// The most records in a slice: for rlog's sinks, and for a user-defined one, which may turn slow at
/// any moment and shows nothing until it returns.
const LARGEST_SLICE: usize = 1024;
const LARGEST_USER_SLICE: usize = 256;
/// A slice ends once its text passes this.
const SLICE_BYTES: usize = 256 << 10;

pub(super) struct Writer {
    pub sink: Arc<CountingSink>,
    opened: Receiver<Reader>,
    merge: Merge,
    round: Option<Round>,
    size: SliceSize,
    journal: Option<Journal>,
    /// Tells whether the spool has been truncated.
    mapping: Option<MappingGuard>,
    /// Always empty between steps; kept for its allocation.
    slice: Vec<Record<'static>>,
    /// How many entries it has read.
    pub entries: u64,
    batch: Option<Batch>,
    pub is_closed: bool,
}

/// The reading of all that was stamped before one moment.
struct Round {
    /// What is done at its end.
    request: Option<Request>,
}

/// The slices that the sink has had since its last `end_batch`.
struct Batch {
    since: Instant,
    all_nested: bool,
}

static HAS_ANY_STARTED: AtomicBool = AtomicBool::new(false);

/// Whether the process has ever had a queue.
pub(crate) fn has_any_started() -> bool {
    HAS_ANY_STARTED.load(SeqCst)
}

/// Sets up this process's queue for `sink`, and starts its writer.
pub(super) fn start(sink: &Arc<CountingSink>, options: Options) -> Arc<Queue> {
    HAS_ANY_STARTED.store(true, SeqCst);
    let queue = set_up(sink, options);
    if let Err(cause) = queue.start_thread() {
        errors::report_always(Error::io(
            "cannot start a writer thread, so callers write for themselves",
            &cause,
        ));
        queue.has_no_thread.store(true, SeqCst);
    }
    shutdown::register(Arc::<Queue>::downgrade(&queue));
    signals::revive();
    queue
}

pub(super) fn set_up(sink: &Arc<CountingSink>, options: Options) -> Arc<Queue> {
    let geometry = pool::geometry(options.capacity, cores());
    let (path, map, mapping, journal, why_no_spool) = match create_spool(sink, options.crash_safety, geometry)
    {
        Ok(Some(Spool { path, map, guard, journal })) => {
            (Some(path), Some(map), Some(guard), Some(journal), None)
        }
        outcome => (None, None, None, None, outcome.err()),
    };
    if let (Some(cause), CrashSafety::Required) = (&why_no_spool, options.crash_safety) {
        let text = format_args!("crash-safe mode is off and the queue is in memory: {cause}");
        errors::report_always(Error::new(cause.kind(), text));
    }
    let pool = Pool::new(geometry, map);
    let (pages, opened) = bounded(pool.most_pages_out());
    let writer = Writer {
        sink: sink.clone(),
        opened,
        merge: Merge::new(geometry.lanes),
        round: None,
        size: SliceSize::new(if sink.losses().has_user_defined() {
            LARGEST_USER_SLICE
        } else {
            LARGEST_SLICE
        }),
        journal,
        mapping,
        slice: Vec::new(),
        entries: 0,
        batch: None,
        is_closed: false,
    };
    Arc::new_cyclic(|this| Queue {
        this: this.clone(),
        lanes: (0..geometry.lanes - 1).map(Lane::new).collect(),
        reserve: Lane::new(geometry.lanes - 1),
        pool,
        pages,
        woken: AtomicBool::new(false),
        thread: ArcSwapOption::empty(),
        holds: AtomicUsize::new(0),
        has_dropped: AtomicBool::new(false),
        losses: sink.losses().clone(),
        worker: Worker::writer(),
        writer: Mutex::new(Some(writer)),
        state: Mutex::default(),
        answered: Condvar::new(),
        room: Condvar::new(),
        feeder: AtomicUsize::new(0),
        has_no_thread: AtomicBool::new(false),
        spool: path,
        why_no_spool,
        options,
        epoch: os::fork_epoch(),
    })
}

fn cores() -> usize {
    // Asking reads files.
    static CORES: AtomicUsize = AtomicUsize::new(0);
    if CORES.load(SeqCst) == 0 {
        CORES.store(thread::available_parallelism().map_or(1, usize::from), SeqCst);
    }
    CORES.load(SeqCst)
}

fn create_spool(
    sink: &CountingSink,
    safety: CrashSafety,
    geometry: Geometry,
) -> Result<Option<Spool>, Error> {
    if safety == CrashSafety::Off {
        return Ok(None);
    }
    let file = sink.journaled().ok_or_else(|| invalid("it needs a FileSink on an ordinary file"))?;
    let log = file.anchor(safety)?;
    // A server that forks for each task does not start again, so each child clears up after those that have died.
    if os::fork_epoch() > 0 {
        file.recover();
    }
    let spool = Spool::create(&log, geometry);
    spool
        .map(Some)
        .map_err(|cause| Error::io(format_args!("cannot make a spool beside {}", log.display()), &cause))
}

impl Writer {
    /// Delivers one slice, or ends the round. Returns whether there is more to do at once.
    pub fn step(&mut self, queue: &Queue) -> bool {
        if self.round.is_none() {
            self.begin_round(queue);
        }
        if self.has_lost_spool() {
            self.write_off_spool(queue);
        }
        self.give_back_pages(queue);
        let delivered = queue.state().abandoned.is_none() && self.deliver_slice(queue);
        // An empty round is no progress: those go on for as long as a caller is paused in a lane.
        if delivered || self.round.as_ref().is_some_and(|round| round.request.is_some()) {
            queue.worker.step();
        }
        if delivered {
            if self.batch.as_ref().is_some_and(|batch| batch.since.elapsed() >= INTERVAL) {
                self.end_batch();
            }
            return true;
        }
        self.end_batch();
        let request = self.round.take().and_then(|round| round.request);
        let served = request.map(|request| self.serve(queue, request)).is_some();
        let has_requests = !queue.state().requests.is_empty();
        queue.room.notify_all();
        served || has_requests || !self.opened.is_empty()
    }

    fn begin_round(&mut self, queue: &Queue) {
        // All under the lock, so that the round has nothing that belongs after a request still to come.
        let mut state = queue.state();
        let (now, request) = (clock::horizon(), state.requests.next());
        let horizon = match &request {
            Some(Request { action: Action::Close, .. }) => Stamp::MAX,
            Some(request) => request.stamp,
            None => now,
        };
        queue.pool.mark_seen();
        self.merge.begin(horizon, self.opened.try_iter().take(self.opened.len()), clock::stamp);
        self.round = Some(Round { request });
        // Whoever brought this round's first record or request may have named the logger only just now.
        reentry::set_dispatcher(queue.feeder.load(SeqCst));
    }

    fn has_lost_spool(&self) -> bool {
        self.mapping.as_ref().is_some_and(MappingGuard::is_replaced)
    }

    /// Counts all that is queued as lost, since its pages are now blank, and goes on in memory.
    #[cold]
    fn write_off_spool(&mut self, queue: &Queue) {
        let mut heads = Vec::from_iter(queue.all_lanes().map(Lane::lock));
        heads.iter_mut().for_each(|head| head.finish_page());
        self.merge.discard_all(self.opened.try_iter());
        (self.entries, self.journal, self.mapping) =
            (heads.iter().map(|head| head.entries).sum(), None, None);
        let (accepted, mut state) = (queue.accepted(), queue.state());
        if state.abandoned.is_none() {
            queue.losses.lose(accepted - mem::replace(&mut state.settled, accepted));
        }
        drop((state, heads));
        queue.remove_spool();
        self.sink
            .fail(0, io::Error::other("the crash-safe spool was truncated, so the queue is now in memory"));
    }

    fn give_back_pages(&mut self, queue: &Queue) {
        while let Some(page) = self.merge.spent_page() {
            queue.pool.give_back(page);
            queue.state().has_timed_out = false;
            queue.worker.step();
            // One caller for each page, so they do not stampede. The rest are woken when the round ends.
            queue.room.notify_one();
        }
    }

    /// Returns whether the round had any records left.
    fn deliver_slice(&mut self, queue: &Queue) -> bool {
        let (mut slice, most, mut bytes) = (mem::take(&mut self.slice), self.size.get(), 0);
        let mut ends = self.journal.as_mut().map(Journal::begin_batch);
        self.merge.read(|record, end| {
            let is_other_kind =
                slice.first().is_some_and(|first| !may_share_slice(first.head.kind, record.head.kind));
            if slice.len() == most || bytes >= SLICE_BYTES || is_other_kind {
                return ControlFlow::Break(());
            }
            bytes += record.text_size();
            slice.push(record);
            if let Some(ends) = &mut ends {
                ends.push(end);
            }
            ControlFlow::Continue(())
        });
        let kind = slice.first().map(|first| first.head.kind);
        // A spool that was truncated during the read has given blanks.
        let is_blank = || self.mapping.as_ref().is_some_and(MappingGuard::is_replaced);
        if let Some(kind) = kind.filter(|_| !is_blank()) {
            let start = Instant::now();
            let batch = self.batch.get_or_insert(Batch { since: start, all_nested: true });
            batch.all_nested &= kind.is_nested();
            let countable = if kind == Kind::Notice { &[][..] } else { &slice };
            queue.worker.batch.begin(countable);
            reentry::handling(kind.is_nested(), || deliver(&self.sink, &slice, self.journal.as_mut()));
            // If that happened during the delivery, the slice is counted as lost with the rest.
            settle(queue, if is_blank() { 0 } else { countable.len() });
            if queue.worker.batch.has_round_trips() && !self.sink.losses().has_user_defined() {
                self.size.widen();
            } else {
                self.size.adjust(slice.len(), start.elapsed(), queue.limit().stall);
            }
            self.entries += slice.len() as u64;
        }
        // Collecting in place keeps the allocation and ends the borrow of the pages.
        self.slice = slice.into_iter().map_while(|_| None).collect();
        kind.is_some()
    }

    fn end_batch(&mut self) {
        if let Some(batch) = self.batch.take() {
            // The `CountingSink` has reported a failure, and keeps it for the next flush.
            reentry::handling(batch.all_nested, || _ = self.sink.end_batch());
        }
    }

    fn serve(&mut self, queue: &Queue, request: Request) {
        let Request { action, nested, is_replacing, number, .. } = request;
        let closes = matches!(action, Action::Close);
        let answer = reentry::handling(nested, || match action {
            Action::Drain => Ok(()),
            Action::Flush => self.sink.flush_quietly(),
            Action::Close if is_replacing => {
                reentry::within(Activity::Replacing, || self.sink.close_quietly())
            }
            Action::Close => self.sink.close_quietly(),
            Action::Run(marker) => {
                marker(&self.sink);
                Ok(())
            }
        });
        if closes {
            if let Err(gave_up) = answer {
                self.sink.fail(0, gave_up.into());
            }
            if queue.state().abandoned.is_none() {
                queue.remove_spool();
            }
            self.mapping = None;
            queue.pool.release();
            self.is_closed = true;
        }
        let (Some(queue), is_askers_thread) = (queue.this.upgrade(), queue.has_no_thread.load(SeqCst)) else {
            return;
        };
        let reply = move || {
            let mut state = queue.state();
            let _unserved = closes.then(|| state.requests.end());
            state.requests.mark_served(number, answer);
            drop(state);
            queue.worker.step();
            queue.answered.notify_all();
        };
        // Deferred, so that what the sink has logged meanwhile is delivered by the time the asker goes on.
        if is_askers_thread { reply() } else { reentry::defer(reply) }
    }
}

/// A sink's records and rlog's notices are handled apart. A panic's is not, or each would cost two round trips.
#[inline(always)]
fn may_share_slice(first: Kind, next: Kind) -> bool {
    first == next || !(first.is_nested() || next.is_nested())
}

/// The `CountingSink` counts and reports any failure, and keeps it for the next flush.
fn deliver(sink: &CountingSink, slice: &[Record<'_>], journal: Option<&mut Journal>) {
    let (Some(file), Some(journal)) = (sink.journaled(), journal) else {
        return drop(sink.log_batch(slice));
    };
    let append =
        || guarded(|| file.append(slice, journal)).unwrap_or_else(|panic| Err(Loss::new(slice.len(), panic)));
    if sink.deliver(slice, append).is_err() {
        journal.settle(slice.len());
    }
}

/// Notes that the sink has returned from `records`.
fn settle(queue: &Queue, records: usize) {
    let mut state = queue.state();
    state.settled += records as u64;
    if let Some(taken) = state.abandoned {
        // It was given up on meanwhile. What it has really lost of them, its `CountingSink` has just counted.
        queue.losses.recover(records.saturating_sub(taken) as u64);
    }
    queue.worker.batch.end();
}

impl fmt::Debug for Writer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Writer").field("entries", &self.entries).finish_non_exhaustive()
    }
}

//! What callers and the writer share, and their protocol.
//!
//! - **Lanes.** There are more lanes than cores, each with a lock and an open page. A thread keeps
//!   to one lane and moves on if it meets another there, so each running thread has a page to itself
//!   and an idle one holds nothing. A page enters the channel when it is opened.
//! - **Order.** Each record has a stamp. The writer takes one too, *then* looks at what the pages
//!   hold, and merges the records that were stamped before its own. If call A returned before call
//!   B began, A was in its page before B was stamped, so any round that has B has A.
//! - **The writer never waits for a lane's lock**, so it drains even while a thread that holds one is
//!   stopped in a signal handler.
//! - **Waking.** While records keep coming the writer looks by the clock, and callers make no system
//!   call. It sleeps for good only after marking each lane, under its lock, with nothing unread. The
//!   next caller sees the mark and wakes it. That sets a flag, so no waking is missed.
//! - **Requests** are stamped like records. The writer ends a round at that stamp, and serves them.
//! - **Closing.** Each lane is closed under its lock before the request is made, so each record is
//!   either refused or in the last round. If a caller stays paused in a lane, the sink is only flushed,
//!   and the writer makes the request itself once that caller has left.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, Weak};
use std::thread::Thread;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use crossbeam_channel::Sender;

use super::buffered::Options;
use super::lane::Lane;
use super::page::Reader;
use super::pool::Pool;
use super::requests::{Action, Requests, Ticket};
use super::writer::Writer;
use crate::error::Error;
use crate::losses::{Hold, LossCounter};
use crate::os;
use crate::runtime::progress::{self, GaveUp, IfStalled, Limit, Worker};
use crate::runtime::shutdown::{Drain, Occasion};
use crate::runtime::{errors, reentry, unpoisoned};
use crate::wrapper::CountingSink;

/// A caller that is in a lane for this long is not merely waiting for a core.
const LONG_PAUSE: Duration = Duration::from_secs(1);

/// One process's queue.
#[derive(Debug)]
pub(super) struct Queue {
    /// A power of two of them.
    pub lanes: Box<[Lane]>,
    /// For the records that cannot wait when the others are full.
    pub reserve: Lane,
    pub pool: Pool,
    pub pages: Sender<Reader>,
    /// Set to make the writer look now. Waking takes no lock, which a signal could leave held.
    pub woken: AtomicBool,
    pub thread: ArcSwapOption<Thread>,
    /// How many times over the writer is waiting, or is about to, for the sinks that this queue replaces.
    pub holds: AtomicUsize,
    /// A dropping queue had no room for a small record, and no page has been opened since.
    pub has_dropped: AtomicBool,
    pub losses: Arc<LossCounter>,
    pub worker: Arc<Worker>,
    /// Locked for each step. `None` once the sink is closed.
    pub writer: Mutex<Option<Writer>>,
    pub state: Mutex<QueueState>,
    /// Signalled, with `state` locked, when a request has been answered.
    pub answered: Condvar,
    /// Signalled, with `state` locked, when a page has been given back.
    pub room: Condvar,
    /// The dispatcher that was last seen to feed the queue, and so is the one its sink is a part of.
    pub feeder: AtomicUsize,
    /// No thread could be started, so whoever waits does the writer's work.
    pub has_no_thread: AtomicBool,
    pub spool: Option<PathBuf>,
    pub why_no_spool: Option<Error>,
    pub options: Options,
    pub epoch: u32,
    pub this: Weak<Self>,
}

#[derive(Debug, Default)]
pub(super) struct QueueState {
    pub requests: Requests,
    pub closed: bool,
    /// A close has waited in vain for a caller to leave its lane, and the writer is to finish it.
    pub is_left_open: bool,
    /// How many records, other than notices, the sink has returned from.
    pub settled: u64,
    /// Once the sink has been given up on: how much of the slice in its hands it had taken.
    pub abandoned: Option<usize>,
    /// A caller's time ran out, and no page has been given back since.
    pub has_timed_out: bool,
    pub has_reported_stall: bool,
    /// How many records it had accepted or lost at its latest flush since the process began to end.
    flushed: Option<u64>,
}

impl Queue {
    pub fn state(&self) -> MutexGuard<'_, QueueState> {
        unpoisoned(self.state.lock())
    }

    pub fn all_lanes(&self) -> impl Iterator<Item = &Lane> {
        self.lanes.iter().chain([&self.reserve])
    }

    pub fn wake_writer(&self) {
        if !self.woken.swap(true, SeqCst)
            && let Some(thread) = &*self.thread.load()
        {
            thread.unpark();
        }
    }

    pub fn note_feeder(&self) {
        let dispatcher = reentry::position().dispatcher;
        // A logger that is not known is worth noting only for the close, after which no better answer comes.
        let is_useful = dispatcher != 0 && (dispatcher != reentry::ANY_DISPATCHER || self.state().closed);
        if is_useful && !self.worker.is_current() {
            self.feeder.store(dispatcher, SeqCst);
        }
    }

    /// The usual limit of a wait for the writer. A secondary output gets one stall timeout in all.
    pub fn limit(&self) -> Limit {
        Limit {
            stall: self.options.stall_timeout.unwrap_or_else(progress::stall_timeout),
            deadline: self.losses.is_secondary().then(|| progress::deadline_in(progress::stall_timeout())),
            if_stalled: if self.options.is_best_effort { IfStalled::Skip } else { IfStalled::Retry },
        }
    }

    /// The limit of a wait after which the sink is given up on.
    fn last_limit(&self, deadline: Option<Instant>) -> Limit {
        let usual = self.limit();
        Limit { deadline: deadline.or(usual.deadline), if_stalled: IfStalled::Retry, ..usual }
    }

    /// How many records, other than notices, the lanes have taken.
    pub fn accepted(&self) -> u64 {
        self.all_lanes().map(Lane::accepted).sum()
    }

    /// Has the writer do `action` after everything logged so far.
    pub fn ask(&self, action: Action) -> Ticket {
        self.note_feeder();
        let ticket = self.state().requests.add(action);
        self.wake_writer();
        ticket
    }

    /// Has the writer do `action` after everything logged so far, and waits for that.
    pub fn request(&self, action: Action, limit: Limit) -> Result<(), GaveUp> {
        let ticket = self.ask(action);
        let answer = self.worker.wait(limit, |pause| {
            self.stand_in();
            let unanswered = |state: &mut QueueState| state.requests.answer(ticket).is_none();
            unpoisoned(self.answered.wait_timeout_while(self.state(), pause, unanswered))
                .0
                .requests
                .answer(ticket)
        });
        answer.inspect_err(|_| self.state().requests.withdraw(ticket))?
    }

    /// Has the writer run `wait` before it delivers any more. Callers that stand in for it never wait.
    pub fn hold(&self, wait: Hold) {
        if self.has_no_thread.load(SeqCst) {
            return;
        }
        self.holds.fetch_add(1, SeqCst);
        let this = self.this.clone();
        self.state().requests.add_first(Box::new(move |_| {
            if let Some(queue) = this.upgrade() {
                wait(&|| queue.pool.is_half_full());
                queue.holds.fetch_sub(1, SeqCst);
            }
        }));
        self.wake_writer();
    }

    /// Returns whether no caller stayed paused in one. The wait for such a caller counts as progress,
    /// or the queue that follows this one would write its next record first.
    fn close_lanes(&self, timeout: Duration) -> bool {
        let mut timeout = if self.state().is_left_open { Duration::ZERO } else { timeout };
        let mut closed_all = true;
        for lane in self.all_lanes() {
            if !lane.close(timeout, progress::step) {
                (closed_all, timeout) = (false, Duration::ZERO);
            }
        }
        closed_all
    }

    /// If a caller stays paused in a lane, the sink is only flushed, and the writer lives on for its record.
    pub fn close(&self, deadline: Option<Instant>) -> io::Result<()> {
        let closed_all = self.close_lanes(self.limit().stall.max(LONG_PAUSE));
        let mut state = self.state();
        if state.abandoned.is_some() && state.closed {
            return Ok(());
        }
        let is_news = !closed_all && !std::mem::replace(&mut state.is_left_open, true);
        state.closed = true;
        drop(state);
        if is_news {
            let cause = "a thread is paused in a logging call, so a queue is flushed but not closed";
            let error = Error::new(io::ErrorKind::TimedOut, format_args!("{cause}"));
            self.losses.fail(&error);
            errors::report_always(error);
        }
        self.room.notify_all();
        self.worker.begin_closing();
        let action = if closed_all { Action::Close } else { Action::Flush };
        match self.request(action, self.last_limit(deadline)) {
            outcome @ (Ok(()) | Err(GaveUp::OwnSink)) => Ok(outcome?),
            Err(gave_up) => Err(CountingSink::counted(self.abandon(gave_up))),
        }
    }

    /// Has the sink closed if the caller that held up [`close`](Self::close) has left its lane.
    /// Returns whether there was such a caller.
    pub fn finish_closing(&self) -> bool {
        let is_left_open = self.state().is_left_open;
        if is_left_open && self.close_lanes(Duration::ZERO) {
            self.ask(Action::Close);
        }
        is_left_open
    }

    /// Gives up on a sink that is stuck or too slow, and counts and reports what it has not taken.
    fn abandon(&self, cause: impl std::fmt::Display) -> Error {
        self.close_lanes(LONG_PAUSE);
        let (accepted, mut state) = (self.accepted(), self.state());
        let is_first = state.abandoned.is_none();
        let taken = *state.abandoned.get_or_insert(self.worker.batch.taken());
        let left = accepted.saturating_sub(state.settled + taken as u64);
        let output = if self.losses.is_secondary() { " for a console or a collector" } else { "" };
        let fate = if self.spool.is_some() { "stay in the spool" } else { "are lost" };
        let text = match left {
            0 => format!("{cause}; its last records may not have arrived"),
            _ => format!("{cause}; {left} queued records{output} {fate}"),
        };
        let error = Error::new(io::ErrorKind::TimedOut, text);
        if is_first {
            self.losses.lose(left);
            self.losses.note_reported(left);
            drop(state);
            self.losses.fail(&error);
            self.room.notify_all();
            errors::report_always(error.clone());
            self.losses
                .report_all_the_rest(&io::Error::other("a sink was given up on before it had the warning"));
        }
        error
    }

    pub fn remove_spool(&self) {
        if let Some(spool) = &self.spool {
            let _ = os::remove_file(spool);
        }
    }
}

impl Drain for Queue {
    fn drain(self: Arc<Self>, occasion: Occasion, deadline: Option<Instant>) -> Result<(), GaveUp> {
        let seen = Some(self.accepted() + self.losses.lost());
        let has_nothing_new = |state: &QueueState| state.abandoned.is_some() || state.flushed == seen;
        if self.epoch != os::fork_epoch() || has_nothing_new(&self.state()) {
            return Ok(());
        }
        let brief = Limit { deadline, if_stalled: IfStalled::Skip, ..self.limit() };
        match occasion {
            Occasion::Pause => return self.request(Action::Drain, brief),
            Occasion::LateCall => self.request(Action::Flush, brief)?,
            Occasion::End => self.flush_or_abandon(self.last_limit(deadline)),
        }
        self.state().flushed = seen;
        Ok(())
    }

    fn is_secondary(&self) -> bool {
        self.losses.is_secondary()
    }

    fn may_forward(&self) -> bool {
        self.losses.has_user_defined()
    }
}

impl Queue {
    fn flush_or_abandon(&self, limit: Limit) {
        self.worker.begin_closing();
        // A failure may be that of a queue behind this one. The second answer is this one's own.
        match self.request(Action::Flush, limit).or_else(|_| self.request(Action::Drain, limit)) {
            Ok(()) => self.remove_spool(),
            Err(GaveUp::OwnSink) => drop(self.abandon("the sink will not return")),
            Err(gave_up) => drop(self.abandon(gave_up)),
        }
    }
}

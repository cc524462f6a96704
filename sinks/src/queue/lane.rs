//! What callers and the writer thread share, and the callers' side of their protocol.
//!
//! - **Order.** Records are appended under one lock, and a page enters the channel under that lock
//!   when it is opened. The writer reads pages in that order.
//! - **The writer never waits for the callers' lock**, so it drains even while a thread that holds
//!   the lock is stopped in a signal handler.
//! - **Waking.** While records keep coming the writer looks by the clock, and callers make no system
//!   call. It sleeps for good only after setting `asleep` under the callers' lock with nothing
//!   unread; the next caller sees that and rings. The bell holds one ring, so none is missed.
//! - **Flushing.** A request takes a ticket. The writer reads the tickets *before* it counts the
//!   pages, so everything logged before the request is in that round, and the round is finite.
//! - **Closing.** `closed` is set under the callers' lock before the request is made, so each record
//!   is either refused or in the last round.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;

use super::page::{Appender, Kind, Reader};
use super::pool::Pool;
use super::{Options, Overflow};
use crate::dispatch::monitor::Monitor;
use crate::error::Error;
use crate::record::{Record, wire::Entry};
use crate::runtime::lifecycle::{self, Drain, Occasion};
use crate::runtime::progress::{self, POLL, Progress, Role};
use crate::runtime::{trouble, unpoisoned};
use crate::{level::Level, os, sink::LogSink};

/// A few microseconds of pauses.
const STAND_BACK: u32 = 256;
/// How long a `fork` or a panic, which the program may survive, waits for a slow sink.
const BRIEF_WAIT: Duration = Duration::from_secs(2);

/// One process's queue.
#[derive(Debug)]
pub(super) struct Lane {
    pub head: CacheLine<Mutex<Head>>,
    pub sink: Arc<Monitor>,
    pub pool: Pool,
    pub progress: Arc<Progress>,
    /// How many records the writer has finished with.
    pub settled: AtomicU64,
    /// Asks the writer to read the open page now.
    pub urgent: AtomicBool,
    pub requests: Mutex<Requests>,
    /// Signalled, with `requests` locked, when one has been served.
    pub served: Condvar,
    /// Signalled, with `requests` locked, when a page has been given back.
    pub room: Condvar,
    pub writer: Mutex<Option<os::Thread>>,
    pub spool: Option<PathBuf>,
    pages: Sender<Reader>,
    bell: Sender<()>,
    options: Options,
    epoch: u32,
}

/// Keeps what callers write at every call away from what anyone only reads.
#[derive(Debug)]
#[repr(align(128))]
pub(super) struct CacheLine<T>(pub T);

/// The callers' end. In this order, what each call writes shares a cache line with the lock.
#[derive(Debug, Default)]
#[repr(C)]
pub(super) struct Head {
    pub accepted: u64,
    pub asleep: bool,
    closed: bool,
    pages_opened: u32,
    /// No thread could be started, so callers write to the sink themselves.
    pub writerless: bool,
    page: Option<Appender>,
}

impl Head {
    /// Refuses records from now on, and returns how many were accepted.
    fn close(&mut self) -> u64 {
        (self.closed, self.page) = (true, None);
        self.accepted
    }
}

/// What a waiting thread wants of the writer, each including the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Request {
    Drain,
    Flush,
    Close,
}

#[derive(Debug, Default)]
pub(super) struct Requests {
    pub asked: u64,
    pub served: u64,
    /// The strongest request that the writer has not yet picked up.
    pub pending: Option<Request>,
    /// The latest failure, and the last ticket of the round it ended.
    pub failure: Option<(u64, Error)>,
    pub finished: bool,
}

impl Lane {
    pub fn new(
        sink: Arc<Monitor>,
        options: Options,
        pool: Pool,
        spool: Option<PathBuf>,
        pages: Sender<Reader>,
        bell: Sender<()>,
    ) -> Self {
        Self {
            head: CacheLine(Mutex::default()),
            sink,
            pool,
            progress: Progress::new(Role::Writer),
            settled: AtomicU64::new(0),
            urgent: AtomicBool::new(false),
            requests: Mutex::default(),
            served: Condvar::new(),
            room: Condvar::new(),
            writer: Mutex::new(None),
            spool,
            pages,
            bell,
            options,
            epoch: os::fork_epoch(),
        }
    }

    #[inline]
    pub fn head(&self) -> MutexGuard<'_, Head> {
        self.head.0.try_lock().unwrap_or_else(|_| self.contended_head())
    }

    /// In a flood, stands back for a moment first. Two callers that take turns move the lock and the page
    /// between their cores for every record, which is slower than letting one of them run on.
    #[cold]
    fn contended_head(&self) -> MutexGuard<'_, Head> {
        if !self.pages.is_empty() {
            (0..STAND_BACK).for_each(|_| std::hint::spin_loop());
        }
        unpoisoned(self.head.0.lock())
    }

    fn ring(&self) {
        let _ = self.bell.try_send(());
    }

    fn stall_timeout(&self) -> Duration {
        self.options.stall_timeout.unwrap_or_else(progress::stall_timeout)
    }

    #[inline]
    pub fn push(&self, record: &Record<'_>) -> io::Result<()> {
        let mut head = self.head();
        let Some(page) = &mut head.page else { return self.push_to_new_page(head, record) };
        if !page.append(record) {
            return self.push_to_new_page(head, record);
        }
        let kind = page.kind();
        self.appended(head, record.level(), kind);
        Ok(())
    }

    #[inline]
    fn appended(&self, mut head: MutexGuard<'_, Head>, level: Level, kind: Kind) {
        head.accepted += 1;
        let asleep = std::mem::take(&mut head.asleep);
        drop(head);
        if asleep || level >= Level::Error {
            self.urgent.store(true, SeqCst);
            self.ring();
        }
        // With no drain to come, or no spool beneath it, the record is safe only once written.
        if lifecycle::is_ending() || (kind == Kind::Temporary && self.pool.is_spooled()) {
            self.write_through();
        }
    }

    #[cold]
    fn write_through(&self) {
        if matches!(progress::role(), None | Some(Role::Errand)) {
            let _ = self.request(Request::Drain, None);
        }
    }

    #[cold]
    fn push_to_new_page<'a>(&'a self, mut head: MutexGuard<'a, Head>, record: &Record<'_>) -> io::Result<()> {
        // A writer may be the very thread that this queue is waiting for.
        let overdraft = self.progress.is_own() || (record.head.echo && progress::is_writer());
        let kind = loop {
            if head.closed {
                return Err(io::Error::other("the queue is closed"));
            }
            if head.writerless {
                drop(head);
                return self.sink.log(record);
            }
            if let Some(kind) = head.page.as_mut().and_then(|page| page.append(record).then(|| page.kind())) {
                break kind;
            }
            head.page = None;
            if self.pool.has_room(overdraft) {
                let opened = self.pool.take(Entry::new(record, 0).size())?.open(head.pages_opened);
                let (mut page, reader) = opened.ok_or_else(|| io::Error::other("a page is still in use"))?;
                head.pages_opened = head.pages_opened.wrapping_add(1);
                page.append(record);
                self.pages.try_send(reader).map_err(|_| io::Error::other("the writer has stopped"))?;
                let kind = page.kind();
                // A page that was made for one huge record is finished at once, to be given back soon.
                head.page = (overdraft || kind != Kind::Temporary).then_some(page);
                head.asleep |= self.pages.len() >= 2 || self.pool.is_half_full();
                break kind;
            }
            drop(head);
            self.ring();
            if self.options.overflow == Overflow::Drop || !self.wait_for_room(overdraft) {
                self.sink.lose(1);
                return Ok(());
            }
            head = self.head();
        };
        self.appended(head, record.level(), kind);
        Ok(())
    }

    /// Returns whether to try again. An errand, or a writer with a sink's record, waits only while
    /// this queue moves.
    fn wait_for_room(&self, overdraft: bool) -> bool {
        let wait = || {
            let requests = unpoisoned(self.requests.lock());
            let over = self.progress.hurry.load(SeqCst) || self.pool.has_room(overdraft);
            (over || !unpoisoned(self.room.wait_timeout(requests, POLL)).1.timed_out()).then_some(())
        };
        let timeout = if overdraft || progress::role() == Some(Role::Errand) {
            self.stall_timeout()
        } else {
            Duration::MAX
        };
        !self.progress.is_own() && self.progress.watch(timeout, wait).is_some()
    }

    /// Has the writer serve `request` for everything logged so far, and waits for it while it makes
    /// progress, or until `limit`. On the writer's own thread it only asks.
    pub fn request(&self, request: Request, limit: Option<Duration>) -> Result<(), Error> {
        let ticket = {
            let mut requests = unpoisoned(self.requests.lock());
            requests.pending = requests.pending.max(Some(request));
            requests.asked += 1;
            requests.asked
        };
        self.ring();
        if self.progress.is_own() {
            return Ok(());
        }
        let (start, timeout) = (Instant::now(), self.stall_timeout());
        let outcome = self.progress.watch(timeout, || {
            let requests = unpoisoned(self.requests.lock());
            let waiting = |requests: &mut Requests| requests.served < ticket && !requests.finished;
            let (requests, wait) = unpoisoned(self.served.wait_timeout_while(requests, POLL, waiting));
            match &requests.failure {
                _ if wait.timed_out() => {
                    limit.filter(|limit| start.elapsed() >= *limit).map(progress::stalled).map(Err)
                }
                Some((round, error)) if *round >= ticket && request != Request::Drain => {
                    Some(Err(error.clone()))
                }
                _ => Some(Ok(())),
            }
        });
        outcome.unwrap_or_else(|| Err(progress::stalled(timeout)))
    }

    pub fn flush(&self) -> io::Result<()> {
        if self.head().writerless { self.sink.flush() } else { Ok(self.request(Request::Flush, None)?) }
    }

    /// Reopens once the writer has caught up, and so is not stuck inside the sink. The writer itself cannot.
    pub fn reopen(&self) -> io::Result<()> {
        if self.progress.is_own() {
            return Ok(());
        }
        if !self.head().writerless {
            self.request(Request::Drain, None)?;
        }
        self.sink.reopen()
    }

    pub fn close(&self) -> io::Result<()> {
        let mut head = self.head();
        let (accepted, writerless) = (head.close(), head.writerless);
        drop(head);
        if writerless {
            return self.sink.close();
        }
        self.progress.hurry.store(true, SeqCst);
        self.room.notify_all();
        let outcome = self.request(Request::Close, None);
        if self.progress.is_own() {
            return Ok(());
        }
        if !unpoisoned(self.requests.lock()).finished {
            return Err(self.abandon(accepted).into());
        }
        if let Some(writer) = unpoisoned(self.writer.lock()).take() {
            writer.join();
        }
        Ok(outcome?)
    }

    /// Gives up on a stuck sink, and counts and reports what it has not taken.
    fn abandon(&self, accepted: u64) -> Error {
        let first = !self.progress.abandoned.swap(true, SeqCst);
        let taken = self.settled.load(SeqCst) + self.progress.position.load(SeqCst) as u64;
        let left = accepted.saturating_sub(taken);
        let fate = if self.spool.is_some() { "stay in the spool" } else { "are lost" };
        let cause = match self.progress.is_own() {
            true => "a sink ended the process".into(),
            false => progress::stalled(self.stall_timeout()).to_string(),
        };
        let error =
            Error::new(io::ErrorKind::TimedOut, format_args!("{cause}; {left} queued records {fate}"));
        if first {
            self.sink.lose(left);
            trouble::tell(error.clone());
        }
        error
    }

    pub fn remove_spool(&self) {
        if let Some(spool) = &self.spool {
            let _ = std::fs::remove_file(spool);
        }
    }
}

impl Drain for Lane {
    fn drain(self: Arc<Self>, occasion: Occasion) {
        if self.epoch != os::fork_epoch() {
            return;
        }
        if let Occasion::Fork | Occasion::Crash = occasion {
            let _ = self.request(Request::Drain, Some(BRIEF_WAIT));
            return;
        }
        // A failure has been reported. The second round takes what the sinks logged in the first.
        let _ = self.request(Request::Flush, None);
        if !self.progress.is_own() && self.request(Request::Drain, None).is_ok() {
            return self.remove_spool();
        }
        // A thread that a signal interrupted may hold the callers' lock.
        let head = if occasion == Occasion::Exit { Some(self.head()) } else { self.head.0.try_lock().ok() };
        if let Some(accepted) = head.map(|mut head| head.close()) {
            self.abandon(accepted);
        }
    }
}

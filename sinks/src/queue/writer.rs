//! The thread that empties a queue into its sink. The protocol is set out in `lane.rs`.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, bounded};

use super::Options;
use super::lane::{Lane, Request};
use super::page::Reader;
use super::pool::{self, Pool};
use crate::dispatch::monitor::{Monitor, NOTICE_INTERVAL};
use crate::error::Error;
use crate::queue::spool::layout::Geometry;
use crate::queue::spool::{Journal, Spool};
use crate::runtime::{NoFork, lifecycle, nesting, signals, trouble, unpoisoned};
use crate::{os, record::Record, sink::LogSink};

/// How long a record may lie in the open page before the writer reads it.
const INTERVAL: Duration = Duration::from_millis(20);

struct Writer {
    lane: Arc<Lane>,
    pages: Receiver<Reader>,
    bell: Receiver<()>,
    page: Option<Reader>,
    journal: Option<Journal>,
    /// Always empty between batches; kept for its allocation.
    batch: Vec<Record<'static>>,
}

/// Sets up this process's queue for `sink`, and starts its writer.
pub(super) fn start(sink: &Arc<Monitor>, options: Options) -> Arc<Lane> {
    let geometry = pool::geometry(options.capacity);
    let spool =
        options.crash_safe.then(|| create_spool(sink, geometry).map_err(trouble::tell).ok()).flatten();
    let (path, map, journal) = match spool {
        Some(Spool { path, map, journal }) => (Some(path), Some(map), Some(journal)),
        None => (None, None, None),
    };
    let pool = Pool::new(geometry, map);
    let ((page_sender, pages), (ringer, bell)) = (bounded(pool.most_pages()), bounded(1));
    let lane = Arc::new(Lane::new(sink.clone(), options, pool, path, page_sender, ringer));
    let writer = Writer { lane: lane.clone(), pages, bell, page: None, journal, batch: Vec::new() };
    match os::spawn("rlog-writer", move || writer.lane.progress.clone().drive(|| writer.run())) {
        Ok(thread) => {
            *unpoisoned(lane.writer.lock()) = Some(thread);
            lifecycle::register(Arc::<Lane>::downgrade(&lane));
        }
        Err(cause) => {
            trouble::tell(Error::io("cannot start a writer thread, so callers write for themselves", &cause));
            lane.head().writerless = true;
            lane.remove_spool();
        }
    }
    signals::revive();
    lane
}

fn create_spool(sink: &Monitor, geometry: Geometry) -> Result<Spool, Error> {
    const FALLBACK: &str = "crash-safe mode is off and the queue is in memory";
    let Some(log) = sink.journaled().and_then(|file| file.anchor()) else {
        return Err(crate::error::invalid(format_args!(
            "{FALLBACK}: it needs a FileSink on an ordinary file"
        )));
    };
    Spool::create(log, geometry).map_err(|cause| {
        Error::io(format_args!("{FALLBACK}: cannot make a spool beside {}", log.display()), &cause)
    })
}

impl Writer {
    fn run(mut self) {
        let lane = self.lane.clone();

        let mut due = Instant::now();
        loop {
            let (ticket, request) = {
                let mut requests = unpoisoned(lane.requests.lock());
                (requests.asked, requests.pending.take())
            };
            let before = lane.settled.load(SeqCst);
            let timed = Instant::now() >= due;
            let whole = lane.urgent.swap(false, SeqCst) || request.is_some() || timed;
            if whole {
                due = Instant::now() + INTERVAL;
            }
            self.drain(whole);
            if let Some(request) = request {
                self.serve(ticket, request);
            }
            lane.progress.beat();
            if request == Some(Request::Close) {
                return;
            }
            if self.pages.is_empty() {
                self.wake(true);
                let quiet = timed && lane.settled.load(SeqCst) == before;
                self.rest(quiet, due);
            }
        }
    }

    /// Reads the pages that are there now, and the open one too if `whole`.
    fn drain(&mut self, whole: bool) {
        for _ in 0..=self.pages.len() {
            let Some(mut page) = self.page.take().or_else(|| self.pages.try_recv().ok()) else {
                return;
            };
            let finished = page.is_finished();
            if finished || whole {
                self.deliver(&mut page);
            }
            if !finished {
                self.page = Some(page);
                return;
            }
            // Pages that were given up keep their records, for recovery from the spool.
            if !self.lane.progress.abandoned.load(SeqCst) {
                self.lane.pool.give_back(page.into_page());
            }
            self.wake(false);
        }
    }

    fn deliver(&mut self, page: &mut Reader) {
        let mut batch = std::mem::take(&mut self.batch);
        let mut ends = self.journal.as_mut().map(|journal| std::mem::take(&mut journal.ends));
        ends.iter_mut().for_each(Vec::clear);
        page.read(|record, end| {
            batch.push(record);
            ends.iter_mut().for_each(|ends| ends.push(end));
        });
        if let Some((journal, ends)) = self.journal.as_mut().zip(ends) {
            journal.ends = ends;
        }
        for run in batch.chunk_by(|a, b| a.head.echo == b.head.echo) {
            self.deliver_run(run);
        }
        // Collecting in place keeps the allocation and ends the borrow of the page.
        self.batch = batch.into_iter().map_while(|_| None).collect();
    }

    fn deliver_run(&mut self, run: &[Record<'_>]) {
        let Lane { sink, progress, settled, .. } = &*self.lane;
        if progress.abandoned.load(SeqCst) {
            return;
        }
        let _gate = NoFork::enter();
        nesting::handling(run[0].head.echo, || {
            // The monitor has counted and reported any failure, and keeps it for the next flush.
            if let Some((file, journal)) = sink.journaled().zip(self.journal.as_mut()) {
                if sink.account(run.len(), || file.append(run, journal)).is_err() {
                    journal.settle(run.len());
                }
                journal.ends.drain(..run.len());
            } else {
                let _ = sink.log_batch(run);
            }
            progress.position.store(0, SeqCst);
            settled.fetch_add(run.len() as u64, SeqCst);
            progress.beat();
            let _ = sink.end_batch();
        });
    }

    fn serve(&mut self, ticket: u64, request: Request) {
        let lane = &*self.lane;
        let outcome = nesting::handling(false, || {
            let _gate = NoFork::enter();
            match request {
                Request::Drain => Ok(()),
                Request::Flush => lane.sink.flush(),
                Request::Close => lane.sink.close(),
            }
        });
        if request == Request::Close {
            if !lane.progress.abandoned.load(SeqCst) {
                lane.remove_spool();
            }
            lane.pool.release();
        }
        let mut requests = unpoisoned(lane.requests.lock());
        (requests.served, requests.finished) = (ticket, request == Request::Close);
        if let Err(error) = outcome {
            requests.failure = Some((ticket, error.into()));
        }
        lane.served.notify_all();
    }

    /// Wakes callers that wait for room: one for each page, so they do not stampede, and all at the end.
    fn wake(&self, all: bool) {
        let _requests = unpoisoned(self.lane.requests.lock());
        if all { self.lane.room.notify_all() } else { self.lane.room.notify_one() }
    }

    /// Waits until `due` or, if an interval was `quiet` and nothing is unread, for the bell alone.
    fn rest(&self, quiet: bool, due: Instant) {
        let lane = &*self.lane;
        let asleep = quiet
            && lane.head.0.try_lock().is_ok_and(|mut head| {
                head.asleep =
                    head.accepted == lane.settled.load(SeqCst) || lane.progress.abandoned.load(SeqCst);
                head.asleep
            });
        if !asleep {
            let _ = self.bell.recv_deadline(due);
            return;
        }
        if lane.sink.owes_notice() {
            if self.bell.recv_timeout(NOTICE_INTERVAL).is_ok() {
                return;
            }
            let _gate = NoFork::enter();
            let _ = nesting::handling(true, || lane.sink.end_batch());
        }
        let _ = self.bell.recv();
    }
}

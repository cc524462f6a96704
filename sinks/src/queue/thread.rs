//! Runs a queue's writer: on a thread that sleeps between rounds or, if there is none, on its callers.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};
use std::{io, mem, thread};

use super::lane::Lane;
use super::shared::Queue;
use super::writer::{INTERVAL, Writer};
use crate::runtime::fork::ForkGuard;
use crate::runtime::reentry::{self, Driver};
use crate::runtime::{if_free, shutdown};
use crate::wrapper::NOTICE_INTERVAL;
use crate::{os, sink::LogSink};

impl Queue {
    pub fn start_thread(self: &Arc<Self>) -> io::Result<()> {
        let this = self.clone();
        self.worker.spawn("rlog-writer", move || _ = this.run())
    }

    /// The life of a writer's thread. It ends when the sink is closed.
    fn run(&self) -> Option<()> {
        self.thread.store(Some(Arc::new(thread::current())));
        let work = |work: &dyn Fn(&mut Writer) -> bool| {
            self.with_writer(|writer| (work(writer), writer.entries, writer.sink.owes_notice()))
        };
        let mut entries_before = 0;
        loop {
            let (has_more, entries, owes_notice) = work(&|writer| writer.step(self))?;
            if has_more
                || self.rest(INTERVAL)
                || self.finish_closing()
                || mem::replace(&mut entries_before, entries) != entries
                || !self.mark_lanes(entries)
            {
                continue;
            }
            if owes_notice {
                if self.rest(NOTICE_INTERVAL) {
                    continue;
                }
                work(&|writer| reentry::handling(true, || writer.sink.end_batch().is_ok()))?;
            }
            self.rest(Duration::MAX);
        }
    }

    /// Returns whether it was woken before `time` had passed.
    fn rest(&self, time: Duration) -> bool {
        let start = Instant::now();
        while !self.woken.swap(false, SeqCst) {
            match time.checked_sub(start.elapsed()) {
                Some(_) if time == Duration::MAX => thread::park(),
                Some(left) => thread::park_timeout(left),
                None => return false,
            }
        }
        true
    }

    /// Does the writer's work if there is no such thread. If another caller is at it, that one sees
    /// that the writer was woken, and goes round again.
    pub fn stand_in(&self) {
        if shutdown::has_begun() && os::are_threads_gone() {
            self.has_no_thread.store(true, SeqCst);
            self.woken.store(true, SeqCst);
        }
        let work = |writer: &mut Writer| {
            self.woken.store(false, SeqCst);
            while !writer.is_closed && writer.step(self) {}
        };
        while self.has_no_thread.load(SeqCst) && self.woken.load(SeqCst) {
            if self.with_writer(work).is_none() {
                return;
            }
        }
    }

    /// Has the next caller in each lane wake the writer. Returns whether all their entries are read.
    fn mark_lanes(&self, read: u64) -> bool {
        let mark = |lane: &Lane| {
            let mut head = lane.try_lock()?;
            head.must_wake = true;
            Some(head.entries)
        };
        self.all_lanes().map(mark).sum::<Option<u64>>() == Some(read) || self.state().abandoned.is_some()
    }

    /// `None` if the sink is closed, or the writer is at work already.
    fn with_writer<T>(&self, work: impl FnOnce(&mut Writer) -> T) -> Option<T> {
        reentry::enter(self.feeder.load(SeqCst), Driver::Background, || {
            let _no_fork = ForkGuard::new();
            let mut writer = if_free(self.writer.try_lock())?;
            let result = work(writer.as_mut()?);
            writer.take_if(|writer| writer.is_closed);
            Some(result)
        })
    }
}

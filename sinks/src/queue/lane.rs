//! One of the places at which callers append.
#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;
use std::time::Duration;

use super::page::{Appender, Sites};
use crate::record::{Kind, Record};
use crate::runtime::{Stopwatch, clock::Stamp};

const POLL: Duration = Duration::from_micros(100);
/// How often a thread that finds the lane taken yields before it begins to sleep.
const YIELDS: usize = 10;

/// A lock around a [`Head`]. Callers that find it taken go to another lane and do not queue up, so
/// leaving is a plain store, which a `Mutex`'s is not.
///
/// It has cache lines of its own, so callers in different lanes write nothing in common.
#[derive(Debug)]
#[repr(C, align(128))]
pub(super) struct Lane {
    taken: AtomicBool,
    /// Set without the lock. Whoever enters next gives up the open page, and none is opened again.
    closed: AtomicBool,
    /// Written under the lock.
    accepted: AtomicU64,
    head: UnsafeCell<Head>,
}

// SAFETY: `head` is reached only through an `Entered`, of which `taken` allows one at a time.
unsafe impl Sync for Lane {}

/// The lock, held.
pub(super) struct Entered<'a>(&'a Lane);

#[derive(Debug, Default)]
#[repr(C)]
pub(super) struct Head {
    /// How many it has taken, notices among them.
    pub entries: u64,
    /// The writer sleeps until whoever appends next wakes it.
    pub must_wake: bool,
    pub index: u8,
    pub pages_opened: u32,
    pub page: Option<Appender>,
    pub spare_sites: Sites,
}

impl Head {
    /// Tells the writer that the open page gets no more.
    #[cold]
    pub fn finish_page(&mut self) {
        if let Some(page) = self.page.take() {
            page.finish(&mut self.spare_sites);
        }
    }
}

impl Lane {
    pub fn new(index: usize) -> Self {
        Self {
            taken: AtomicBool::new(false),
            closed: AtomicBool::new(false),
            accepted: AtomicU64::new(0),
            head: UnsafeCell::new(Head { index: index as u8, ..Head::default() }),
        }
    }

    /// How many records it has taken, other than notices. Needs no lock, which a paused thread may hold.
    #[inline(always)]
    pub fn accepted(&self) -> u64 {
        self.accepted.load(Relaxed)
    }

    #[inline(always)]
    pub fn try_lock(&self) -> Option<Entered<'_>> {
        if self.taken.swap(true, Acquire) {
            return None;
        }
        let mut head = Entered(self);
        if head.is_closed() {
            head.finish_page();
        }
        Some(head)
    }

    /// Refuses entries from now on, but for that of a caller who is in it. Returns whether that one
    /// left within `timeout`, and calls `meanwhile` as it waits.
    pub fn close(&self, timeout: Duration, meanwhile: impl Fn()) -> bool {
        self.closed.store(true, Relaxed);
        let mut watch = Stopwatch::start(10 * POLL);
        let mut has_left = self.lock_soon().is_some();
        while !has_left && watch.read() < timeout {
            thread::sleep(POLL);
            meanwhile();
            has_left = self.try_lock().is_some();
        }
        has_left
    }

    pub fn lock(&self) -> Entered<'_> {
        let mut head = self.lock_soon();
        loop {
            if let Some(head) = head {
                return head;
            }
            thread::sleep(POLL);
            head = self.try_lock();
        }
    }

    fn lock_soon(&self) -> Option<Entered<'_>> {
        for _ in 0..YIELDS {
            match self.try_lock() {
                None => thread::yield_now(),
                head => return head,
            }
        }
        self.try_lock()
    }
}

impl Deref for Entered<'_> {
    type Target = Head;

    #[inline(always)]
    fn deref(&self) -> &Head {
        // SAFETY: this is the lane's only `Entered`.
        unsafe { &*self.0.head.get() }
    }
}

impl DerefMut for Entered<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Head {
        // SAFETY: this is the lane's only `Entered`, and it is borrowed exclusively.
        unsafe { &mut *self.0.head.get() }
    }
}

impl Drop for Entered<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.taken.store(false, Release);
    }
}

impl Entered<'_> {
    /// Adds the record to the open page, if there is one and it fits.
    #[inline(always)]
    pub fn append(&mut self, record: &Record<'_>, stamp: Stamp) -> bool {
        let fits = self.page.as_mut().is_some_and(|page| page.append(record, stamp));
        if fits {
            self.entries += 1;
            self.0.accepted.store(self.0.accepted() + u64::from(record.head.kind != Kind::Notice), Relaxed);
        }
        fits
    }

    #[inline(always)]
    pub fn is_closed(&self) -> bool {
        self.0.closed.load(Relaxed)
    }
}

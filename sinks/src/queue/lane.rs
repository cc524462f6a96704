//! One of the places at which callers append.
#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::thread;
use std::time::Duration;

use super::page::Appender;
use crate::record::{Kind, Record};
use crate::runtime::clock::Stamp;

const POLL: Duration = Duration::from_micros(100);

/// A lock around a [`Head`]. Callers that find it taken go to another lane and do not queue up, so
/// leaving is a plain store, which a `Mutex`'s is not.
///
/// It has cache lines of its own, so callers in different lanes write nothing in common.
#[derive(Debug)]
#[repr(C, align(128))]
pub(super) struct Lane {
    taken: AtomicBool,
    head: UnsafeCell<Head>,
}

// SAFETY: `head` is reached only through an `Entered`, of which `taken` allows one at a time.
unsafe impl Sync for Lane {}

/// The lock, held.
pub(super) struct Entered<'a>(&'a Lane);

#[derive(Debug, Default)]
#[repr(C)]
pub(super) struct Head {
    /// How many entries it has taken, and how many of those were notices.
    pub entries: u64,
    notices: u64,
    /// The writer sleeps until whoever appends next wakes it.
    pub must_wake: bool,
    pub closed: bool,
    pub index: u8,
    pub pages_opened: u32,
    pub page: Option<Appender>,
}

impl Lane {
    pub fn new(index: usize) -> Self {
        Self {
            taken: AtomicBool::new(false),
            head: UnsafeCell::new(Head { index: index as u8, ..Head::default() }),
        }
    }

    #[inline(always)]
    pub fn try_lock(&self) -> Option<Entered<'_>> {
        if self.taken.swap(true, Acquire) { None } else { Some(Entered(self)) }
    }

    pub fn lock(&self) -> Entered<'_> {
        self.lock_with(|| ())
    }

    /// Calls `meanwhile` each time that it finds the lock taken.
    pub fn lock_with(&self, meanwhile: impl Fn()) -> Entered<'_> {
        let mut tries = 0;
        loop {
            if let Some(head) = self.try_after(tries) {
                return head;
            }
            meanwhile();
            tries = tries.saturating_add(1);
        }
    }

    /// The lock, unless its holder has stopped for a second.
    pub fn lock_soon(&self) -> Option<Entered<'_>> {
        (0..10_000).find_map(|tries| self.try_after(tries))
    }

    fn try_after(&self, tries: u32) -> Option<Entered<'_>> {
        match tries {
            0 => {}
            1..10 => thread::yield_now(),
            _ => thread::sleep(POLL),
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

impl Head {
    /// Adds the record to the open page, if there is one and it fits.
    #[inline(always)]
    pub fn append(&mut self, record: &Record<'_>, stamp: Stamp) -> bool {
        let fits = self.page.as_mut().is_some_and(|page| page.append(record, stamp));
        if fits {
            self.entries += 1;
            self.notices += u64::from(record.head.kind == Kind::Notice);
        }
        fits
    }

    /// Refuses entries from now on, and returns how many records it has accepted.
    pub fn close(&mut self) -> u64 {
        (self.closed, self.page) = (true, None);
        self.entries - self.notices
    }
}

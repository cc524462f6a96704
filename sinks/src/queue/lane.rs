//! One of the places at which callers append.

use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use super::page::Appender;
use crate::record::{Kind, Record};
use crate::runtime::clock::Stamp;
use crate::runtime::{if_free, unpoisoned};

/// It has cache lines of its own, so callers in different lanes write nothing in common.
#[derive(Debug)]
#[repr(align(128))]
pub(super) struct Lane(Mutex<Head>);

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
        Self(Mutex::new(Head { index: index as u8, ..Head::default() }))
    }

    #[inline(always)]
    pub fn try_lock(&self) -> Option<MutexGuard<'_, Head>> {
        if_free(self.0.try_lock())
    }

    pub fn lock(&self) -> MutexGuard<'_, Head> {
        unpoisoned(self.0.lock())
    }

    /// The lock, unless its holder has stopped.
    pub fn lock_soon(&self) -> Option<MutexGuard<'_, Head>> {
        for _ in 0..1000 {
            if let Some(head) = self.try_lock() {
                return Some(head);
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        None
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

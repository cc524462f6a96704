//! The queue's budget of memory, and the pages that are free.

use std::io;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crossbeam_channel::{Receiver, Sender, bounded};
use memmap2::{MmapMut, MmapRaw};

use super::page::{Backing, Page};
use crate::runtime::unpoisoned;
use crate::spool::layout::{Geometry, MOST_LANES, PAGE_HEADER};

const SMALLEST_PAGE: usize = 512;
const LARGEST_PAGE: usize = 256 << 10;
const LARGEST_CAPACITY: usize = 1 << 30;
/// Most of the pages are always free of the lanes, to take up a burst.
const PAGES_FOR_A_LANE: usize = 4;
/// The reserve is this many times the capacity, and at least [`SMALLEST_RESERVE`].
const RESERVE: usize = 8;
const SMALLEST_RESERVE: usize = 4 << 20;

/// What a page is charged to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Budget {
    Usual,
    /// For what cannot wait: a panic's record, a notice, what a writer's own sink logs, and what a
    /// dropping queue is given while its writer is held.
    Reserve,
}

/// How a capacity is divided into lanes and pages. The last lane is the reserve's.
pub(super) fn geometry(capacity: usize, cores: usize) -> Geometry {
    let capacity = capacity.min(LARGEST_CAPACITY);
    // A thread that is interrupted keeps its lane, so there are more lanes than cores. A small queue
    // has fewer, so that its pages can hold more than a few records.
    let wanted = (2 * cores).next_power_of_two().clamp(4, MOST_LANES - 1);
    let lanes = 1 << (capacity / (PAGES_FOR_A_LANE * 8 * SMALLEST_PAGE)).clamp(1, wanted).ilog2();
    let page_size =
        (capacity / (PAGES_FOR_A_LANE * lanes).max(8)).clamp(SMALLEST_PAGE, LARGEST_PAGE) / 64 * 64;
    Geometry { page_size, pages: (capacity / page_size).max(2), lanes: lanes + 1 }
}

#[derive(Debug)]
pub(super) struct Pool {
    geometry: Geometry,
    /// The size of the pages that are out, for each budget.
    used: [AtomicUsize; 2],
    /// How many pages lanes have opened that the writer has not looked at.
    unseen: AtomicUsize,
    /// Not behind a lock, which the writer could find held by a thread that a signal has stopped.
    free: (Sender<Page>, Receiver<Page>),
    /// Pages that have not been needed yet, and so take no memory.
    untouched: Mutex<Vec<Page>>,
}

impl Pool {
    /// A pool in the spool's mapping or, with none, in memory.
    pub fn new(geometry: Geometry, spool: Option<MmapRaw>) -> Self {
        let backing = if spool.is_some() { Backing::Spool } else { Backing::Memory };
        // If the address space cannot be had now, each page is asked for when it is needed.
        let map = spool.or_else(|| MmapMut::map_anon(geometry.file_size()).ok().map(Into::into));
        let untouched = map.map_or_else(Vec::new, |map| Page::all_in(map, geometry, backing));
        Self {
            geometry,
            used: Default::default(),
            unseen: AtomicUsize::new(0),
            free: bounded(geometry.pages),
            untouched: Mutex::new(untouched),
        }
    }

    fn most_pages(&self, budget: Budget) -> usize {
        match budget {
            Budget::Usual => self.geometry.pages,
            Budget::Reserve => {
                (self.geometry.pages * RESERVE).max(SMALLEST_RESERVE / self.geometry.page_size)
            }
        }
    }

    /// The most pages that can be out at once.
    pub fn most_pages_out(&self) -> usize {
        self.most_pages(Budget::Usual) + self.most_pages(Budget::Reserve)
    }

    /// A page for a huge record passes the limit by that record.
    fn admits(&self, used: usize, budget: Budget) -> bool {
        used <= (self.most_pages(budget) - 1) * self.geometry.page_size
    }

    #[inline]
    pub fn has_room(&self, budget: Budget) -> bool {
        self.admits(self.used[budget as usize].load(SeqCst), budget)
    }

    pub fn is_half_full(&self) -> bool {
        self.used[Budget::Usual as usize].load(SeqCst) >= self.geometry.page_size * self.geometry.pages / 2
    }

    /// Whether the writer should not wait for its interval to end.
    pub fn is_filling(&self) -> bool {
        self.unseen.load(SeqCst) >= 2 || self.is_half_full()
    }

    pub fn mark_seen(&self) {
        self.unseen.store(0, SeqCst);
    }

    /// A page with room for an entry of `size` bytes; `None` if the budget is spent.
    pub fn take(&self, size: usize, budget: Budget) -> io::Result<Option<Page>> {
        let (used, size) = (&self.used[budget as usize], (PAGE_HEADER + size).max(self.geometry.page_size));
        if used.fetch_update(SeqCst, SeqCst, |used| self.admits(used, budget).then_some(used + size)).is_err()
        {
            return Ok(None);
        }
        self.unseen.fetch_add(1, SeqCst);
        let is_usual = budget == Budget::Usual && size == self.geometry.page_size;
        let pooled = if is_usual {
            self.free.1.try_recv().ok().or_else(|| unpoisoned(self.untouched.lock()).pop())
        } else {
            None
        };
        pooled
            .map_or_else(|| Page::temporary(size, budget), Ok)
            .map(Some)
            .inspect_err(|_| _ = used.fetch_sub(size, SeqCst))
    }

    pub fn give_back(&self, page: Page) {
        let size = page.size();
        // The page is free before the room shows, so whoever sees the room finds it.
        let budget = match page.backing() {
            Backing::Temporary(budget) => budget,
            Backing::Memory | Backing::Spool => {
                let _ = self.free.0.try_send(page);
                Budget::Usual
            }
        };
        self.used[budget as usize].fetch_sub(size, SeqCst);
    }

    /// Unmaps the free pages.
    pub fn release(&self) {
        self.free.1.try_iter().for_each(drop);
        unpoisoned(self.untouched.lock()).clear();
    }
}

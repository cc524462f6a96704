//! The queue's budget of memory, and the pages that are free.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use crossbeam_channel::{Receiver, Sender, bounded};
use memmap2::{MmapMut, MmapRaw};

use super::page::{Kind, Page};
use crate::queue::spool::layout::{Geometry, PAGE_HEADER, SEAL};
use crate::runtime::unpoisoned;

const SMALLEST_PAGE: usize = 512;
/// One page is one `write` to a file, and larger writes than this gain nothing.
const LARGEST_PAGE: usize = 256 << 10;
const LARGEST_CAPACITY: usize = 1 << 30;
/// How many times the capacity a writer thread, which cannot wait, may fill with its sink's own records.
const OVERDRAFT: usize = 8;

/// How a capacity is divided into pages.
pub(super) fn geometry(capacity: usize) -> Geometry {
    let page_size = (capacity / 8).clamp(SMALLEST_PAGE, LARGEST_PAGE) / 64 * 64;
    Geometry { page_size, pages: (capacity.min(LARGEST_CAPACITY) / page_size).max(2) }
}

#[derive(Debug)]
pub(super) struct Pool {
    geometry: Geometry,
    spooled: bool,
    /// The size of the pages that are out. It rises only under the callers' lock.
    used: AtomicUsize,
    free: (Sender<Arc<Page>>, Receiver<Arc<Page>>),
    /// Pages that have not been needed yet, and so take no memory.
    untouched: Mutex<Vec<Arc<Page>>>,
}

impl Pool {
    /// A pool in the spool's mapping or, with none, in memory.
    pub fn new(geometry: Geometry, spool: Option<MmapRaw>) -> Self {
        let spooled = spool.is_some();
        // If the address space cannot be had now, each page is asked for when it is needed.
        let map = spool.or_else(|| MmapMut::map_anon(geometry.file_size()).ok().map(Into::into));
        let kind = if spooled { Kind::Spooled } else { Kind::Pooled };
        let pages = map.map_or_else(Vec::new, |map| Page::all_in(map, geometry, kind));
        Self {
            geometry,
            spooled,
            used: AtomicUsize::new(0),
            free: bounded(geometry.pages),
            untouched: Mutex::new(pages),
        }
    }

    pub fn is_spooled(&self) -> bool {
        self.spooled
    }

    /// The most pages that can be out at once.
    pub fn most_pages(&self) -> usize {
        (self.geometry.pages * OVERDRAFT).max((4 << 20) / self.geometry.page_size)
    }

    /// Whether another page may go out. One for a huge record passes the limit by that record.
    pub fn has_room(&self, overdraft: bool) -> bool {
        let pages = if overdraft { self.most_pages() } else { self.geometry.pages };
        self.used.load(SeqCst).div_ceil(self.geometry.page_size) < pages
    }

    pub fn is_half_full(&self) -> bool {
        self.used.load(SeqCst) >= self.geometry.page_size * self.geometry.pages / 2
    }

    /// A page with room for an entry of `size` bytes.
    pub fn take(&self, size: usize) -> io::Result<Arc<Page>> {
        let (needed, usual) = (PAGE_HEADER + SEAL + size, self.geometry.page_size);
        let untouched = || {
            let mut page = unpoisoned(self.untouched.lock()).pop()?;
            Arc::get_mut(&mut page)?.touch();
            Some(page)
        };
        let pooled = (needed <= usual).then(|| self.free.1.try_recv().ok().or_else(untouched)).flatten();
        let page = pooled.map_or_else(|| Page::temporary(needed.max(usual)), Ok)?;
        self.used.fetch_add(page.size, SeqCst);
        Ok(page)
    }

    pub fn give_back(&self, page: Arc<Page>) {
        let size = page.size;
        // The page is free before the room shows, so whoever sees the room finds it.
        if page.kind != Kind::Temporary {
            let _ = self.free.0.try_send(page);
        }
        self.used.fetch_sub(size, SeqCst);
    }

    /// Unmaps the free pages.
    pub fn release(&self) {
        self.free.1.try_iter().for_each(drop);
        unpoisoned(self.untouched.lock()).clear();
    }
}

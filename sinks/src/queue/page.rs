//! A block of encoded records that callers append to while the writer reads what is already whole.
//!
//! A page is used through two halves. [`Appender`] writes only past the committed length, [`Reader`]
//! reads only before it, and a release store of that length hands the bytes from one to the other.
#![allow(unsafe_code)]

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use memmap2::{MmapMut, MmapRaw};

use crate::queue::spool::layout::{self, Geometry, PAGE_HEADER, SEAL};
use crate::record::{Record, wire};

/// How many call sites an appender keeps track of.
const SITES: usize = 128;
/// How far ahead of its writes an appender asks for the memory.
const PREFETCH: usize = 512;

/// Where a page's memory is, and what becomes of it once read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// In memory, and used again.
    Pooled,
    /// In the spool file, and used again. Its entries carry a seal.
    Spooled,
    /// In memory, and given back to the system.
    Temporary,
}

#[derive(Debug)]
pub(super) struct Page {
    map: Arc<MmapRaw>,
    /// Where the page begins in `map`: a multiple of 8. No two pages overlap.
    start: usize,
    pub size: usize,
    pub kind: Kind,
}

impl Page {
    /// A page in a mapping of its own, which returns to the system whole when it is dropped.
    pub fn temporary(size: usize) -> io::Result<Arc<Self>> {
        let size = size.max(PAGE_HEADER);
        Ok(Arc::new(Self {
            map: Arc::new(MmapMut::map_anon(size)?.into()),
            start: 0,
            size,
            kind: Kind::Temporary,
        }))
    }

    /// The pages of a spool's mapping, or of one in memory with the same layout.
    pub fn all_in(map: MmapRaw, geometry: Geometry, kind: Kind) -> Vec<Arc<Self>> {
        let (size, map) = (geometry.page_size, Arc::new(map));
        let starts = geometry.page_starts().filter(|start| start % 8 == 0 && start + size <= map.len());
        starts.map(|start| Arc::new(Self { map: map.clone(), start, size, kind })).collect()
    }

    /// Faults in a page that has never been used. One call pays for that, not every fortieth.
    pub fn touch(&mut self) {
        for offset in (PAGE_HEADER..self.size).step_by(4096) {
            // SAFETY: the byte is inside the page, which is borrowed exclusively.
            unsafe { self.map.as_mut_ptr().add(self.start + offset).write_volatile(0) };
        }
    }

    /// Starts a new use of the page; `None` if a half from its last use still lives.
    pub fn open(mut self: Arc<Self>, number: u32) -> Option<(Appender, Reader)> {
        Arc::get_mut(&mut self)?.commit(number, 0);
        Some((
            Appender { page: self.clone(), number, length: 0, sites: [(0, 0); SITES] },
            Reader { page: self, number, read: 0 },
        ))
    }

    #[inline]
    fn state(&self) -> &AtomicU64 {
        // SAFETY: the word is aligned and inside the mapping, and is only ever used as an atomic.
        unsafe { AtomicU64::from_ptr(self.map.as_mut_ptr().add(self.start).cast()) }
    }

    #[inline]
    fn commit(&self, number: u32, length: usize) {
        let state =
            if self.kind == Kind::Spooled { layout::page_state(number, length) } else { length as u64 };
        self.state().store(state.to_le(), Ordering::Release);
    }

    fn committed(&self) -> usize {
        let state = u64::from_le(self.state().load(Ordering::Acquire));
        let length = match self.kind {
            Kind::Spooled => layout::read_page_state(state).map_or(0, |(_, length)| length),
            _ => state as usize,
        };
        length.min(self.size - PAGE_HEADER)
    }

    #[inline]
    fn seal_size(&self) -> usize {
        if self.kind == Kind::Spooled { SEAL } else { 0 }
    }
}

/// The callers' half of a page. Dropping it tells the reader that no more will come.
#[derive(Debug)]
#[repr(C)]
pub(super) struct Appender {
    page: Arc<Page>,
    number: u32,
    length: usize,
    /// Call sites whose names are in this page, and where the entry that has them begins.
    sites: [(usize, u32); SITES],
}

impl Appender {
    /// Adds the record if it fits.
    #[inline(always)]
    pub fn append(&mut self, record: &Record<'_>) -> bool {
        let (page, site) = (&*self.page, record.head.site);
        let slot = &mut self.sites[site / size_of::<usize>() % SITES];
        let known = site != 0 && slot.0 == site;
        let entry = wire::Entry::new(record, if known { self.length as u32 - slot.1 } else { 0 });
        let size = page.seal_size() + entry.size();
        if size > page.size - PAGE_HEADER - self.length {
            return false;
        }
        let offset = page.start + PAGE_HEADER + self.length;
        // SAFETY: the range is inside the page and past the committed length, so the reader does
        // not touch it, and there is one appender.
        let bytes = unsafe { std::slice::from_raw_parts_mut(page.map.as_mut_ptr().add(offset), size) };
        entry.encode(&mut bytes[page.seal_size()..]);
        if page.kind == Kind::Spooled {
            layout::seal(bytes, self.number, offset);
        }
        if !known && site != 0 {
            *slot = (site, self.length as u32);
        }
        prefetch_for_write(bytes.as_ptr().wrapping_add(PREFETCH));
        prefetch_for_write(bytes.as_ptr().wrapping_add(PREFETCH + 64));
        self.length += size;
        page.commit(self.number, self.length);
        true
    }

    pub fn kind(&self) -> Kind {
        self.page.kind
    }
}

/// The writer's half of a page.
#[derive(Debug)]
pub(super) struct Reader {
    page: Arc<Page>,
    number: u32,
    read: usize,
}

impl Reader {
    /// Whether the appender is gone. If so, the next [`read`](Self::read) is the last.
    pub fn is_finished(&mut self) -> bool {
        Arc::get_mut(&mut self.page).is_some()
    }

    /// Shows `take` each record committed since the last call, with the spool position after it.
    #[inline]
    pub fn read<'a>(&'a mut self, mut take: impl FnMut(Record<'a>, u64)) {
        let page = &*self.page;
        let (first, committed) = (page.start + PAGE_HEADER, page.committed());
        // SAFETY: the range is inside the page and committed, so nothing writes to it until the
        // page is opened again, which cannot happen while this half is borrowed.
        let bytes = unsafe { std::slice::from_raw_parts(page.map.as_ptr().add(first), committed) };
        // SAFETY: this process's appender wrote each of these stretches from a `str`.
        let text = |bytes| Some(unsafe { str::from_utf8_unchecked(bytes) });
        let mut next = std::mem::replace(&mut self.read, committed);
        while let Some(entry) = wire::decode(bytes, next + page.seal_size(), text, |_| true) {
            next = entry.end;
            take(entry.record, layout::position(self.number, first + next));
        }
    }

    /// Empties a finished page, so that recovery does not look at its old entries.
    pub fn into_page(mut self) -> Arc<Page> {
        if self.is_finished() {
            self.page.commit(self.number, 0);
        }
        self.page
    }
}

/// The writer read this memory last, so it is in another core's cache. Left to the write itself,
/// fetching it would stall the caller at the next lock.
#[inline(always)]
fn prefetch_for_write(_address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is only a hint, and never faults.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) _address, options(nostack, readonly, preserves_flags));
    }
}

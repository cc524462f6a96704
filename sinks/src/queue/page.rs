//! A block of encoded records that a lane appends to while the writer reads what is already whole.
//!
//! A page is used through two halves. [`Appender`] writes only past the committed length, [`Reader`]
//! reads only before it, and a release store of that length hands the bytes from one to the other.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::io;
#[cfg(not(test))]
use std::sync::Arc as Shared;
use std::sync::Arc;
#[cfg(not(test))]
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering;

#[cfg(test)]
use loom::sync::Arc as Shared;
use memmap2::{MmapMut, MmapRaw};

use super::pool::Budget;
use crate::record::wire::{self, Entry, Names, Trust};
use crate::record::{Origin, Record};
use crate::runtime::clock::Stamp;
use crate::spool::layout::{self, Geometry, Mark, PAGE_HEADER, SEAL, STAMP};

/// How many call sites an appender in a spool keeps track of.
const SITES: usize = 256;
/// How far ahead each half asks for the memory.
const PREFETCH: usize = 512;

/// Where a page's memory is, and what becomes of it once read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Backing {
    /// In memory, and used again.
    Memory,
    /// In the spool file, and used again. Its entries carry a seal, and hold no address.
    Spool,
    /// In memory, and given back to the system.
    Temporary(Budget),
}

/// The most room that `record` can take in a page.
pub(super) fn largest_size(record: &Record<'_>) -> usize {
    SEAL + STAMP + size_of::<usize>() + Entry::new(record, Names::Own).size()
}

/// A page that nobody is using. There is only ever this, or one pair of halves, for its memory.
#[derive(Debug)]
pub(super) struct Page(Shared<Region>);

#[derive(Debug)]
struct Region {
    map: Arc<MmapRaw>,
    /// Where the page begins in `map`: a multiple of 8. No two pages overlap.
    start: usize,
    size: usize,
    backing: Backing,
    is_touched: bool,
}

impl Page {
    /// A page in a mapping of its own, which returns to the system whole when it is dropped.
    pub fn temporary(size: usize, budget: Budget) -> io::Result<Self> {
        let size = size.max(PAGE_HEADER);
        let map = Arc::new(MmapMut::map_anon(size)?.into());
        Ok(Self(Shared::new(Region {
            map,
            start: 0,
            size,
            backing: Backing::Temporary(budget),
            is_touched: true,
        })))
    }

    /// The pages of a spool's mapping, or of one in memory with the same layout.
    pub fn all_in(map: MmapRaw, geometry: Geometry, backing: Backing) -> Vec<Self> {
        let (size, map) = (geometry.page_size, Arc::new(map));
        let starts = geometry.page_starts().filter(|start| start % 8 == 0 && start + size <= map.len());
        starts
            .map(|start| {
                Self(Shared::new(Region { map: map.clone(), start, size, backing, is_touched: false }))
            })
            .collect()
    }

    pub fn size(&self) -> usize {
        self.0.size
    }

    pub fn backing(&self) -> Backing {
        self.0.backing
    }

    /// Starts a new use of the page. In a spool that borrows the lane's `spare` table of sites.
    pub fn open(self, lane: u8, number: u32, spare: &mut Sites) -> (Appender, Reader) {
        let Self(mut page) = self;
        if let Some(region) = Shared::get_mut(&mut page).filter(|region| !region.is_touched) {
            region.touch();
        }
        let view = View {
            address: page.map.as_mut_ptr().wrapping_add(page.start).expose_provenance(),
            start: page.start,
            room: page.size - PAGE_HEADER,
            in_spool: page.backing == Backing::Spool,
            lane,
            number,
            #[cfg(test)]
            model: super::model::Memory::new(),
        };
        view.commit(0);
        let mut sites = Vec::new();
        if view.in_spool {
            sites = std::mem::take(&mut spare.0);
            sites.clear();
            sites.resize(SITES, Named::default());
        }
        let appender = Appender { view: view.clone(), length: 0, sites, _page: page.clone() };
        (appender, Reader { view, page, read: Cell::new(0), visible: 0, is_finished: false })
    }
}

impl Region {
    /// Faults in a page that has never been used. One call pays for that, not every fortieth.
    fn touch(&mut self) {
        self.is_touched = true;
        #[cfg(target_os = "linux")]
        if self.map.advise_range(memmap2::Advice::PopulateWrite, self.start, self.size).is_ok() {
            return;
        }
        for offset in (PAGE_HEADER..self.size).step_by(4096) {
            // SAFETY: the byte is inside the page, which is borrowed exclusively.
            unsafe { self.map.as_mut_ptr().add(self.start + offset).write_volatile(0) };
        }
    }
}

/// What each half knows of the page, which it keeps mapped.
#[derive(Clone, Debug)]
struct View {
    address: usize,
    start: usize,
    /// For entries.
    room: usize,
    in_spool: bool,
    lane: u8,
    number: u32,
    #[cfg(test)]
    model: super::model::Memory,
}

impl View {
    #[inline(always)]
    fn entries(&self) -> *mut u8 {
        std::ptr::with_exposed_provenance_mut(self.address + PAGE_HEADER)
    }

    #[cfg(not(test))]
    #[inline(always)]
    fn state(&self) -> &AtomicU64 {
        // SAFETY: the word is aligned and inside the mapping, and is only ever used as an atomic.
        unsafe { AtomicU64::from_ptr(std::ptr::with_exposed_provenance_mut(self.address)) }
    }

    #[cfg(test)]
    fn state(&self) -> &loom::sync::atomic::AtomicU64 {
        self.model.state()
    }

    #[inline(always)]
    fn commit(&self, length: usize) {
        let state = if self.in_spool { layout::page_state(self.number, length) } else { length as u64 };
        self.state().store(state.to_le(), Ordering::Release);
    }

    fn committed(&self) -> usize {
        let state = u64::from_le(self.state().load(Ordering::Acquire));
        let length = if self.in_spool {
            layout::read_page_state(state).map_or(0, |(_, length)| length)
        } else {
            state as usize
        };
        length.min(self.room)
    }

    #[inline(always)]
    fn seal_size(&self) -> usize {
        if self.in_spool { SEAL } else { 0 }
    }
}

/// A lane's half of a page. Dropping it tells the reader that no more will come.
#[derive(Debug)]
#[repr(C)]
pub(super) struct Appender {
    view: View,
    length: usize,
    /// Empty unless the page is in a spool.
    sites: Vec<Named>,
    _page: Shared<Region>,
}

/// A call site whose names are in this page.
#[derive(Clone, Copy, Debug, Default)]
struct Named {
    site: usize,
    /// Where the entry that has them begins.
    owner: u32,
    lengths: [u16; 3],
}

/// The memory for an appender's table of sites, which a lane keeps so that no call allocates.
#[derive(Debug, Default)]
pub(super) struct Sites(Vec<Named>);

impl Appender {
    /// Ends the page, and gives its table of sites back.
    pub fn finish(self, spare: &mut Sites) {
        if !self.sites.is_empty() {
            spare.0 = self.sites;
        }
    }

    /// Adds the record if it fits.
    #[inline(always)]
    pub fn append(&mut self, record: &Record<'_>, stamp: Stamp) -> bool {
        match record.head.origin {
            Some(origin) if !self.view.in_spool => self.put(&Entry::new(record, Names::At(origin)), stamp, 0),
            _ => self.append_with_names(*record, stamp),
        }
    }

    #[inline(never)]
    fn append_with_names(&mut self, record: Record<'_>, stamp: Stamp) -> bool {
        let site = record.head.origin.map_or(0, |origin| std::ptr::from_ref(origin).addr());
        let (slot, start) = (site.wrapping_mul(0x9e37_79b9) >> 16 & (SITES - 1), self.length as u32);
        if let Some(&Named { owner, lengths, .. }) =
            self.sites.get(slot).filter(|named| site != 0 && named.site == site)
        {
            return self.put(&Entry::new(&record, Names::Earlier(start - owner, lengths)), stamp, SEAL);
        }
        let entry = Entry::new(&record, Names::Own);
        let fits = self.put(&entry, stamp, self.view.seal_size());
        if let (true, 1.., Some(slot)) = (fits, site, self.sites.get_mut(slot)) {
            *slot = Named { site, owner: start, lengths: entry.name_lengths() };
        }
        fits
    }

    #[inline(always)]
    fn put(&mut self, entry: &Entry<'_>, stamp: Stamp, seal: usize) -> bool {
        let (view, size) = (&self.view, seal + STAMP + entry.size());
        if size > view.room - self.length {
            return false;
        }
        #[cfg(test)]
        view.model.write(self.length);
        // SAFETY: the range is inside the page and past the committed length, so the reader does
        // not touch it, and there is one appender.
        let bytes = unsafe { std::slice::from_raw_parts_mut(view.entries().add(self.length), size) };
        bytes[seal..][..STAMP].copy_from_slice(&stamp.to_le_bytes());
        entry.encode(view.lane, &mut bytes[seal + STAMP..]);
        if seal > 0 {
            layout::seal(bytes, view.number, view.start + PAGE_HEADER + self.length);
        }
        prefetch_for_write(bytes.as_ptr().wrapping_add(PREFETCH));
        prefetch_for_write(bytes.as_ptr().wrapping_add(PREFETCH + 64));
        self.length += size;
        view.commit(self.length);
        true
    }
}

/// The writer's half of a page.
#[derive(Debug)]
pub(super) struct Reader {
    view: View,
    page: Shared<Region>,
    read: Cell<usize>,
    /// The committed length when it last [looked](Self::look).
    visible: usize,
    is_finished: bool,
}

/// Bytes that an appender of this process wrote.
struct OwnBytes;

impl Trust for OwnBytes {
    #[inline(always)]
    fn text<'a>(&self, bytes: &'a [u8]) -> Option<&'a str> {
        // SAFETY: `Entry` wrote each of these stretches from a `str`, and its true length with it.
        Some(unsafe { str::from_utf8_unchecked(bytes) })
    }

    #[inline(always)]
    fn is_intact(&self, _: usize) -> bool {
        true
    }

    #[inline(always)]
    fn origin(&self, address: usize) -> Option<&'static Origin> {
        // SAFETY: `Entry` wrote the address of a `&'static Origin`.
        Some(unsafe { &*std::ptr::with_exposed_provenance(address) })
    }
}

impl Reader {
    pub fn lane(&self) -> usize {
        self.view.lane.into()
    }

    /// Takes in what has been committed since the last look.
    pub fn look(&mut self) {
        if !self.is_finished {
            // In this order, so that nothing comes after the length of a page that is finished.
            self.is_finished = Shared::get_mut(&mut self.page).is_some();
            self.visible = self.view.committed();
        }
    }

    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        // SAFETY: the range is inside the page and committed, so nothing writes to it until the
        // page is opened again, which cannot happen while this half is borrowed.
        unsafe { std::slice::from_raw_parts(self.view.entries(), self.visible) }
    }

    /// The stamp of the next record.
    #[inline(always)]
    pub fn stamp(&self) -> Option<Stamp> {
        let stamp = self.bytes().get(self.read.get() + self.view.seal_size()..)?.first_chunk()?;
        #[cfg(test)]
        self.view.model.read(self.read.get());
        Some(Stamp::from_le_bytes(*stamp))
    }

    /// The next record, and the offset to [skip](Self::skip_to) to once it is taken.
    #[inline(always)]
    pub fn peek(&self) -> Option<(Record<'_>, usize)> {
        let entry = wire::decode(self.bytes(), self.read.get() + self.view.seal_size() + STAMP, &OwnBytes)?;
        Some((entry.record, entry.end))
    }

    #[inline(always)]
    pub fn skip_to(&self, end: usize) {
        self.read.set(end);
        prefetch(self.view.entries().wrapping_add(end + PREFETCH));
        prefetch(self.view.entries().wrapping_add(end + PREFETCH + 64));
    }

    /// Passes over all that it has seen.
    pub fn skip_rest(&self) {
        self.read.set(self.visible);
    }

    /// The place in the spool of an offset from [`peek`](Self::peek).
    #[inline(always)]
    pub fn mark(&self, end: usize) -> Mark {
        Mark::new(self.view.lane, self.view.number, self.view.start + PAGE_HEADER + end)
    }

    /// Whether a later page of its lane may hold the next record.
    pub fn is_finished(&self) -> bool {
        self.is_finished
    }

    pub fn is_spent(&self) -> bool {
        self.is_finished && self.read.get() == self.visible
    }

    /// Empties a finished page, so that recovery does not look at its old entries.
    pub fn into_page(self) -> Option<Page> {
        self.is_finished.then(|| {
            self.view.commit(0);
            Page(self.page)
        })
    }
}

/// A caller wrote this memory, so it is in another core's cache.
#[inline(always)]
fn prefetch(_address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is only a hint, and never faults.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_address.cast());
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

//! A block of encoded records that callers append to while the writer reads what is already whole.
//!
//! A page is used through two halves. [`Appender`] writes only past the committed length, [`Reader`]
//! reads only before it, and a release store of that length hands the bytes from one to the other.
#![allow(unsafe_code)]

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use memmap2::{MmapOptions, MmapRaw};

use crate::record::{Record, wire};
use crate::spool::layout::{self, Geometry, PAGE_HEADER, SEAL};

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
    pub fn in_memory(size: usize, kind: Kind) -> io::Result<Arc<Self>> {
        let size = size.max(PAGE_HEADER);
        // Faulting it in at once costs one call far less than every fortieth call would pay.
        let map = MmapOptions::new().len(size).populate().map_anon()?;
        Ok(Arc::new(Self { map: Arc::new(map.into()), start: 0, size, kind }))
    }

    /// The pages of a spool.
    pub fn in_spool(map: MmapRaw, geometry: Geometry) -> impl Iterator<Item = Arc<Self>> {
        let (size, map) = (geometry.page_size, Arc::new(map));
        let mapped = map.len();
        let starts =
            geometry.page_starts().filter(move |start| start % 8 == 0 && start + size <= mapped);
        starts
            .map(move |start| Arc::new(Self { map: map.clone(), start, size, kind: Kind::Spooled }))
    }

    /// Starts a new use of the page; `None` if a half from its last use still lives.
    pub fn open(mut self: Arc<Self>, number: u32) -> Option<(Appender, Reader)> {
        Arc::get_mut(&mut self)?.commit(number, 0);
        Some((
            Appender { page: self.clone(), number, length: 0 },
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
        let state = if self.kind == Kind::Spooled {
            layout::page_state(number, length)
        } else {
            length as u64
        };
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
pub(super) struct Appender {
    page: Arc<Page>,
    number: u32,
    length: usize,
}

impl Appender {
    /// Adds the entry if it fits.
    #[inline]
    pub fn append(&mut self, entry: &wire::Entry<'_>) -> bool {
        let page = &*self.page;
        let size = page.seal_size() + entry.size();
        if size > page.size - PAGE_HEADER - self.length {
            return false;
        }
        let offset = page.start + PAGE_HEADER + self.length;
        // SAFETY: the range is inside the page and past the committed length, so the reader does
        // not touch it, and there is one appender.
        let bytes =
            unsafe { std::slice::from_raw_parts_mut(page.map.as_mut_ptr().add(offset), size) };
        entry.encode(&mut bytes[page.seal_size()..]);
        if page.kind == Kind::Spooled {
            layout::seal(bytes, self.number, offset);
        }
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
        let end = page.committed().max(self.read);
        let (first, last) = (page.start + PAGE_HEADER + self.read, page.start + PAGE_HEADER + end);
        // SAFETY: the range is inside the page and committed, so nothing writes to it until the
        // page is opened again, which cannot happen while this half is borrowed.
        let mut bytes =
            unsafe { std::slice::from_raw_parts(page.map.as_ptr().add(first), last - first) };
        self.read = end;
        while let Some((record, rest)) = bytes.get(page.seal_size()..).and_then(wire::decode) {
            bytes = rest;
            take(record, layout::position(self.number, last - rest.len()));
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

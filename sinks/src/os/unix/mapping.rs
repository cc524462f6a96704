//! Keeps the process alive when a file that it has mapped is truncated, as by a script that empties logs.
//!
//! The next use of such a mapping raises SIGBUS. The handler puts blank memory in its place, and the
//! owner learns that the contents are gone.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use memmap2::MmapRaw;

/// A place in a list that only grows, so that a signal handler can read it.
#[derive(Debug)]
struct Slot {
    /// 0 while the slot is free.
    start: AtomicUsize,
    length: AtomicUsize,
    is_replaced: AtomicBool,
    next: OnceLock<Box<Slot>>,
}

static FIRST: Slot = Slot::new();

impl Slot {
    const fn new() -> Self {
        Self {
            start: AtomicUsize::new(0),
            length: AtomicUsize::new(0),
            is_replaced: AtomicBool::new(false),
            next: OnceLock::new(),
        }
    }
}

/// Guards one mapping. It must be dropped when that is unmapped, or before.
#[derive(Debug)]
pub struct MappingGuard(&'static Slot);

impl MappingGuard {
    pub fn new(map: &MmapRaw) -> Self {
        super::signals::catch_fault(libc::SIGBUS);
        let mut slot = &FIRST;
        while slot.start.compare_exchange(0, map.as_ptr().expose_provenance(), SeqCst, SeqCst).is_err() {
            slot = slot.next.get_or_init(|| Box::new(Slot::new()));
        }
        slot.is_replaced.store(false, SeqCst);
        slot.length.store(map.len(), SeqCst);
        Self(slot)
    }

    /// Whether the mapping has lost its file. It is ordinary memory from then on, and began as zeroes.
    pub fn is_replaced(&self) -> bool {
        self.0.is_replaced.load(SeqCst)
    }
}

impl Drop for MappingGuard {
    fn drop(&mut self) {
        self.0.length.store(0, SeqCst);
        self.0.start.store(0, SeqCst);
    }
}

/// Runs in the handler of a SIGBUS at `address`. Returns whether the faulting access can be tried again.
pub(super) fn replace_if_guarded(address: usize) -> bool {
    std::iter::successors(Some(&FIRST), |slot| slot.next.get().map(Box::as_ref)).any(|slot| {
        let (length, start) = (slot.length.load(SeqCst), slot.start.load(SeqCst));
        // If another thread has faulted first, this one faults again until that one has finished.
        (start..start + length).contains(&address)
            && (slot.is_replaced.swap(true, SeqCst) || replace(start, length))
    })
}

fn replace(start: usize, length: usize) -> bool {
    let (access, flags) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANON | libc::MAP_FIXED);
    let start = std::ptr::with_exposed_provenance_mut(start);
    // SAFETY: the range is exactly a live mapping of rlog's, whose contents are gone already.
    super::keeping_errno(|| unsafe { libc::mmap(start, length, access, flags, -1, 0) } != libc::MAP_FAILED)
}

//! A program of its own, because it replaces the allocator.
#![cfg(all(unix, feature = "log"))]
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::{fs, io};

use rlog::sinks::{FilterSink, FnSink};
use rlog::{Level, Logger};

thread_local!(static SPOILS: Cell<bool> = const { Cell::new(false) });

/// Sets `errno` though it succeeds, as POSIX allows.
struct Spoiling;

// SAFETY: it passes each call on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Spoiling {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if SPOILS.get() {
            // SAFETY: no descriptor has this number.
            unsafe { libc::close(-1) };
        }
        // SAFETY: the caller's promises are the ones this needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Spoiling = Spoiling;

#[test]
fn what_a_call_site_allocates_at_its_first_call_leaves_errno_alone() {
    let check = |call: fn()| {
        let before = fs::metadata("missing").unwrap_err().raw_os_error();
        SPOILS.set(true);
        call();
        SPOILS.set(false);
        assert_eq!(io::Error::last_os_error().raw_os_error(), before);
    };
    rlog::set_default(Logger::new(FilterSink::levels(Level::Info.., FnSink::new(|_| Ok(())))));
    check(|| rlog::debug!("hidden"));
    rlog::install_log_bridge().unwrap();
    rlog::error!("so that the thread has its buffers");
    check(|| log::error!("shown"));
}

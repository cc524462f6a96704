//! A program of its own, because it replaces the allocator.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rlog::{Config, Logger, Preset};

static EVERYWHERE: AtomicU64 = AtomicU64::new(0);
thread_local!(static HERE: Cell<u64> = const { Cell::new(0) });

struct Counting;

// SAFETY: it passes each call on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HERE.set(HERE.get() + 1);
        EVERYWHERE.fetch_add(1, Relaxed);
        // SAFETY: the caller's promises are the ones this needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn a_call_allocates_nothing_in_steady_state() {
    let folder = tempfile::tempdir().unwrap();
    let config = Config::from(Preset::Service).file(folder.path().join("app.log")).label("app");
    rlog::set_default(
        Logger::builder().config(config.level_rules("INFO,other.rs=DEBUG").unwrap()).build().unwrap(),
    );
    let db = rlog::default_logger().child("db").with_field("tenant", "acme").with_prefix("> ");
    let calls = || {
        for n in 0..100_000 {
            rlog::info!("request {n} took {:.1} ms", 1.5);
            rlog::info!(logger: db, n, list:? = [1, 2]; "query");
            rlog::debug!("filtered {n}");
        }
        rlog::flush().unwrap();
    };
    calls();
    let before = (HERE.get(), EVERYWHERE.load(Relaxed));
    calls();
    assert_eq!(HERE.get() - before.0, 0);
    // The writer may still grow a buffer or map a page, but does nothing for each record or batch.
    // On Windows the writer turns the path into UTF-16 for each batch.
    #[cfg(unix)]
    assert!(EVERYWHERE.load(Relaxed) - before.1 < 60);
}

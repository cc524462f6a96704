//! Checks the pages' hand-over and the merge under `loom`, in every interleaving.
//!
//! The pages and the merge are the real ones. `loom` cannot see into the channel or the clock, so a
//! locked list and the shared counter stand in for them.
#![allow(unsafe_code)]

use std::fmt;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use loom::cell::UnsafeCell;
use loom::sync::Mutex;
use loom::sync::atomic::{AtomicBool, AtomicU64};
use loom::thread;

use super::buffered::{Options, Overflow};
use super::merge::Merge;
use super::page::{Appender, Page, Reader, Sites};
use super::pool::Budget;
use super::writer;
use crate::runtime::clock::Stamp;
use crate::wrapper::CountingSink;
use crate::{Level, NopSink, Record};

/// Each entry here is this long, and a page holds two.
const ENTRY: usize = 64;
const PAGE: usize = 64 + 2 * ENTRY;

/// What `loom` sees of a page's memory: its state word, and one cell for each entry.
#[derive(Clone)]
pub(super) struct Memory(Arc<(AtomicU64, [UnsafeCell<()>; 2])>);

impl Memory {
    #[allow(clippy::arc_with_non_send_sync)]
    pub fn new() -> Self {
        Self(Arc::new((AtomicU64::new(0), [UnsafeCell::new(()), UnsafeCell::new(())])))
    }

    pub fn state(&self) -> &AtomicU64 {
        &self.0.0
    }

    pub fn write(&self, offset: usize) {
        self.0.1[offset / ENTRY].with_mut(|_| ());
    }

    pub fn read(&self, offset: usize) {
        self.0.1[offset / ENTRY].with(|_| ());
    }
}

// SAFETY: the cells hold nothing, and `loom` reports any access to them that is not in order.
unsafe impl Send for Memory {}
// SAFETY: as above.
unsafe impl Sync for Memory {}

impl fmt::Debug for Memory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Memory")
    }
}

struct Model {
    lanes: [Mutex<Option<Appender>>; 2],
    opened: Mutex<Vec<Reader>>,
    counter: AtomicU64,
    flag: AtomicBool,
}

impl Model {
    fn new() -> Arc<Self> {
        let lanes = [Mutex::new(None), Mutex::new(None)];
        Arc::new(Self {
            lanes,
            opened: Mutex::default(),
            counter: AtomicU64::new(1),
            flag: AtomicBool::new(false),
        })
    }

    fn stamp(&self) -> Stamp {
        self.counter.fetch_add(1, SeqCst)
    }

    fn log(&self, lane: u8, name: char) {
        let (stamp, text) = (self.stamp(), name.to_string().repeat(12));
        let (record, mut page) =
            (Record::now(Level::Info, &text), self.lanes[usize::from(lane)].lock().unwrap());
        if !page.as_mut().is_some_and(|page| page.append(&record, stamp)) {
            *page = None;
            let (appender, reader) =
                Page::temporary(PAGE, Budget::Usual).unwrap().open(lane, 0, &mut Sites::default());
            self.opened.lock().unwrap().push(reader);
            assert!(page.insert(appender).append(&record, stamp));
        }
    }

    fn round(&self, merge: &mut Merge, horizon: Stamp, written: &mut String) {
        let opened = std::mem::take(&mut *self.opened.lock().unwrap());
        merge.begin(horizon, opened.into_iter(), || Stamp::MAX);
        loop {
            while merge.spent_page().is_some() {}
            let before = written.len();
            merge.read(|record, _| {
                written.push_str(&record.message()[..1]);
                ControlFlow::Continue(())
            });
            if written.len() == before {
                return;
            }
        }
    }
}

/// Runs the callers beside one round, and then a last round. `check` is shown the order written.
fn explore(callers: &'static [fn(&Model)], horizon: fn(&Model) -> Stamp, check: fn(&str)) {
    loom::model(move || {
        let (model, mut merge, mut written) = (Model::new(), Merge::new(2), String::new());
        // Both pages are known to the writer, so only the commits carry what follows.
        model.log(0, '.');
        model.log(1, '.');
        model.round(&mut merge, model.stamp(), &mut String::new());
        let spawn = |caller: &'static fn(&Model)| {
            let model = model.clone();
            thread::spawn(move || caller(&model))
        };
        let threads: Vec<_> = callers.iter().map(spawn).collect();
        model.round(&mut merge, horizon(&model), &mut written);
        for thread in threads {
            thread.join().unwrap();
        }
        model.round(&mut merge, model.stamp(), &mut written);
        check(&written);
    });
}

const ONE_AFTER_ANOTHER: &[fn(&Model)] = &[
    |model| {
        model.log(0, 'a');
        model.flag.store(true, SeqCst);
    },
    |model| model.log(1, if model.flag.load(SeqCst) { 'b' } else { 'c' }),
];

fn is_in_order(written: &str) {
    assert!(["ab", "ac", "ca"].contains(&written), "out of order: {written}");
}

#[test]
fn a_call_that_returned_first_is_written_first_from_any_lane() {
    explore(ONE_AFTER_ANOTHER, Model::stamp, is_in_order);
}

#[test]
#[should_panic = "out of order"]
fn the_order_needs_the_writers_stamp() {
    explore(ONE_AFTER_ANOTHER, |_| Stamp::MAX, is_in_order);
}

#[test]
fn a_thread_keeps_its_order_across_pages_and_lanes() {
    const WANDERER: &[fn(&Model)] = &[|model| {
        [(0, 'a'), (0, 'b'), (1, 'c'), (1, 'd')].into_iter().for_each(|(lane, name)| model.log(lane, name))
    }];
    explore(WANDERER, Model::stamp, |written| assert_eq!(written, "abcd"));
}

#[test]
fn threads_that_share_a_lane_lose_nothing_and_keep_their_orders() {
    const SHARERS: &[fn(&Model)] = &[
        |model| {
            model.log(0, 'a');
            model.log(1, 'b');
        },
        |model| model.log(0, 'x'),
    ];
    explore(SHARERS, Model::stamp, |written| assert!(["xab", "axb", "abx"].contains(&written), "{written}"));
}

/// A caller that waits for room takes a writer that makes no step for stalled.
#[test]
fn a_round_with_nothing_to_deliver_is_progress_only_if_it_frees_a_page() {
    loom::model(|| {
        let options = Options {
            capacity: 1 << 10,
            overflow: Overflow::Block,
            crash_safety: crate::spool::CrashSafety::Off,
            stall_timeout: None,
            is_best_effort: false,
        };
        let queue = writer::set_up(&Arc::new(CountingSink::new(NopSink)), options);
        queue.has_no_thread.store(true, SeqCst);
        let steps_after_round = || {
            queue.wake_writer();
            queue.stand_in();
            queue.worker.steps()
        };
        let (appender, reader) =
            queue.pool.take(ENTRY, Budget::Usual).unwrap().unwrap().open(0, 0, &mut Sites::default());
        queue.pages.send(reader).unwrap();
        assert_eq!(steps_after_round(), 0);
        drop(appender);
        assert_eq!(steps_after_round(), 1);
    });
}

//! One run of the simulation: what it allows, what was logged, and what was written.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;
use std::{fmt, panic};

use fastrand::Rng;
use rlog::{Level, Logger, Record, Value, default_logger};

use super::THREADS;
use super::sinks::{Method, Planned};
use crate::child::wait_until;

#[derive(Clone, Copy, Debug)]
pub struct Plan {
    /// How many sinks each record goes to.
    pub width: usize,
    pub drops: bool,
    pub fails: bool,
    pub hangs: bool,
    pub calls_back: bool,
    pub closes_early: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Source {
    Thread(usize),
    /// Any thread, each call made after the one before has returned.
    InTurn,
    /// A sink, a predicate or the error handler.
    Callback,
    Panic,
}

#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub source: Source,
    pub number: u64,
    pub sink: usize,
}

pub struct World {
    pub plan: Plan,
    /// For each of the sinks that a record goes to, what it and its successors wrote.
    pub written: Vec<Mutex<Vec<Entry>>>,
    /// The calls of the program's threads that had returned before anything began to close.
    pub returned: AtomicU64,
    pub closing: AtomicBool,
    pub sinks_made: AtomicUsize,
    pub shapes: Mutex<Vec<String>>,
    /// The same for callbacks and panics.
    others_returned: AtomicU64,
    begun: AtomicU64,
    next: [AtomicU64; THREADS + 2],
    turn: Mutex<()>,
    loggers: Mutex<Vec<Logger>>,
    calm: AtomicBool,
    misbehaving: AtomicUsize,
    released: (Mutex<bool>, Condvar),
}

impl Source {
    fn index(self) -> usize {
        match self {
            Self::Thread(index) => index,
            Self::InTurn => THREADS,
            Self::Callback | Self::Panic => THREADS + 1,
        }
    }

    /// `None` for one of rlog's own notices.
    pub fn of(record: &Record<'_>) -> Option<(Self, u64)> {
        match (record.field("source"), record.field("number")) {
            (Some(Value::U64(index)), Some(Value::U64(number))) => {
                let others = [Self::InTurn, Self::Callback];
                Some(((0..THREADS).map(Self::Thread).chain(others).nth(index as usize)?, number))
            }
            _ => (record.target() == "panic").then_some((Self::Panic, 0)),
        }
    }
}

impl World {
    pub fn new(random: &mut Rng) -> Arc<Self> {
        let plan = Plan {
            width: random.usize(1..=2),
            drops: random.bool(),
            fails: random.bool(),
            hangs: random.u32(0..5) == 0,
            calls_back: random.u32(0..3) > 0,
            closes_early: random.u32(0..5) == 0,
        };
        Arc::new(Self {
            plan,
            written: (0..plan.width).map(|_| Mutex::default()).collect(),
            returned: 0.into(),
            closing: false.into(),
            sinks_made: 0.into(),
            shapes: Mutex::default(),
            others_returned: 0.into(),
            begun: 0.into(),
            next: Default::default(),
            turn: Mutex::default(),
            loggers: Mutex::default(),
            calm: false.into(),
            misbehaving: 0.into(),
            released: Default::default(),
        })
    }

    fn count(&self, source: Source, call: impl FnOnce()) {
        self.begun.fetch_add(1, SeqCst);
        call();
        if !self.closing.load(SeqCst) {
            let is_program = matches!(source, Source::Thread(_) | Source::InTurn);
            if is_program { &self.returned } else { &self.others_returned }.fetch_add(1, SeqCst);
        }
    }

    pub fn log(&self, source: Source) {
        let number = self.next[source.index()].fetch_add(1, SeqCst);
        let (level, width) = (Level::ALL[2 + number as usize % 4], (number * 37 % 700) as usize);
        self.count(source, || rlog::log!(level, source = source.index(), number; "{:width$}", ""));
    }

    pub fn log_in_turn(&self) {
        let _turn = self.turn.lock().unwrap();
        self.log(Source::InTurn);
    }

    pub fn panic(&self) {
        self.count(Source::Panic, || assert!(panic::catch_unwind(|| panic::panic_any(Planned)).is_err()));
    }

    pub fn close(&self) {
        self.closing.store(true, SeqCst);
        let _ = rlog::close();
    }

    pub fn set_default(self: &Arc<Self>, random: &mut Rng) {
        let logger = Logger::new(self.tree(random));
        self.loggers.lock().unwrap().push(logger.clone());
        rlog::set_default(logger);
    }

    /// What a sink, a predicate or the handler does besides its work.
    pub fn misbehave(self: &Arc<Self>, random: &mut Rng, method: Method) {
        self.misbehaving.fetch_add(1, SeqCst);
        let acts =
            self.plan.calls_back && !self.calm.load(SeqCst) && !self.loggers.lock().unwrap().is_empty();
        // A record that is refused to end a loop, or whose sink hangs before it is passed on, counts once
        // and not once for each sink.
        let may_log = self.plan.width == 1 || (method == Method::LogOfProgram && !self.plan.hangs);
        let may_change = self.sinks_made.load(SeqCst) < 40;
        match random.u32(0..if method == Method::Other { 16 } else { 150 }) {
            _ if !acts => {}
            0..4 if may_log => self.log(Source::Callback),
            4..6 => _ = rlog::flush(),
            6 => _ = rlog::stats(),
            7 => _ = rlog::set_level("TRACE"),
            8 => _ = default_logger().reopen(),
            9 if may_change => default_logger().set_sink(self.tree(random)),
            10 if may_change => self.set_default(random),
            11 if self.plan.closes_early && random.u32(0..8) == 0 => self.close(),
            _ => {}
        }
        self.misbehaving.fetch_sub(1, SeqCst);
    }

    pub fn calm_down(&self) {
        self.calm.store(true, SeqCst);
        wait_until("the callbacks to return", || self.misbehaving.load(SeqCst) == 0);
    }

    /// Blocks until the run is over, or for `limit`.
    pub fn hang(&self, limit: Duration) {
        drop(
            self.released.1.wait_timeout_while(self.released.0.lock().unwrap(), limit, |released| !*released),
        );
    }

    pub fn release_hung_sinks(&self) {
        *self.released.0.lock().unwrap() = true;
        self.released.1.notify_all();
    }

    /// The least and the most that written + dropped may come to. They differ only by the calls that raced a close.
    pub fn expected(&self) -> (u64, u64) {
        let width = self.plan.width as u64;
        let others = if self.closing.load(SeqCst) { 0 } else { self.others_returned.load(SeqCst) };
        (width * (self.returned.load(SeqCst) + others), width * self.begun.load(SeqCst))
    }

    fn dropped(&self) -> u64 {
        let loggers = self.loggers.lock().unwrap().clone();
        loggers.iter().map(|logger| logger.stats().dropped).sum()
    }

    fn written(&self, counts: impl Fn(Source) -> bool) -> u64 {
        let count = |branch: &Mutex<Vec<Entry>>| {
            branch.lock().unwrap().iter().filter(|entry| counts(entry.source)).count()
        };
        self.written.iter().map(count).sum::<usize>() as u64
    }

    pub fn accounted(&self) -> u64 {
        self.dropped() + self.written(|_| true)
    }

    pub fn accounted_of_threads(&self) -> u64 {
        self.dropped() + self.written(|source| matches!(source, Source::Thread(_) | Source::InTurn))
    }
}

impl fmt::Debug for World {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}, dropped {}, sinks {:#?}", self.plan, self.dropped(), self.shapes.lock().unwrap())
    }
}

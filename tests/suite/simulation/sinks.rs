//! Random nestings of rlog's sinks around ones that are slow, fail, hang, panic or call rlog.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{io, panic, thread};

use fastrand::Rng;
use rlog::sinks::*;
use rlog::{Level, Record};

use super::world::{Entry, Source, World};

/// The payload of a panic that is a part of the plan.
pub struct Planned;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Method {
    /// `log`, with a record of the program's.
    LogOfProgram,
    /// Any other that is called for each record.
    Frequent,
    Other,
}

/// What stands between a sink and its callers.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Shield {
    /// A sink that hangs for good would stop them, as the manual says.
    None,
    DroppingQueue,
}

impl World {
    pub fn tree(self: &Arc<Self>, random: &mut Rng) -> Box<dyn LogSink> {
        let mut shape = String::new();
        let mut branch = |branch| self.chain(random, branch, 3, Shield::None, &mut shape);
        let tree: Box<dyn LogSink> = match self.plan.width {
            1 => branch(0),
            _ => Box::new(MultiSink::new().with(branch(0)).with(branch(1))),
        };
        // What a queue loses counts once, so only one that loses nothing stands before two sinks.
        let queued = self.plan.width > 1 && !self.plan.hangs && random.bool();
        self.shapes.lock().unwrap().push(format!("{}{shape}", if queued { "a queue before " } else { "" }));
        if queued { Box::new(BufferedSink::builder().capacity_bytes(16 << 10).build(tree)) } else { tree }
    }

    fn chain(
        self: &Arc<Self>,
        random: &mut Rng,
        branch: usize,
        depth: u32,
        shield: Shield,
        shape: &mut String,
    ) -> Box<dyn LogSink> {
        let choice = if depth == 0 { 0 } else { random.u32(0..12) };
        let overflow = if self.plan.drops && random.bool() { Overflow::Drop } else { Overflow::Block };
        let (capacity, seed) = (1 << random.u32(10..18), random.u64(..));
        let mut inner = |name: &str, shield| {
            shape.push_str(name);
            self.chain(random, branch, depth - 1, shield, shape)
        };
        match choice {
            2..7 => {
                let shield = if overflow == Overflow::Drop { Shield::DroppingQueue } else { shield };
                let inner = inner(&format!("queue({overflow:?}, {capacity}) "), shield);
                Box::new(BufferedSink::builder().capacity_bytes(capacity).overflow(overflow).build(inner))
            }
            7 => Box::new(MultiSink::new().with(inner("multi ", shield))),
            8 => {
                let (world, random) = (self.clone(), Mutex::new(Rng::with_seed(seed)));
                let predicate = move |_: &Record<'_>| {
                    let mut random = random.lock().unwrap().fork();
                    world.misbehave(&mut random, Method::Frequent);
                    !(world.plan.fails && random.u32(0..100) == 0) || panic::panic_any(Planned)
                };
                Box::new(FilterSink::when(predicate, inner("filter ", shield)))
            }
            9 => {
                let down = FnSink::new(|_| Err(io::Error::other("down")));
                Box::new(FailoverSink::new().with(down).with(inner("failover ", shield)))
            }
            10 => Box::new(FlightRecorderSink::new(
                4,
                RateLimitSink::new(u32::MAX, Duration::MAX, inner("limit ", shield)),
            )),
            11 => Box::new(ByHand { inner: inner("by-hand ", shield), names_it: self.plan.hangs }),
            _ => {
                let leaf = Leaf {
                    world: self.clone(),
                    branch,
                    id: self.sinks_made.fetch_add(1, SeqCst) + 1,
                    shield,
                    is_slow: seed % 4 == 0,
                    has_fixed_levels: seed % 3 == 0,
                    random: Mutex::new(Rng::with_seed(seed)),
                    connection: Mutex::default(),
                    is_dead: false.into(),
                };
                shape.push_str(&format!("sink {}; ", leaf.id));
                if seed % 5 == 0 { Box::new(Batching(leaf)) } else { Box::new(leaf) }
            }
        }
    }
}

/// A wrapper that forwards each method itself.
struct ByHand {
    inner: Box<dyn LogSink>,
    /// Otherwise its last count stands, even if a sink that was given up on writes after all.
    names_it: bool,
}

macro_rules! forward {
    ($inner:tt: $($method:ident -> $result:ty),+) => {$(
        fn $method(&self) -> $result {
            self.$inner.$method()
        }
    )+};
}

impl LogSink for ByHand {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        self.inner.log(record)
    }

    fn wrapped_sink(&self) -> Option<&dyn LogSink> {
        self.names_it.then_some(&*self.inner)
    }

    forward!(inner: flush -> io::Result<()>, close -> io::Result<()>, end_batch -> io::Result<()>, dropped -> u64);
}

struct Batching(Leaf);

impl LogSink for Batching {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        self.0.log(record)
    }

    fn log_batch(&self, records: &[Record<'_>]) -> Result<(), Loss> {
        let fails = |record: &&Record<'_>| {
            !matches!(panic::catch_unwind(panic::AssertUnwindSafe(|| self.0.log(record))), Ok(Ok(())))
        };
        match records.iter().filter(fails).count() {
            0 => Ok(()),
            lost => Err(Loss::new(lost, io::Error::other("a part of the batch"))),
        }
    }

    forward!(0: flush -> io::Result<()>, close -> io::Result<()>);
}

struct Leaf {
    world: Arc<World>,
    branch: usize,
    id: usize,
    shield: Shield,
    is_slow: bool,
    has_fixed_levels: bool,
    random: Mutex<Rng>,
    /// Held through all that it does in a method.
    connection: Mutex<()>,
    /// It has hung, and takes nothing any more.
    is_dead: AtomicBool,
}

impl Leaf {
    /// `callers_wait` says whether the program's threads are stopped for as long as this call lasts.
    fn work(&self, method: Method, callers_wait: bool) -> io::Result<()> {
        let (plan, mut random) = (self.world.plan, self.random.lock().unwrap().fork());
        self.world.misbehave(&mut random, method);
        let rarity = if method == Method::Other { 30 } else { 200 };
        match random.u32(0..rarity) {
            _ if self.is_dead.load(SeqCst) => Err(io::Error::other("dead")),
            0 if plan.fails => panic::panic_any(Planned),
            1 | 2 if plan.fails => Err(io::Error::other(format!("refused by {}", self.id))),
            3 if plan.hangs => {
                self.is_dead.store(true, SeqCst);
                self.world.hang(if callers_wait {
                    Duration::from_millis(150)
                } else {
                    Duration::from_secs(1000)
                });
                Err(io::Error::other("woke too late"))
            }
            _ => Ok(()),
        }
    }

    fn connected(&self, method: Method) -> io::Result<()> {
        let _connection = self.connection.lock();
        self.work(method, self.shield == Shield::None)
    }
}

impl LogSink for Leaf {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        let found = Source::of(record);
        let of_program = matches!(found, Some((Source::Thread(_) | Source::InTurn, _)));
        self.connected(if of_program { Method::LogOfProgram } else { Method::Frequent })?;
        if self.is_slow {
            thread::sleep(Duration::from_micros(100));
        }
        if let Some((source, number)) = found {
            self.world.written[self.branch].lock().unwrap().push(Entry { source, number, sink: self.id });
        }
        Ok(())
    }

    fn is_enabled(&self, _: Level) -> bool {
        if !self.has_fixed_levels {
            let _ = self.work(Method::Frequent, true);
        }
        true
    }

    fn has_fixed_levels(&self) -> bool {
        self.has_fixed_levels
    }

    fn flush(&self) -> io::Result<()> {
        self.connected(Method::Other)
    }

    fn end_batch(&self) -> io::Result<()> {
        self.connected(Method::Frequent)
    }

    fn reopen(&self) -> io::Result<()> {
        self.connected(Method::Other)
    }

    fn close(&self) -> io::Result<()> {
        self.work(Method::Other, false)
    }

    fn dropped(&self) -> u64 {
        let _ = self.connected(Method::Frequent);
        0
    }
}

impl Drop for Leaf {
    fn drop(&mut self) {
        // After a close, a new sink is dropped by the call that brought it.
        let _ = self.work(Method::Other, true);
    }
}

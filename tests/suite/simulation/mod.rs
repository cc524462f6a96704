//! Threads log while others flush, change, panic and close, over random nestings of sinks that misbehave.
//!
//! `SIMULATION_SEEDS=0..5000` makes the run long, or repeats one seed.

mod sinks;
mod world;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{env, panic, process, thread};

use fastrand::Rng;
use rlog::default_logger;

use crate::child::case;
use world::{Source, World};

const THREADS: usize = 4;
/// Generous, because it only ever ends a run that has failed.
const DEADLINE: Duration = Duration::from_secs(40);

#[test]
fn every_record_is_accounted_for_whatever_threads_and_sinks_do() {
    let program = child!(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !panic.payload().is::<sinks::Planned>() {
                report(panic);
            }
        }));
        let (seed, (done, ended)) = (case().parse().unwrap(), mpsc::channel());
        thread::spawn(move || {
            run(seed);
            done.send(())
        });
        if let Err(why) = ended.recv_timeout(DEADLINE) {
            eprintln!(
                "seed {seed} {}",
                if why == mpsc::RecvTimeoutError::Timeout { "hangs" } else { "failed" }
            );
            process::abort();
        }
    });
    // Each has a process, since a sink that wakes after its run could log to the next run's default logger.
    for seed in range(&env::var("SIMULATION_SEEDS").unwrap_or_else(|_| "0..60".into())) {
        program.launch(&seed.to_string()).run();
    }
}

fn range(text: &str) -> Range<u64> {
    let (first, end) = text.split_once("..").unwrap();
    first.parse().unwrap()..end.parse().unwrap()
}

fn run(seed: u64) {
    let mut random = Rng::with_seed(seed);
    let world = World::new(&mut random);
    rlog::set_stall_timeout(if world.plan.hangs { Duration::from_millis(60) } else { 2 * DEADLINE });
    let (for_handler, handler_seed) = (world.clone(), random.u64(..));
    rlog::set_error_handler(move |_| {
        for_handler.misbehave(&mut Rng::with_seed(handler_seed), sinks::Method::Other);
        if for_handler.plan.hangs && handler_seed % 4 == 0 {
            // As a part of the program's own call it stops that, as the manual says.
            let is_aside = thread::current().name().is_some_and(|name| name.starts_with("rlog-"));
            for_handler.hang(if is_aside { Duration::from_secs(1000) } else { Duration::from_millis(150) });
        }
    });
    world.set_default(&mut random);

    thread::scope(|scope| {
        for source in 0..THREADS {
            let (world, random) = (&world, random.fork());
            scope.spawn(move || act(world, source, random));
        }
    });
    world.calm_down();
    let _ = rlog::close();

    let (least, most) = world.expected();
    assert!(
        world.accounted() >= least,
        "lost silently: {} of {least} accounted for; {world:?}",
        world.accounted()
    );
    world.release_hung_sinks();
    let start = Instant::now();
    while !(least..=most).contains(&world.accounted()) {
        assert!(
            start.elapsed() < DEADLINE / 4,
            "{} accounted for, not {least} to {most}; {world:?}",
            world.accounted()
        );
        thread::sleep(Duration::from_millis(2));
    }
    check_order(&world);
}

/// What one of the program's threads does.
fn act(world: &Arc<World>, source: usize, mut random: Rng) {
    for _ in 0..random.u32(50..400) {
        match random.u32(0..400) {
            0..12 => check_flush(world),
            12..15 => default_logger().set_sink(world.tree(&mut random)),
            15..18 => world.set_default(&mut random),
            18..21 => _ = default_logger().reconfigure(|config| config.max_bytes(random.u64(1..))),
            // A record that hangs in the first of two sinks counts once, as in `misbehave`.
            21..23 if world.plan.width == 1 || !world.plan.hangs => world.panic(),
            23..25 => _ = default_logger().reopen(),
            25 if world.plan.closes_early => world.close(),
            26..40 => thread::yield_now(),
            40..120 => world.log_in_turn(),
            _ => world.log(Source::Thread(source)),
        }
    }
}

fn check_flush(world: &World) {
    let returned = world.returned.load(SeqCst);
    if rlog::flush().is_ok() && !world.closing.load(SeqCst) {
        let covered = world.accounted_of_threads();
        assert!(
            covered >= returned * world.plan.width as u64,
            "a flush covered {covered} of {returned}; {world:?}"
        );
    }
}

/// Nothing is doubled, and each source's records rise: within a sink and, unless one was given up
/// on or the caller could not be held, from one sink to the next.
fn check_order(world: &World) {
    let across_sinks = !world.plan.hangs && (world.plan.width == 1 || !world.plan.drops);
    for branch in &world.written {
        let (mut latest, mut seen) = (HashMap::new(), HashMap::new());
        for entry in branch.lock().unwrap().iter().filter(|entry| entry.source != Source::Panic) {
            assert_eq!(
                seen.insert((entry.source, entry.number), entry.sink),
                None,
                "doubled: {entry:?}; {world:?}"
            );
            let before = latest.insert((entry.source, if across_sinks { 0 } else { entry.sink }), *entry);
            let in_order =
                entry.source == Source::Callback || before.is_none_or(|before| before.number < entry.number);
            assert!(in_order, "out of order: {entry:?} after {before:?}; {world:?}");
        }
    }
}

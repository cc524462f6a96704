//! The state that `log` and `tracing` keep for the whole process, while rlog changes it.

use std::io;
use std::sync::{Mutex, mpsc};
use std::thread;
use std::time::Duration;

use rlog::sinks::{BufferedSink, MemorySink, WriterSink};
use rlog::{Logger, error};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Layer, Registry, registry};

use crate::child::case;

/// Where the next thread that has `tracing` rebuild its state says so. It is then held up for a while.
static REBUILDING: Mutex<Option<mpsc::Sender<()>>> = Mutex::new(None);

fn next_rebuild() -> mpsc::Receiver<()> {
    let (sender, receiver) = mpsc::channel();
    *REBUILDING.lock().unwrap() = Some(sender);
    receiver
}

struct Slow {
    on_drop: fn(),
}

impl Layer<Registry> for Slow {
    fn max_level_hint(&self) -> Option<LevelFilter> {
        let waiting = REBUILDING.lock().unwrap().take();
        if let Some(waiting) = waiting {
            waiting.send(()).unwrap();
            thread::sleep(Duration::from_millis(200));
        }
        None
    }
}

impl Drop for Slow {
    fn drop(&mut self) {
        (self.on_drop)();
    }
}

#[test]
fn a_level_that_a_writer_sets_holds_for_log_and_tracing_before_the_writer_returns() {
    fn debug_in_each() {
        rlog::debug!("rlog");
        log::debug!("log");
        tracing::debug!("tracing");
    }
    struct Verbose;
    impl io::Write for Verbose {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            rlog::set_level("DEBUG")?;
            thread::spawn(debug_in_each).join().unwrap();
            Ok(bytes.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    child!(|| {
        let memory = MemorySink::new();
        rlog::set_default(Logger::new(memory.clone()));
        rlog::set_level("INFO").unwrap();
        rlog::install_log_bridge().unwrap();
        rlog::install_tracing_bridge().unwrap();
        debug_in_each();
        error!(logger: Logger::new(WriterSink::new(Verbose)), "more, please");
        assert_eq!(memory.messages(), ["rlog", "log", "tracing"]);
    })
    .run();
}

#[test]
fn a_subscriber_that_ends_during_a_change_may_close_a_logger() {
    static CLOSED: Mutex<Option<Result<(), rlog::Error>>> = Mutex::new(None);
    fn close() {
        *CLOSED.lock().unwrap() = Some(Logger::new(BufferedSink::new(MemorySink::new())).close());
    }
    let program = child!(|| {
        rlog::set_default(Logger::new(MemorySink::new()));
        let on_drop = if case() == "on a thread" { || thread::spawn(close).join().unwrap() } else { close };
        let subscriber =
            tracing::Dispatch::new(registry().with(Slow { on_drop }).with(rlog::tracing_layer()));
        let rebuild = next_rebuild();
        let ending = thread::spawn(move || rebuild.recv().map(|()| drop(subscriber)));
        rlog::set_level("DEBUG").unwrap();
        ending.join().unwrap().unwrap();
        assert_eq!(*CLOSED.lock().unwrap(), Some(Ok(())));
    });
    for case in ["itself", "on a thread"] {
        program.launch(case).run();
    }
}

#[test]
fn a_layer_may_install_the_log_bridge_while_rlog_has_tracing_rebuild() {
    struct Installing;
    impl Layer<Registry> for Installing {
        fn max_level_hint(&self) -> Option<LevelFilter> {
            rlog::install_log_bridge().unwrap();
            None
        }
    }
    child!(|| {
        rlog::set_default(Logger::new(MemorySink::new()));
        let _other = tracing::Dispatch::new(registry().with(Installing));
        rlog::install_tracing_bridge().unwrap();
        rlog::set_level("WARN").unwrap();
        assert_eq!(log::max_level(), log::LevelFilter::Warn);
    })
    .run();
}

#[cfg(unix)]
#[test]
fn a_child_that_is_forked_while_the_bridge_is_installed_or_rebuilt_can_do_both() {
    use crate::child::{fork, reap};

    let program = child!(|| {
        rlog::set_default(Logger::new(MemorySink::new()));
        let _other = tracing::Dispatch::new(registry().with(Slow { on_drop: || () }));
        let install = || rlog::install_tracing_bridge().unwrap();
        let change = || rlog::set_level("DEBUG").unwrap();
        for step in [install, change] {
            let (rebuild, (reaped, stay)) = (next_rebuild(), mpsc::channel::<()>());
            // A thread that ends takes a lock of the standard library's, which the child needs to exit.
            let stepping = thread::spawn(move || {
                step();
                stay.recv().unwrap_err()
            });
            rebuild.recv().unwrap();
            reap(fork(|| [install, change].iter().for_each(|step| step())));
            drop(reaped);
            stepping.join().unwrap();
        }
    });
    program.run();
}

//! rlog's own threads.

use std::io;

use super::progress::{self, Progress, Role};
use super::{guarded, nesting};
use crate::error::Error;
pub use crate::os::{Thread, spawn};

/// Runs `errand`, which enters sinks, on a thread of its own, and waits while it makes progress.
///
/// The caller is thus safe from a sink that hangs, and may be a thread that is panicking or whose
/// thread-locals are gone. The errand runs on the caller's thread if no other can be had, or if
/// that is a writer, which the errand would only wait for.
pub fn supervise(errand: impl Fn() -> io::Result<()> + Clone + Send + 'static) -> Result<(), Error> {
    let run = move || nesting::handling(false, || guarded(&errand));
    if progress::is_writer() {
        return Ok(run()?);
    }
    let progress = Progress::new(Role::Errand);
    let (sender, outcome) = crossbeam_channel::bounded(1);
    let spawned = spawn("rlog-errand", {
        let (run, progress) = (run.clone(), progress.clone());
        move || progress.drive(|| drop(sender.send(run())))
    });
    let Ok(thread) = spawned else { return Ok(run()?) };
    let timeout = progress::stall_timeout();
    let result = progress.watch(timeout, || outcome.recv_timeout(progress::POLL).ok());
    let result = result.ok_or_else(|| progress::stalled(timeout))?;
    thread.join();
    Ok(result?)
}

//! What sinks need from the process around them: threads, locks that survive `fork`, the hooks at
//! exit, and the outlet for rlog's own errors.

pub mod lifecycle;
mod lock;
pub mod nesting;
mod per_process;
mod private_file;
pub mod progress;
pub mod signals;
pub mod thread;
pub mod trouble;

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};

pub use lock::{Lock, NoFork, unpoisoned};
pub use per_process::PerProcess;
pub(crate) use private_file::PrivateFile;

/// Runs code that the user may have written, turning a panic into an error.
#[inline]
pub fn guarded<T>(run: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    catch_unwind(AssertUnwindSafe(run)).unwrap_or_else(|payload| {
        let text = payload.downcast_ref::<&str>().copied();
        let text = text.or(payload.downcast_ref::<String>().map(String::as_str));
        Err(io::Error::other(format!("a sink panicked: {}", text.unwrap_or("no message"))))
    })
}

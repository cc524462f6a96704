//! What sinks need from the process around them: threads, locks, clocks, and the hooks at exit.

pub(crate) mod batch;
pub(crate) mod clock;
pub mod environment;
pub(crate) mod errors;
pub(crate) mod fork;
pub(crate) mod hooks;
mod lock;
pub(crate) mod panics;
mod private_file;
pub(crate) mod progress;
pub(crate) mod reentry;
pub(crate) mod shutdown;
pub(crate) mod signals;
mod stopwatch;
mod task;
mod ticker;
pub(crate) mod zone;

pub use lock::Lock;
pub(crate) use lock::{if_free, unpoisoned};
pub(crate) use private_file::PrivateFile;
pub(crate) use stopwatch::Stopwatch;
pub(crate) use task::Task;
pub(crate) use ticker::Ticker;

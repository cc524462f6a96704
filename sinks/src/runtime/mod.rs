//! What sinks need from the process around them: threads, locks, clocks, and the hooks at exit.

pub mod clock;
pub mod context;
pub(crate) mod drains;
pub(crate) mod ending;
pub mod environment;
pub mod fork;
mod guard;
pub mod handler;
pub(crate) mod late_calls;
pub mod lifecycle;
mod lock;
pub mod panics;
mod passed_on;
mod private_file;
pub(crate) mod receipt;
mod relay;
pub mod signals;
mod stopwatch;
pub(crate) mod strays;
mod task;
mod ticker;
pub mod trouble;
pub mod worker;
pub(crate) mod zone;

pub(crate) use guard::{UserCode, guarded, is_panic};
pub(crate) use lock::{Lock, if_free, unpoisoned};
pub(crate) use private_file::PrivateFile;
pub(crate) use stopwatch::Stopwatch;
pub(crate) use task::Task;
pub(crate) use ticker::Ticker;

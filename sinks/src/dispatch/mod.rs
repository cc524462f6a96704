//! Runs a logger's sinks: gives them its records, and flushes, replaces and closes them.

mod change_lock;
mod closed;
mod control;
mod dispatcher;
mod drain;
mod filter;
mod output;
mod outputs;
mod panic_record;
mod policy;
mod retirement;
mod shared_writer;
mod shortcut;

pub use dispatcher::Dispatcher;
use filter::OutputFilter;
pub use output::Output;
use output::Role;
use outputs::Levels;
pub use policy::Policy;
pub use shortcut::Shortcuts;

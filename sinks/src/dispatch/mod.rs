//! Runs a set of sinks: guards them, counts what they lose, replaces them, and closes them.

mod account;
mod child;
mod closed;
mod control;
mod dispatcher;
mod drain;
mod ledger;
mod limiter;
mod monitor;
mod output;
mod outputs;
mod policy;
mod probe;
mod put_off;
mod recorder;
mod registry;
mod retirement;
mod shared_writer;
mod shortcut;
mod sieve;
mod turn;

pub use account::Account;
pub(crate) use account::{Audience, Backlog, Hold};
pub(crate) use child::Child;
pub use dispatcher::Dispatcher;
pub(crate) use limiter::{Held, Limiter, Rate};
pub(crate) use monitor::{Monitor, NOTICE_INTERVAL};
pub use output::Output;
use output::Role;
use outputs::Levels;
pub use policy::Policy;
pub(crate) use recorder::Recorder;
pub use registry::Registry;
pub use shortcut::Shortcuts;
use sieve::Sieve;
pub use turn::Turn;

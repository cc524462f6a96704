//! Runs a set of sinks: guards them, counts what they lose, replaces them, and closes them.

mod account;
mod child;
mod control;
mod dispatcher;
mod ledger;
mod monitor;
mod output;
mod retirement;
mod shortcut;

pub use account::Account;
pub(crate) use account::{Audience, Backlog, Hold};
pub(crate) use child::Child;
pub use dispatcher::{Dispatcher, Levels};
pub(crate) use monitor::{Monitor, NOTICE_INTERVAL};
pub use output::{Output, Role};
pub use shortcut::Shortcuts;

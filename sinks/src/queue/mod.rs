//! The queue between call sites and a writer thread. `shared.rs` sets out their protocol.

mod buffered;
mod lane;
mod merge;
#[cfg(test)]
mod model;
mod page;
mod pool;
mod push;
mod requests;
mod shared;
mod slice;
mod thread;
mod writer;

pub use buffered::{BufferedSink, BufferedSinkBuilder, Overflow};
pub(crate) use push::Producer;
pub(crate) use writer::has_any_started;

//! Runs a set of sinks.

pub(crate) mod monitor;

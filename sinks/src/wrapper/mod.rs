//! Sinks around sinks: those that users compose, and the two in which rlog holds any sink.

mod counting;
mod failover;
mod filter;
mod flight_recorder;
mod guarded;
mod limiter;
mod multi;
mod rate_limit;
mod recorder;

pub(crate) use counting::{CountingSink, NOTICE_INTERVAL};
pub use failover::FailoverSink;
pub use filter::FilterSink;
pub use flight_recorder::FlightRecorderSink;
pub(crate) use guarded::GuardedSink;
pub(crate) use limiter::{Limiter, Rate, Suppressed};
pub use multi::MultiSink;
pub use rate_limit::RateLimitSink;
pub(crate) use recorder::Recorder;

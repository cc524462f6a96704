//! Sinks around sinks.

mod failover;
mod filter;
mod flight_recorder;
mod multi;
mod rate_limit;

pub use failover::FailoverSink;
pub use filter::FilterSink;
pub use flight_recorder::FlightRecorderSink;
pub use multi::MultiSink;
pub use rate_limit::RateLimitSink;

//! Brings the records of other logging front ends to the default logger.

#[cfg(feature = "tracing")]
mod interest;
#[cfg(feature = "log")]
mod log;
mod sites;
#[cfg(feature = "tracing")]
mod tracing;

#[cfg(feature = "log")]
pub use log::install_log_bridge;
#[cfg(feature = "tracing")]
pub use tracing::{install_tracing_bridge, tracing_layer};

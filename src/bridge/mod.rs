//! Brings the records of other logging front ends to the default logger.

#[cfg(feature = "log")]
mod log;
mod sites;
#[cfg(feature = "tracing")]
mod tracing;

#[cfg(feature = "log")]
pub use log::install_log_bridge;
#[cfg(feature = "tracing")]
pub use tracing::tracing_layer;

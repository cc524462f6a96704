//! A fast asynchronous logger with composable sinks and live settings that loses nothing silently.
//!
//! A call formats its message once and copies it into a bounded queue. A background thread passes
//! the records on to [sinks]. Environment variables and a conf file decide levels, formats and
//! destinations while the program runs.
//!
//! # Usage
//!
//! Call a preset, log, and close. There is no guard to keep: what is queued is also written when
//! the process exits, panics or gets a fatal signal.
//!
//! ```no_run
//! rlog::enable_default_for_service();
//! let (port, user) = (8080, "ann");
//! rlog::info!("listening on {port}");
//! rlog::audit!(user, id = 7; "signed in");
//! rlog::close()?;
//! # Ok::<(), rlog::Error>(())
//! ```
//!
//! [`log!`] gives the grammar of the macros, [`Preset`] the ready-made set-ups and [`Config`] the settings.
//!
//! # Recipes
//!
//! Compose sinks by hand:
//!
//! ```
//! use rlog::sinks::{BufferedSink, ConsoleSink, FileSink, MultiSink};
//! use rlog::{Format, Level, Logger};
//!
//! # let folder = tempfile::tempdir()?;
//! # let path = folder.path().join("app.log");
//! let file = FileSink::builder(&path).format(Format::Json).open()?;
//! let sinks = MultiSink::new().with(ConsoleSink::stdout(Level::Warn)).with(BufferedSink::new(file));
//! rlog::set_default(Logger::new(sinks));
//!
//! rlog::info!(ms = 12; "served");
//! rlog::flush()?;
//! assert!(std::fs::read_to_string(&path)?.ends_with("\"msg\":\"served\",\"ms\":12}\n"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Give a part of the program a name and a level of its own:
//!
//! ```
//! let db = rlog::default_logger().child("db").with_field("tenant", "acme");
//! rlog::set_level("WARN,db=DEBUG")?;
//! assert_eq!(db.level(), Some(rlog::Level::Debug));
//! # Ok::<(), rlog::Error>(())
//! ```
//!
//! # Features
//!
//! | Feature | Default | Adds |
//! | --- | --- | --- |
//! | `log` | yes | The records of the `log` crate. |
//! | `json-config` | yes | Logger trees and `log.config`. |
//! | `tracing` | no | `install_tracing_bridge` and `tracing_layer`, for the events and spans of the `tracing` crate. |
//! | `serde` | no | The capture `:serde`, in rlog's macros and in `log`'s. |
//! | `gzip` | no | Compression of old files. |
//! | `otlp` | no | Shipping to an OpenTelemetry collector, with acknowledgements. |
//! | `tls` | no | Encrypted shipping: `tls://`, `syslog+tls://` and `otlp+https://`. |
//! | `max_level_off`, `_error`, `_warn`, `_info`, `_debug`, `_trace` | no | Removes calls below that level at compile time. |
//! | `release_max_level_*` | no | The same, for builds without debug assertions. |

mod ambient;
#[cfg(any(feature = "log", feature = "tracing"))]
mod bridge;
mod call;
mod causes;
mod config;
mod default;
mod every;
mod filter;
mod logger;
mod macros;
mod pipeline;
mod presets;
mod selection;
mod site;
mod static_level;
mod table;
mod verdict;

pub use ambient::{Context, ContextGuard};
#[cfg(feature = "log")]
pub use bridge::install_log_bridge;
#[cfg(feature = "tracing")]
pub use bridge::{install_tracing_bridge, tracing_layer};
pub use config::{Config, InForce, Preset, Source, Stream};
pub use default::{
    close, default_logger, flush, is_debug_enabled, is_enabled, set_conf_file, set_default, set_level,
    set_output, stats, suppress, update_env,
};
pub use logger::{Logger, LoggerBuilder, Stats};
pub use presets::{
    enable_default_for_cli, enable_default_for_log_server, enable_default_for_service,
    enable_default_for_utility, enable_from_log_config,
};
#[doc(inline)]
pub use rlog_sinks::{
    Error, FieldIter, Fields, Format, Level, ListIter, OwnedRecord, Record, ToValue, Value, flush_on_signals,
    set_console_hook, set_error_handler, set_stall_timeout, trust_environment,
};

/// The places that records go to. They nest freely, and one of your own needs only [`LogSink::log`](sinks::LogSink::log).
pub mod sinks {
    #[doc(inline)]
    pub use rlog_sinks::{
        Address, BufferedSink, BufferedSinkBuilder, ChannelSink, Colour, ConsoleSink, Facility, FailoverSink,
        FileSink, FileSinkBuilder, FilterSink, FlightRecorderSink, FnSink, LogSink, Loss, MemorySink,
        MultiSink, Naming, NopSink, Overflow, Period, RateLimitSink, ShipSink, WriterSink,
    };
}

/// The options of a [`Format`], and the encoder that a sink of your own writes lines with.
pub mod format {
    #[doc(inline)]
    pub use rlog_sinks::{CustomFormat, Encoder, Key, Layout, Pattern, TimeFormat};
}

/// What the macros call. It may change in any version.
#[doc(hidden)]
pub mod __private {
    pub use core::option::Option::{None, Some};

    pub use rlog_macros::message;

    #[cfg(feature = "serde")]
    pub use crate::call::Serialized;
    pub use crate::call::{Call, Message, exit, unraw};
    pub use crate::causes::*;
    #[cfg(fuzzing)]
    pub use crate::config::fuzz_conf;
    pub use crate::every::Every;
    pub use crate::site::Site;
}

/// Compiles the Rust code in the README and the manual.
#[cfg(doctest)]
mod manual {
    macro_rules! pages {
        ($($page:ident $path:literal),+) => {$(
            #[doc = include_str!($path)]
            mod $page {}
        )+};
    }
    pages!(readme "../README.md", configuration "../docs/configuration.md", formats "../docs/formats.md");
    pages!(integrations "../docs/integrations.md", reliability "../docs/reliability.md", sinks "../docs/sinks.md");
}

//! Shipping to a collector.

mod address;
mod carrier;
mod host;
mod journald;
mod link;
pub mod masking;
#[cfg(feature = "otlp")]
mod otlp;
mod outage;
mod sending;
mod socket;
mod stream;
mod syslog;
mod tcp;
#[cfg(feature = "tls")]
mod tls;

use std::io;

pub use address::Address;
pub use syslog::Facility;

use crate::format::{Encoder, Format, Layout, Lines};
use crate::runtime::{Lock, fork, hooks, reentry, shutdown};
use crate::{error::Loss, os, record::Record, sink::LogSink};
use address::Protocol;
use carrier::Carrier;
use journald::Journald;
use link::Link;
use sending::Sending;
use syslog::Syslog;
use tcp::TlsFiles;

/// Sends records to a collector: as lines, as syslog, to journald or over OTLP, as the [`Address`] says.
///
/// It connects when the first record comes, reconnects with back-off, and resumes at the start of a
/// record. The network can hold a call up for seconds, so put a dropping
/// [`BufferedSink`](crate::BufferedSink) before it.
///
/// ```
/// # use rlog_sinks::{Level, LogSink, Record, ShipSink};
/// let collector = std::net::UdpSocket::bind("127.0.0.1:0")?;
/// let sink = ShipSink::new(format!("syslog+udp://{}", collector.local_addr()?).parse()?).app_name("shop");
/// sink.log(&Record::now(Level::Error, "out of stock"))?;
///
/// let mut datagram = [0; 512];
/// let length = collector.recv(&mut datagram)?;
/// assert!(datagram.starts_with(b"<11>1 ") && datagram[..length].ends_with(b"out of stock"));
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug)]
pub struct ShipSink {
    address: Address,
    layout: Layout,
    app_name: Option<String>,
    facility: Facility,
    patient: bool,
    tls: TlsFiles,
    #[cfg(feature = "otlp")]
    otlp: otlp::Options,
    state: Lock<Option<Shipping>>,
}

#[derive(Debug)]
struct Shipping {
    framer: Framer,
    frames: Lines,
    carrier: Carrier,
}

#[derive(Debug)]
enum Framer {
    Lines(Box<Encoder>),
    Syslog(Box<Syslog>),
    Journald(Box<Journald>),
    #[cfg(feature = "otlp")]
    Otlp,
}

impl ShipSink {
    /// A sink for the collector at `address`.
    pub fn new(address: Address) -> Self {
        hooks::install();
        let sink = Self {
            address,
            layout: Format::Json.into(),
            app_name: None,
            facility: Facility::User,
            patient: false,
            tls: TlsFiles::default(),
            #[cfg(feature = "otlp")]
            otlp: otlp::Options::default(),
            state: Lock::per_process(),
        };
        #[cfg(feature = "otlp")]
        if let Protocol::Otlp(_) = sink.address.protocol {
            let (otlp, tls) = otlp::Options::from_environment();
            return Self { otlp, tls, patient: true, ..sink };
        }
        sink
    }

    /// The format of lines, in place of JSON. Syslog, journald and OTLP have forms of their own.
    #[must_use]
    pub fn format(self, layout: impl Into<Layout>) -> Self {
        Self { layout: layout.into(), state: Lock::per_process(), ..self }
    }

    /// The name that syslog and journald show, and OTLP's `service.name`, in place of the executable's.
    #[must_use]
    pub fn app_name(self, app_name: impl Into<String>) -> Self {
        Self { app_name: Some(app_name.into()), state: Lock::per_process(), ..self }
    }

    /// The facility for syslog and journald, in place of `User`.
    #[must_use]
    pub fn facility(self, facility: Facility) -> Self {
        Self { facility, state: Lock::per_process(), ..self }
    }

    /// Whether, behind a queue, it waits out an outage while the queue holds the records. Otherwise
    /// they fail at once, which is what a [`FailoverSink`](crate::FailoverSink) needs. Only OTLP waits by default.
    #[must_use]
    pub fn wait_for_collector(self, patient: bool) -> Self {
        Self { patient, ..self }
    }

    /// A PEM file of the authorities that the collector's certificate must come from, in place of the
    /// system's. Like the other two files, it is read at each connect.
    #[cfg(feature = "tls")]
    #[must_use]
    pub fn tls_ca(self, path: impl AsRef<std::path::Path>) -> Self {
        let tls = TlsFiles { ca: Some(crate::runtime::environment::absolute(path.as_ref())), ..self.tls };
        Self { tls, state: Lock::per_process(), ..self }
    }

    /// A PEM file of the client's certificate and its chain.
    #[cfg(feature = "tls")]
    #[must_use]
    pub fn tls_cert(self, path: impl AsRef<std::path::Path>) -> Self {
        let tls = TlsFiles { cert: Some(crate::runtime::environment::absolute(path.as_ref())), ..self.tls };
        Self { tls, state: Lock::per_process(), ..self }
    }

    /// A PEM file of the client's key, unless that is in the certificate's file.
    #[cfg(feature = "tls")]
    #[must_use]
    pub fn tls_key(self, path: impl AsRef<std::path::Path>) -> Self {
        let tls = TlsFiles { key: Some(crate::runtime::environment::absolute(path.as_ref())), ..self.tls };
        Self { tls, state: Lock::per_process(), ..self }
    }

    /// A header for each OTLP request, in place of any of that name from `OTEL_EXPORTER_OTLP_HEADERS`.
    ///
    /// # Errors
    /// If HTTP does not allow the name or the value, or it is one that rlog sets, such as `Content-Type`.
    #[cfg(feature = "otlp")]
    pub fn header(mut self, name: &str, value: &str) -> Result<Self, crate::Error> {
        self.otlp.add_header(name, value)?;
        Ok(Self { state: Lock::per_process(), ..self })
    }

    fn new_state(&self) -> Shipping {
        let app_name = self.app_name.clone().unwrap_or_else(os::program_name);
        let framer = match &self.address.protocol {
            Protocol::Lines => Framer::Lines(self.layout.encoder().into()),
            Protocol::Syslog { max_bytes } => Framer::Syslog(
                Syslog::new(&self.address.endpoint, *max_bytes, self.facility, &app_name).into(),
            ),
            Protocol::Journald => Framer::Journald(Journald::new(self.facility, &app_name).into()),
            #[cfg(feature = "otlp")]
            Protocol::Otlp(url) => {
                let exporter = otlp::Exporter::new(url, &self.otlp, &self.tls, self.app_name.as_deref());
                return Shipping {
                    framer: Framer::Otlp,
                    frames: Lines::default(),
                    carrier: Carrier::Otlp(exporter.into()),
                };
            }
        };
        let link = Link::new(self.address.clone(), self.tls.clone());
        Shipping { framer, frames: Lines::default(), carrier: Carrier::Link(link.into()) }
    }

    fn with_state<T>(&self, work: impl FnOnce(&mut Shipping) -> T) -> T {
        work(self.state.lock().get_or_insert_with(|| self.new_state()))
    }

    /// What the HTTP and TLS crates log in `work` is discarded: it can hold secrets, and shipping it would cause more.
    fn with_carrier<T>(&self, work: impl FnOnce(&mut Carrier) -> T) -> T {
        self.with_state(|state| reentry::muted(|| work(&mut state.carrier)))
    }

    fn send(&self, records: &[Record<'_>]) -> Result<(), Loss> {
        let outage = self.with_carrier(|carrier| carrier.outage().filter(|it| it.is_in_force()).cloned());
        if let Some(outage) =
            outage.filter(|outage| !(records.is_empty() || self.patient && outage.may_be_waited_out()))
        {
            return Err(Loss::new(records.len(), outage.error));
        }
        let mut frames = self.with_state(|Shipping { framer, frames, .. }| {
            frames.fill(records, |record, out| match framer {
                Framer::Lines(encoder) => encoder.encode(record, out),
                Framer::Syslog(syslog) => syslog.encode(record, out),
                Framer::Journald(journald) => journald.encode(record, out),
                #[cfg(feature = "otlp")]
                Framer::Otlp => otlp::encode(record, out),
            });
            std::mem::take(frames)
        });
        let mut sending = Sending::new(records, &frames);
        // The lock is free during an outage, for `close`.
        while let Err(outage) = self.with_carrier(|carrier| carrier.send(&mut sending)) {
            if !(self.patient && outage.wait_out()) {
                sending.lose_rest(outage.error);
                break;
            }
            self.with_carrier(|carrier| carrier.end_backoff());
        }
        let outcome = sending.outcome;
        frames.release();
        self.with_state(|state| state.frames = frames);
        outcome
    }
}

impl LogSink for ShipSink {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        Ok(self.log_batch(std::slice::from_ref(record))?)
    }

    fn log_batch(&self, records: &[Record<'_>]) -> Result<(), Loss> {
        fork::allow(|| os::without_sigpipe(|| self.send(records)))
    }

    fn end_batch(&self) -> io::Result<()> {
        fork::allow(|| self.with_carrier(|carrier| carrier.check()));
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        // The end of the process would reset the stream, which may cost what the collector has not read.
        if shutdown::has_begun() { self.close() } else { self.end_batch() }
    }

    /// Waits, within a limit, until the collector has read to the end of a stream.
    fn close(&self) -> io::Result<()> {
        Ok(fork::allow(|| self.with_carrier(|carrier| carrier.disconnect()))?)
    }

    plain_destination!();
}

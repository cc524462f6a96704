//! Shipping to a collector.

mod address;
mod host;
mod journald;
mod link;
mod socket;
mod stream;
mod syslog;

use std::io;

pub use address::Address;
pub use syslog::Facility;

use crate::format::{Encoder, Format, Layout, Lines};
use crate::runtime::{Lock, fork, lifecycle};
use crate::{error::Loss, os, record::Record, sink::LogSink};
use address::Protocol;
use journald::Journald;
use link::{Link, Sending};
use syslog::Syslog;

/// Sends records to a collector: as lines, as syslog or to journald, as the [`Address`] says.
///
/// It connects when the first record comes, reconnects with back-off, and resumes at the start of a
/// record. The network can hold a call up for seconds, so put a dropping
/// [`BufferedSink`](crate::BufferedSink) before it. Nothing is encrypted.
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
    app_name: String,
    facility: Facility,
    patient: bool,
    state: Lock<Option<State>>,
}

#[derive(Debug)]
struct State {
    framer: Framer,
    frames: Lines,
    link: Link,
}

#[derive(Debug)]
enum Framer {
    Lines(Box<Encoder>),
    Syslog(Box<Syslog>),
    Journald(Box<Journald>),
}

impl ShipSink {
    /// A sink for the collector at `address`.
    pub fn new(address: Address) -> Self {
        lifecycle::install_hooks();
        Self {
            address,
            layout: Format::Json.into(),
            app_name: os::program_name(),
            facility: Facility::User,
            patient: false,
            state: Lock::per_process(),
        }
    }

    /// The format of lines, in place of JSON. Syslog and journald have forms of their own.
    #[must_use]
    pub fn format(self, layout: impl Into<Layout>) -> Self {
        Self { layout: layout.into(), state: Lock::per_process(), ..self }
    }

    /// The name that syslog and journald show, in place of the executable's.
    #[must_use]
    pub fn app_name(self, app_name: impl Into<String>) -> Self {
        Self { app_name: app_name.into(), state: Lock::per_process(), ..self }
    }

    /// The facility for syslog and journald, in place of `User`.
    #[must_use]
    pub fn facility(self, facility: Facility) -> Self {
        Self { facility, state: Lock::per_process(), ..self }
    }

    /// Whether, behind a queue, it waits out an outage while the queue holds the records. Otherwise
    /// they fail at once, which is what a [`FailoverSink`](crate::FailoverSink) needs.
    #[must_use]
    pub fn wait_for_collector(self, patient: bool) -> Self {
        Self { patient, ..self }
    }

    fn new_state(&self) -> State {
        let framer = match self.address.protocol {
            Protocol::Lines => Framer::Lines(self.layout.encoder().into()),
            Protocol::Syslog { max_bytes } => Framer::Syslog(
                Syslog::new(&self.address.endpoint, max_bytes, self.facility, &self.app_name).into(),
            ),
            Protocol::Journald => Framer::Journald(Journald::new(self.facility, &self.app_name).into()),
        };
        State { framer, frames: Lines::default(), link: Link::new(self.address.clone()) }
    }

    fn with_state<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        work(self.state.lock().get_or_insert_with(|| self.new_state()))
    }

    fn send(&self, records: &[Record<'_>]) -> Result<(), Loss> {
        let mut frames = self.with_state(|State { framer, frames, .. }| {
            frames.fill(records, |record, out| match framer {
                Framer::Lines(encoder) => encoder.encode(record, out),
                Framer::Syslog(syslog) => syslog.encode(record, out),
                Framer::Journald(journald) => journald.encode(record, out),
            });
            std::mem::take(frames)
        });
        let mut sending = Sending::new(records, &frames);
        // The lock is free during an outage, for `close`.
        while let Err(outage) = self.with_state(|state| state.link.send(&mut sending)) {
            if !(self.patient && outage.wait_out()) {
                sending.lose_rest(outage.error);
                break;
            }
            self.with_state(|state| state.link.end_backoff());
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
        fork::allow(|| self.with_state(|state| state.link.check()));
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        if lifecycle::is_ending() { self.close() } else { self.end_batch() }
    }

    /// Waits, within a limit, until the collector has read to the end of a stream.
    fn close(&self) -> io::Result<()> {
        Ok(fork::allow(|| self.with_state(|state| state.link.disconnect()))?)
    }

    plain_destination!();
}

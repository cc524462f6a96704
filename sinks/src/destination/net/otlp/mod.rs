//! OTLP over HTTP: one batch at a time, each sent again until the collector takes or refuses it.

mod http;
mod message;
mod options;
mod reply;
mod url;

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

pub(super) use message::encode;
pub(super) use options::Options;
pub(super) use url::Url;

use super::host::Host;
use super::outage::{Collector, Outage};
use super::sending::{MOST_TEARS, Sending};
use super::stream::Duplex;
use super::tcp::{Tcp, TlsFiles};
use crate::error::Error;
use crate::os;
use crate::runtime::{batch, errors, progress, shutdown};
use http::Failure;
use message::{BATCH_BYTES, Batch};
use reply::Verdict;

/// For how many stall timeouts a closing queue goes on sending, so that a supervisor need not kill the process.
const CLOSE_ALLOWANCE: u32 = 4;
const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const LONGEST_BACKOFF: Duration = Duration::from_secs(4);

#[derive(Debug)]
pub(super) struct Exporter {
    url: Url,
    options: Options,
    tls: TlsFiles,
    host: Host,
    /// One that has been answered on, and may be used again.
    connection: Option<(Tcp, SocketAddr)>,
    batch: Batch,
    pub outage: Option<Outage>,
    backoff: Duration,
}

/// Why a batch is to be sent again.
enum Setback {
    /// There is no connection, or nothing that speaks HTTP at its end.
    Unreachable(io::Error),
    /// The collector kept silent for the whole time limit.
    Silent(io::Error),
    /// It hung up, or it asked for another try, perhaps after a pause.
    Busy(io::Error, Option<Duration>),
}

impl Exporter {
    pub fn new(url: &Url, options: &Options, tls: &TlsFiles, service: Option<&str>) -> Self {
        Self {
            url: url.clone(),
            options: options.for_url(url),
            tls: tls.clone(),
            host: Host::new(&url.place),
            connection: None,
            batch: Batch::new(&options.resource(service)),
            outage: None,
            backoff: FIRST_BACKOFF,
        }
    }

    /// Sends batches until all records are dealt with, or the collector takes none for now.
    pub fn send(&mut self, sending: &mut Sending<'_>) -> Result<(), Outage> {
        batch::round_trip();
        while !sending.is_done() {
            let start = Instant::now();
            if let Some(outage) = self.outage.as_ref().filter(|outage| outage.is_in_force()) {
                return Err(outage.clone());
            }
            let longest = progress::stall_timeout().saturating_mul(CLOSE_ALLOWANCE);
            if shutdown::closing_since().is_some_and(|since| since.elapsed() >= longest) {
                let late = io::Error::new(io::ErrorKind::TimedOut, format!("closing has taken {longest:?}"));
                return Err(self.back_off(Setback::Silent(late), start));
            }
            self.send_batch(sending).map_err(|setback| self.back_off(setback, start))?;
            (self.outage, self.backoff) = (None, FIRST_BACKOFF);
            sending.show_progress();
        }
        Ok(())
    }

    pub fn disconnect(&mut self) {
        if let Some((mut tcp, _)) = self.connection.take() {
            let _ = tcp.stop_writing();
        }
    }

    fn send_batch(&mut self, sending: &mut Sending<'_>) -> Result<(), Setback> {
        let mut kept = self.connection.take().filter(|(_, peer)| !self.host.has_left(*peer));
        kept.take_if(|(tcp, _)| !http::is_idle(tcp));
        let is_reused = kept.is_some();
        let connect = || Tcp::connect(&mut self.host, self.url.security, &self.tls);
        let (mut tcp, peer) = kept.map_or_else(connect, Ok).map_err(Setback::Unreachable)?;
        let count =
            self.batch.fill(sending.records, sending.frames, sending.next).map_err(Setback::Unreachable)?;
        let verdict = match http::post(&mut tcp, &self.url, &self.options, self.batch.body()) {
            Ok(reply) => {
                self.connection = reply.keeps_connection.then_some((tcp, peer));
                Verdict::of(&reply, count)
            }
            // The collector closed an idle connection just as it was used.
            Err(Failure::Broken(_)) if is_reused => return self.send_batch(sending),
            Err(failure) => {
                self.host.pass_over(peer);
                Verdict::Refused { records: count, reason: reason_to_give_up(failure, sending)? }
            }
        };
        let told = |text: &str| io::Error::other(self.options.quotable(text));
        match verdict {
            Verdict::Retry { reason, after } => return Err(Setback::Busy(told(&reason), after)),
            Verdict::Taken { warning } => {
                sending.advance_to(sending.next + count);
                if let Some(warning) = warning {
                    errors::report(Error::io(format_args!("{} warns", self.url), &told(&warning)));
                }
            }
            Verdict::Refused { records, reason } => {
                sending.advance_to(sending.next + count - records);
                sending.lose(records, self.error(&told(&reason)));
            }
        }
        Ok(())
    }

    fn error(&self, cause: &io::Error) -> Error {
        Error::io(format_args!("cannot send to {}", self.url), cause)
    }

    /// Decides when to try again, after the try that began at `start`.
    fn back_off(&mut self, setback: Setback, start: Instant) -> Outage {
        let (cause, pause, collector) = match setback {
            // If finding that out took long, the rest of a closing queue must not each do so again.
            Setback::Unreachable(cause) => (cause, start.elapsed(), Collector::Away),
            Setback::Silent(cause) => (cause, LONGEST_BACKOFF, Collector::Away),
            Setback::Busy(cause, None) => (cause, Duration::ZERO, Collector::Busy),
            Setback::Busy(cause, Some(after)) => (cause, after, Collector::Resting),
        };
        // So that a fleet does not come back in step.
        let jitter = self.backoff.mul_f64((os::now() / 1000).rem_euclid(256) as f64 / 1024.0);
        let next_try = Instant::now() + pause.max(self.backoff) + jitter;
        self.backoff = LONGEST_BACKOFF.min(self.backoff * 2);
        self.outage.insert(Outage { error: self.error(&cause), next_try, collector }).clone()
    }
}

/// A batch that got no reply is sent again, unless that would end the same way for good.
fn reason_to_give_up(failure: Failure, sending: &mut Sending<'_>) -> Result<String, Setback> {
    let is_oversized = sending.frames.bytes(sending.next..sending.next + 1).len() > BATCH_BYTES;
    sending.tears += u32::from(is_oversized);
    match failure {
        Failure::Endless(cause) => Ok(cause.to_string()),
        Failure::NotHttp(cause) => Err(Setback::Unreachable(cause)),
        _ if sending.tears >= MOST_TEARS => Ok("it does not take a record this large".into()),
        Failure::Late(cause) => Err(Setback::Silent(cause)),
        Failure::Broken(cause) => Err(Setback::Busy(cause, None)),
    }
}

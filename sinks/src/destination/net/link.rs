//! Keeps a connection up: reconnects with back-off, and always resumes at the start of a record.

use std::io;
use std::time::{Duration, Instant};

use super::address::{Address, Endpoint, Protocol};
use super::socket::Socket;
use crate::error::{Error, Loss};
use crate::format::{Lines, write_fully};
use crate::runtime::{lifecycle, receipt, trouble, worker};
use crate::{os, record::Record};

const FIRST_BACKOFF: Duration = Duration::from_millis(25);
const LONGEST_BACKOFF: Duration = Duration::from_secs(2);
/// The most that goes into a stream between two checks that the collector is still there.
const STREAM_RUN: u64 = 16 << 10;

#[derive(Debug)]
pub(super) struct Link {
    address: Address,
    socket: Option<Socket>,
    outage: Option<Outage>,
}

#[derive(Clone, Debug)]
pub(super) struct Outage {
    pub error: Error,
    next_try: Instant,
    backoff: Duration,
}

impl Outage {
    /// Returns whether to try again. Only a queue's writer waits, and one whose queue begins to
    /// close cuts the wait short for one last try.
    pub fn wait_out(&self) -> bool {
        let may_wait = || worker::is_writer() && !worker::is_closing() && !lifecycle::is_ending();
        if !may_wait() {
            return false;
        }
        worker::set_destination_down(true);
        trouble::report_from_sink(self.error.clone());
        while may_wait() && Instant::now() < self.next_try {
            std::thread::sleep(FIRST_BACKOFF);
        }
        true
    }
}

/// A batch, and how far it has been sent.
pub(super) struct Sending<'a> {
    records: &'a [Record<'a>],
    frames: &'a Lines,
    next: usize,
    pub outcome: Result<(), Loss>,
}

impl<'a> Sending<'a> {
    pub fn new(records: &'a [Record<'a>], frames: &'a Lines) -> Self {
        Self { records, frames, next: 0, outcome: Ok(()) }
    }

    fn lose(&mut self, count: usize, error: Error) {
        self.next += count;
        self.outcome =
            Loss::combine(std::mem::replace(&mut self.outcome, Ok(())), Err(Loss::new(count, error)));
        worker::set_destination_down(false);
    }

    pub fn lose_rest(&mut self, error: Error) {
        self.lose(self.frames.len() - self.next, error);
    }
}

impl Link {
    pub fn new(address: Address) -> Self {
        Self { address, socket: None, outage: None }
    }

    pub fn disconnect(&mut self) {
        (self.socket, self.outage) = (None, None);
    }

    /// Sends frames until all are dealt with, or the collector cannot be reached.
    pub fn send(&mut self, sending: &mut Sending<'_>) -> Result<(), Outage> {
        while sending.next < sending.frames.len() {
            if let Some(outage) = self.outage.as_ref().filter(|outage| Instant::now() < outage.next_try) {
                return Err(outage.clone());
            }
            let was_connected = !matches!(self.socket, None | Some(Socket::Udp(_)));
            match self.send_some(sending.frames, &mut sending.next) {
                Ok(()) => {
                    self.outage = None;
                    worker::set_destination_down(false);
                    let lost = sending.outcome.as_ref().err().map_or(0, |loss| loss.records);
                    receipt::taken(sending.records, sending.next - lost);
                }
                Err(cause) if os::is_too_large(&cause) => sending.lose(1, self.error(&cause)),
                // A collector that restarted is there again, so the first retry is at once.
                Err(cause) if was_connected && cause.kind() != io::ErrorKind::WouldBlock => {
                    self.socket = None
                }
                Err(cause) => return Err(self.begin_backoff(&cause)),
            }
        }
        Ok(())
    }

    fn error(&self, cause: &io::Error) -> Error {
        Error::io(format_args!("cannot send to {}", self.address), cause)
    }

    fn begin_backoff(&mut self, cause: &io::Error) -> Outage {
        let backoff =
            self.outage.as_ref().map_or(FIRST_BACKOFF, |outage| LONGEST_BACKOFF.min(outage.backoff * 2));
        self.socket = None;
        let outage = Outage { error: self.error(cause), next_try: Instant::now() + backoff, backoff };
        self.outage.insert(outage).clone()
    }

    /// Allows the next try now.
    pub fn end_backoff(&mut self) {
        if let Some(outage) = &mut self.outage {
            outage.next_try = Instant::now();
        }
    }

    /// Sends one datagram or one run of a stream, and moves `next` past the frames that went whole.
    fn send_some(&mut self, frames: &Lines, next: &mut usize) -> io::Result<()> {
        let socket = match &mut self.socket {
            Some(socket) => socket,
            none => none.insert(Socket::connect(&self.address.endpoint)?),
        };
        if let Endpoint::Tcp(_) | Endpoint::UnixStream(_) = self.address.endpoint {
            socket.check()?;
            let end = frames.fitting(*next, STREAM_RUN).max(*next + 1);
            let sent = write_fully(frames.bytes(*next..end), |bytes| socket.send(bytes));
            *next =
                sent.as_ref().map_or_else(|(reached, _)| frames.fitting(*next, *reached as u64), |()| end);
            return sent.map_err(|(_, cause)| cause);
        }
        let frame = frames.bytes(*next..*next + 1);
        match socket.send(frame) {
            Err(cause) if os::is_too_large(&cause) && self.address.protocol == Protocol::Journald => {
                socket.send_as_file(frame)
            }
            sent => sent.map(drop),
        }?;
        *next += 1;
        Ok(())
    }
}

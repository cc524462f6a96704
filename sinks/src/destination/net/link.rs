//! Keeps a connection up: reconnects with back-off, and always resumes at the start of a record.

use std::io;
use std::time::{Duration, Instant};

use super::address::{Address, Endpoint, Protocol};
use super::socket::Socket;
use crate::error::{Error, Loss};
use crate::format::{Lines, write_fully};
use crate::os;
use crate::runtime::{lifecycle, progress, trouble};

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

#[derive(Debug)]
struct Outage {
    error: Error,
    since_last_try: Instant,
    backoff: Duration,
}

impl Link {
    pub fn new(address: Address) -> Self {
        Self { address, socket: None, outage: None }
    }

    pub fn disconnect(&mut self) {
        (self.socket, self.outage) = (None, None);
    }

    /// Sends each frame. If `patient`, a queue's writer waits out an outage until the queue closes.
    pub fn send(&mut self, frames: &Lines, patient: bool) -> Result<(), Loss> {
        let (mut next, mut outcome) = (0, Ok(()));
        while next < frames.len() {
            let was_connected = !matches!(self.socket, None | Some(Socket::Udp(_)));
            let error = match &self.outage {
                Some(outage) if outage.since_last_try.elapsed() < outage.backoff => outage.error.clone(),
                _ => match self.send_some(frames, &mut next) {
                    Ok(()) => {
                        self.outage = None;
                        progress::reached(next);
                        continue;
                    }
                    Err(cause) if os::is_too_large(&cause) => {
                        next += 1;
                        outcome = Loss::combine(outcome, Err(Loss::new(1, self.error(&cause))));
                        continue;
                    }
                    // A collector that restarted is there again, so the first retry is at once.
                    Err(cause) if was_connected && cause.kind() != io::ErrorKind::WouldBlock => {
                        self.socket = None;
                        continue;
                    }
                    Err(cause) => self.begin_backoff(&cause),
                },
            };
            if !(patient && self.wait_out_backoff(&error)) {
                return Loss::combine(outcome, Err(Loss::new(frames.len() - next, error)));
            }
        }
        outcome
    }

    fn error(&self, cause: &io::Error) -> Error {
        Error::io(format_args!("cannot send to {}", self.address), cause)
    }

    fn begin_backoff(&mut self, cause: &io::Error) -> Error {
        let error = self.error(cause);
        let backoff =
            self.outage.as_ref().map_or(FIRST_BACKOFF, |outage| LONGEST_BACKOFF.min(outage.backoff * 2));
        (self.socket, self.outage) =
            (None, Some(Outage { error: error.clone(), since_last_try: Instant::now(), backoff }));
        error
    }

    /// Returns whether to try again. A queue that begins to close cuts the wait short for one last try.
    fn wait_out_backoff(&mut self, error: &Error) -> bool {
        let may_wait = || progress::may_linger() && !lifecycle::is_ending();
        let Some(outage) = self.outage.as_mut().filter(|_| may_wait()) else { return false };
        trouble::report(error.clone());
        while may_wait() && outage.since_last_try.elapsed() < outage.backoff {
            std::thread::sleep(FIRST_BACKOFF);
        }
        outage.since_last_try = Instant::now().checked_sub(outage.backoff).unwrap_or(outage.since_last_try);
        true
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

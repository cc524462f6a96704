//! Keeps a connection up: reconnects with back-off, and always resumes at the start of a record.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::address::{Address, Endpoint, Protocol};
use super::host::Host;
use super::outage::Outage;
use super::sending::{MOST_TEARS, Sending};
use super::socket::Socket;
use super::stream::Stream;
use super::tcp::{Tcp, TlsFiles};
use crate::runtime::{errors, reentry};
use crate::{error::Error, os};

const FIRST_BACKOFF: Duration = Duration::from_millis(25);
const LONGEST_BACKOFF: Duration = Duration::from_secs(2);
/// A connection that was seen to work at this age has lasted.
const LASTING: Duration = Duration::from_secs(1);
/// So has one that is found ended in order at this age, as collectors end idle ones.
const IDLE: Duration = Duration::from_secs(10);
/// After a connection that did not last, the next gets no record before it has stood for the
/// back-off, kept within these bounds.
const PROBATION: [Duration; 2] = [Duration::from_millis(100), Duration::from_millis(500)];
/// The most that goes into a stream between two checks that the collector is still there.
const STREAM_RUN: u64 = 16 << 10;

#[derive(Debug)]
pub(super) struct Link {
    address: Address,
    tls: TlsFiles,
    /// `None` for a local socket, and until the first connect.
    host: Option<Host>,
    connection: Option<Connection>,
    pub outage: Option<Outage>,
    /// The wait after the next failure. It grows until a connection has lasted.
    backoff: Duration,
    /// The last stream did not last.
    is_wary: bool,
}

#[derive(Debug)]
struct Connection {
    socket: Socket,
    peer: Option<SocketAddr>,
    since: Instant,
    has_lasted: bool,
}

impl Link {
    pub fn new(address: Address, tls: TlsFiles) -> Self {
        Self {
            address,
            tls,
            host: None,
            connection: None,
            outage: None,
            backoff: Duration::ZERO,
            is_wary: false,
        }
    }

    /// Ends the connection, once the collector has all that was sent.
    pub fn disconnect(&mut self) -> Result<(), Error> {
        self.outage = None;
        match self.connection.take().map(|connection| connection.socket) {
            Some(Socket::Stream(mut stream)) => stream.finish().map_err(|cause| self.lost(&cause)),
            _ => Ok(()),
        }
    }

    /// Notices a connection that was reset, without waiting for the next record.
    pub fn check(&mut self) {
        if let Some(Connection { socket: Socket::Stream(stream), .. }) = &mut self.connection
            && let Err(cause) = stream.check()
        {
            self.fail(&cause);
        }
    }

    /// Sends frames until all are dealt with, or the collector cannot be reached.
    pub fn send(&mut self, sending: &mut Sending<'_>) -> Result<(), Outage> {
        let mut failed_at = None;
        while !sending.is_done() {
            if let Some(outage) = self.outage.as_ref().filter(|outage| outage.is_in_force()) {
                return Err(outage.clone());
            }
            match self.send_some(sending) {
                Ok(()) => {
                    self.outage = None;
                    sending.show_progress();
                }
                Err(cause) if os::is_too_large(&cause) => sending.lose(1, self.error(&cause)),
                Err(cause) => {
                    // A caller that does not wait out an outage gets one more try for each record.
                    let is_second = self.is_stream() && failed_at.replace(sending.next) == Some(sending.next);
                    // A failed connect is not tried again here, however late this thread runs: the
                    // second error would hide the first.
                    let was_connected = self.connection.is_some();
                    let outage = self.fail(&cause);
                    if sending.tears >= MOST_TEARS {
                        let attempt = format_args!("{} does not take a record to its end", self.address);
                        sending.lose(1, Error::io(attempt, &cause));
                    } else if is_second || !was_connected || outage.is_in_force() {
                        return Err(outage);
                    }
                }
            }
        }
        Ok(())
    }

    fn is_stream(&self) -> bool {
        matches!(self.connection, Some(Connection { socket: Socket::Stream(_), .. }))
    }

    fn error(&self, cause: &io::Error) -> Error {
        Error::io(format_args!("cannot send to {}", self.address), cause)
    }

    fn lost(&self, cause: &io::Error) -> Error {
        Error::io(format_args!("the last records sent to {} may not have arrived", self.address), cause)
    }

    /// Gives the connection up, and decides when to try again.
    fn fail(&mut self, cause: &io::Error) -> Outage {
        let is_stalled = matches!(cause.kind(), io::ErrorKind::TimedOut | io::ErrorKind::WouldBlock);
        let mut next_try = Instant::now() + self.backoff.max(FIRST_BACKOFF);
        if let Some(Connection { socket, peer, since, mut has_lasted }) = self.connection.take() {
            let mut may_have_lasted = has_lasted;
            if let Socket::Stream(stream) = &socket {
                may_have_lasted |= stream.has_ended() && since.elapsed() >= LASTING;
                has_lasted |= stream.has_ended() && since.elapsed() >= IDLE;
                self.is_wary = !has_lasted;
                if !(has_lasted && stream.has_ended()) {
                    errors::report(self.lost(cause));
                }
            }
            if may_have_lasted {
                self.backoff = Duration::ZERO;
            }
            let has_untried = self.host.as_mut().zip(peer).is_some_and(|(host, peer)| host.pass_over(peer));
            // A collector that restarted is there again, so the first retry is at once.
            next_try = match socket {
                _ if is_stalled => Instant::now() + self.backoff.max(FIRST_BACKOFF),
                Socket::Udp(_) if has_untried => since,
                Socket::Udp(_) => Instant::now() + self.backoff.max(FIRST_BACKOFF),
                _ => since + self.backoff,
            };
        }
        self.backoff = (self.backoff * 2).clamp(FIRST_BACKOFF, LONGEST_BACKOFF);
        self.outage.insert(Outage::new(self.error(cause), next_try)).clone()
    }

    fn connect(&mut self) -> io::Result<Connection> {
        let start = Instant::now();
        let (socket, peer) = match (&self.address.endpoint, &self.address.protocol) {
            (Endpoint::Tcp(place, security), _) => {
                let (tcp, peer) =
                    Tcp::connect(self.host.get_or_insert_with(|| Host::new(place)), *security, &self.tls)?;
                let mut stream = Stream::new(tcp);
                if self.address.is_tls() {
                    confirm_handshake(&mut stream, start.elapsed())?;
                }
                (Socket::Stream(stream), Some(peer))
            }
            (Endpoint::Udp(place), _) => {
                let (socket, peer) =
                    self.host.get_or_insert_with(|| Host::new(place)).connect(Socket::udp)?;
                (socket, Some(peer))
            }
            (Endpoint::UnixStream(path), _) => (Socket::local_stream(path)?, None),
            (Endpoint::UnixDatagram(path), Protocol::Syslog { .. }) => (Socket::local_syslog(path)?, None),
            (Endpoint::UnixDatagram(path), _) => (Socket::local_datagram(path)?, None),
        };
        Ok(Connection { socket, peer, since: Instant::now(), has_lasted: false })
    }

    /// Sends one datagram or one run of a stream, and moves past the frames that went whole.
    fn send_some(&mut self, sending: &mut Sending<'_>) -> io::Result<()> {
        let peer = self.connection.as_ref().and_then(|connection| connection.peer);
        if self.host.as_mut().zip(peer).is_some_and(|(host, peer)| host.has_left(peer)) {
            self.disconnect().unwrap_or_else(errors::report);
        }
        let connection = self.connection.take().map_or_else(|| self.connect(), Ok)?;
        let connection = self.connection.insert(connection);
        if let (Socket::Stream(stream), true) = (&mut connection.socket, std::mem::take(&mut self.is_wary)) {
            stream.watch(self.backoff.clamp(PROBATION[0], PROBATION[1]))?;
        }
        transmit(&mut connection.socket, &self.address, sending)?;
        // A local datagram that was taken has arrived.
        let is_certain = connection.peer.is_none() && !matches!(connection.socket, Socket::Stream(_));
        connection.has_lasted |= is_certain || connection.since.elapsed() >= LASTING;
        Ok(())
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        reentry::muted(|| self.disconnect()).unwrap_or_else(errors::report);
    }
}

/// A collector refuses a client's certificate only after the client's side of the handshake, which took `time`.
fn confirm_handshake(stream: &mut Stream, time: Duration) -> io::Result<()> {
    let cause = match stream.watch(time.clamp(PROBATION[0], PROBATION[1])) {
        Ok(()) if !stream.has_ended() => return Ok(()),
        Ok(()) => io::Error::new(io::ErrorKind::ConnectionAborted, "it hung up"),
        Err(cause) => cause,
    };
    let text = format!("{cause}, just after the handshake, as when it wants another client certificate");
    Err(io::Error::new(cause.kind(), text))
}

fn transmit(socket: &mut Socket, address: &Address, sending: &mut Sending<'_>) -> io::Result<()> {
    let (frames, next) = (sending.frames, sending.next);
    let frame = frames.bytes(next..next + 1);
    match (&mut *socket, &address.endpoint) {
        (Socket::Stream(stream), Endpoint::Tcp(..) | Endpoint::UnixStream(_)) => {
            let end = frames.fitting(next, STREAM_RUN).max(next + 1);
            return sending.write(frames.bytes(next..end), end, stream);
        }
        // On a syslog daemon's stream a line break ends the message, which has none inside.
        (Socket::Stream(stream), _) => return sending.write(&[frame, b"\n"].concat(), next + 1, stream),
        _ => {}
    }
    if let Err(cause) = socket.send(frame) {
        if !os::is_too_large(&cause) || address.protocol != Protocol::Journald {
            return Err(cause);
        }
        socket.send_as_file(frame)?;
    }
    sending.advance_to(next + 1);
    Ok(())
}

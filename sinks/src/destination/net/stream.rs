//! A connection that carries bytes.
//!
//! A collector may answer. Unread answers would stop it, and closing over them would reset the
//! connection and discard what is unsent, so they are read and thrown away.

use std::io::{self, Read, Write};
use std::time::{Duration, Instant};
use std::{fmt, thread};

use super::socket::WRITE_TIMEOUT;
use crate::runtime::progress;

const POLL: Duration = Duration::from_millis(1);
/// How long a write is watched for the reset that a closed socket answers it with.
const RESET_TIMEOUT: Duration = Duration::from_millis(500);
/// How long a collector that has never answered is given to close its side.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);
/// No wait is longer, however lively the collector.
const LONGEST_WAIT: Duration = Duration::from_secs(30);

/// A connected socket that never blocks.
pub(super) trait Duplex: Read + Write + Send + fmt::Debug {
    fn stop_writing(&mut self) -> io::Result<()>;
    fn pending_error(&self) -> io::Result<Option<io::Error>>;
    /// The bytes that have not reached the other end, where the system tells.
    fn under_way(&self) -> Option<usize>;
}

#[cfg(unix)]
impl Duplex for std::os::unix::net::UnixStream {
    fn stop_writing(&mut self) -> io::Result<()> {
        self.shutdown(std::net::Shutdown::Write)
    }

    fn pending_error(&self) -> io::Result<Option<io::Error>> {
        self.take_error()
    }

    fn under_way(&self) -> Option<usize> {
        Some(0)
    }
}

/// What is known of the collector's side.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Peer {
    Open,
    /// It will send no more. Only a write can tell whether it still reads.
    Ended,
    HalfClosed,
}

#[derive(Debug)]
pub(super) struct Stream {
    socket: Box<dyn Duplex>,
    peer: Peer,
    /// How many bytes it has answered with.
    answered: u64,
}

impl Stream {
    pub fn new(socket: impl Duplex + 'static) -> Self {
        Self { socket: Box::new(socket), peer: Peer::Open, answered: 0 }
    }

    /// Whether the collector has ended its side in order, with nothing sent to it since.
    pub fn has_ended(&self) -> bool {
        self.peer == Peer::Ended
    }

    /// Reads what has come, and fails if the connection was reset.
    pub fn check(&mut self) -> io::Result<()> {
        let mut answer = [0; 8192];
        for _ in 0..64 {
            match self.socket.read(&mut answer) {
                Ok(0) if self.peer == Peer::Open => {
                    // Bytes that crossed the collector's end on their way bring a reset.
                    self.socket.pending_error()?.map_or(Ok(()), Err)?;
                    self.peer = Peer::Ended;
                    break;
                }
                Ok(0) => break,
                Ok(length) => self.answered += length as u64,
                Err(error) if is_transient(&error) => break,
                Err(error) => return Err(error),
            }
        }
        self.socket.pending_error()?.map_or(Ok(()), Err)
    }

    /// Repeats `attempt` until it has a result, or the collector has shown no life for `quiet`.
    fn poll<T>(
        &mut self,
        quiet: Duration,
        mut attempt: impl FnMut(&mut Self) -> io::Result<Option<T>>,
    ) -> io::Result<Option<T>> {
        let (start, mut seen) = (Instant::now(), None);
        let mut moved = start;
        while moved.elapsed() < quiet && start.elapsed() < LONGEST_WAIT {
            self.check()?;
            if let Some(result) = attempt(self)? {
                return Ok(Some(result));
            }
            let now = (self.answered, self.socket.under_way());
            if seen.replace(now).is_some_and(|before| before != now) {
                moved = Instant::now();
                progress::step();
            }
            thread::sleep(POLL);
        }
        Ok(None)
    }

    /// Waits for `time`, to see whether the collector is about to hang up.
    pub fn watch(&mut self, time: Duration) -> io::Result<()> {
        let start = Instant::now();
        self.poll(time, |stream| Ok((stream.has_ended() || start.elapsed() >= time).then_some(()))).map(drop)
    }

    /// Writes some of `bytes`. After an error none of them has arrived.
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.poll(WRITE_TIMEOUT, |stream| match stream.socket.write(bytes) {
            Err(error) if is_transient(&error) => Ok(None),
            written => written.map(Some),
        });
        let stalled = || io::Error::new(io::ErrorKind::TimedOut, "the collector has stopped reading");
        let written = written?.ok_or_else(stalled)?;
        if self.has_ended() {
            self.poll(RESET_TIMEOUT, |stream| {
                stream.socket.flush()?;
                Ok((stream.socket.under_way() == Some(0)).then_some(()))
            })?;
            self.peer = Peer::HalfClosed;
        }
        Ok(written)
    }

    /// Ends the stream, and waits for the collector to have taken all of it.
    pub fn finish(&mut self) -> io::Result<()> {
        self.check()?;
        // The end of the stream counts as a byte.
        let has_arrived = |stream: &Self| stream.socket.under_way().is_none_or(|bytes| bytes <= 1);
        let _ = self.socket.stop_writing();
        let (quiet, start) = (if self.answered > 0 { WRITE_TIMEOUT } else { CLOSE_TIMEOUT }, Instant::now());
        let ended = self.poll(quiet, |stream| {
            progress::step();
            Ok((stream.peer != Peer::Open && has_arrived(stream)).then_some(()))
        })?;
        if ended.is_some() || (has_arrived(self) && start.elapsed() < LONGEST_WAIT) {
            return Ok(());
        }
        Err(io::Error::new(io::ErrorKind::TimedOut, "the collector did not read to the end in time"))
    }
}

pub(super) fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
}

//! The addresses of a collector's name: kept fresh, and tried in turn.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, bounded};

use crate::os;

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);
/// How often the name is looked up while there is a connection, and how long a record waits for that.
const REFRESH_INTERVAL: Duration = Duration::from_secs(5);
const REFRESH_TIMEOUT: Duration = Duration::from_millis(50);

type Answer = io::Result<Vec<SocketAddr>>;

#[derive(Debug)]
pub(super) struct Host {
    /// `host:port`
    place: String,
    /// The last answer that there was.
    addresses: Vec<SocketAddr>,
    asked: Instant,
    /// A look-up cannot be cancelled, so one that is late is not begun again.
    pending: Option<Receiver<Answer>>,
    /// Those that have failed since all were last tried.
    failed: Vec<SocketAddr>,
}

impl Host {
    pub fn new(place: &str) -> Self {
        Self {
            place: place.to_owned(),
            addresses: Vec::new(),
            asked: Instant::now(),
            pending: None,
            failed: Vec::new(),
        }
    }

    /// The name or the IP address, with no port and no brackets.
    #[cfg(feature = "tls")]
    pub fn name(&self) -> &str {
        self.place.rsplit_once(':').map_or(&*self.place, |(name, _)| name).trim_matches(['[', ']'])
    }

    /// Looks the name up afresh, and gives each address to `connect` until one works.
    pub fn connect<T>(
        &mut self,
        connect: impl Fn(SocketAddr) -> io::Result<T>,
    ) -> io::Result<(T, SocketAddr)> {
        let none = || io::Error::new(io::ErrorKind::NotFound, "the name has no address");
        let mut error = self.look_up(LOOKUP_TIMEOUT).err().unwrap_or_else(none);
        for address in self.failed_last() {
            match connect(address) {
                Ok(socket) => return Ok((socket, address)),
                Err(cause) => error = cause,
            }
            self.pass_over(address);
        }
        Err(error)
    }

    fn failed_last(&self) -> Vec<SocketAddr> {
        let (failed, others): (Vec<_>, Vec<_>) =
            self.addresses.iter().partition(|address| self.failed.contains(address));
        [others, failed].concat()
    }

    /// Has `address` tried after the others. Returns whether one of those is still untried.
    pub fn pass_over(&mut self, address: SocketAddr) -> bool {
        self.failed.retain(|failed| self.addresses.contains(failed) && *failed != address);
        self.failed.push(address);
        let has_untried = self.failed.len() < self.addresses.len();
        if !has_untried {
            self.failed.clear();
        }
        has_untried
    }

    /// Whether the name no longer stands for `address`.
    pub fn has_left(&mut self, address: SocketAddr) -> bool {
        if self.asked.elapsed() >= REFRESH_INTERVAL {
            let _ = self.look_up(REFRESH_TIMEOUT);
        } else if self.pending.is_some() {
            let _ = self.take_answer(Duration::ZERO);
        }
        !self.addresses.contains(&address)
    }

    fn look_up(&mut self, timeout: Duration) -> io::Result<()> {
        self.asked = Instant::now();
        if let Ok(literal) = self.place.parse() {
            self.addresses = vec![literal];
            return Ok(());
        }
        if self.pending.is_none() {
            let ((answer, pending), place) = (bounded(1), self.place.clone());
            let ask = move || _ = answer.send(place.to_socket_addrs().map(Vec::from_iter));
            os::spawn("rlog-lookup", ask.clone()).unwrap_or_else(|_| ask());
            self.pending = Some(pending);
        }
        self.take_answer(timeout)
    }

    fn take_answer(&mut self, timeout: Duration) -> io::Result<()> {
        let late = || io::Error::new(io::ErrorKind::TimedOut, "the name was not looked up in time");
        let answer = self.pending.as_ref().and_then(|pending| pending.recv_timeout(timeout).ok());
        let answer = answer.ok_or_else(late)?;
        self.pending = None;
        self.addresses = answer?;
        // A hosts file can list an address twice.
        self.addresses.dedup();
        Ok(())
    }
}

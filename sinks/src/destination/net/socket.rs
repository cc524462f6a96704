//! One connection, of any kind.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
#[cfg(unix)]
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::time::{Duration, Instant};

use super::stream::Stream;
use crate::os;

pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// A collector that takes nothing for this long is treated as gone.
pub(super) const WRITE_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Debug)]
pub(super) enum Socket {
    Stream(Stream),
    Udp(UdpSocket),
    #[cfg(unix)]
    UnixDatagram(UnixDatagram),
}

impl Socket {
    pub fn udp(address: SocketAddr) -> io::Result<Self> {
        let any = if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket = UdpSocket::bind(SocketAddr::new(any, 0))?;
        socket.set_write_timeout(Some(WRITE_TIMEOUT))?;
        socket.connect(address).map(|()| Self::Udp(socket))
    }

    /// Sends one datagram, or some bytes of a stream.
    pub fn send(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let start = Instant::now();
        loop {
            match self.try_send(bytes) {
                Err(error) if os::is_receiver_full(&error) && start.elapsed() < WRITE_TIMEOUT => {
                    std::thread::sleep(Duration::from_millis(1));
                }
                outcome => return outcome,
            }
        }
    }

    fn try_send(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Stream(stream) => stream.write(bytes),
            // Where the refusal comes back at once, as on loopback, the datagram need not be lost.
            Self::Udp(socket) => {
                socket.send(bytes).and_then(|sent| socket.take_error()?.map_or(Ok(sent), Err))
            }
            #[cfg(unix)]
            Self::UnixDatagram(socket) => socket.send(bytes),
        }
    }

    /// Sends what was too large for a datagram in the way that journald accepts.
    pub fn send_as_file(&self, _bytes: &[u8]) -> io::Result<()> {
        match self {
            #[cfg(target_os = "linux")]
            Self::UnixDatagram(socket) => os::send_as_memfd(socket, _bytes),
            _ => Err(io::ErrorKind::Unsupported.into()),
        }
    }
}

#[cfg(unix)]
impl Socket {
    pub fn local_stream(path: &Path) -> io::Result<Self> {
        let stream = os::connect_local(path, CONNECT_TIMEOUT)?;
        stream.set_nonblocking(true)?;
        Ok(Self::Stream(Stream::new(stream)))
    }

    pub fn local_datagram(path: &Path) -> io::Result<Self> {
        let socket = UnixDatagram::unbound()?;
        socket.set_write_timeout(Some(WRITE_TIMEOUT))?;
        socket.connect(path).map(|()| Self::UnixDatagram(socket))
    }

    /// A syslog daemon's socket, which may be of either kind.
    pub fn local_syslog(path: &Path) -> io::Result<Self> {
        match Self::local_datagram(path) {
            Err(error) if os::is_other_socket_kind(&error) => Self::local_stream(path),
            outcome => outcome,
        }
    }
}

#[cfg(not(unix))]
impl Socket {
    pub fn local_stream(_: &Path) -> io::Result<Self> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn local_datagram(path: &Path) -> io::Result<Self> {
        Self::local_stream(path)
    }

    pub fn local_syslog(path: &Path) -> io::Result<Self> {
        Self::local_stream(path)
    }
}

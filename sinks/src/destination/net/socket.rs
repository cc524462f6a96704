//! One connection, of any kind.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, ToSocketAddrs, UdpSocket};
#[cfg(unix)]
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::time::Duration;

use super::address::Endpoint;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// A collector that takes nothing for this long is treated as gone.
const WRITE_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Debug)]
pub(super) enum Socket {
    Tcp(TcpStream),
    Udp(UdpSocket),
    #[cfg(unix)]
    UnixStream(UnixStream),
    #[cfg(unix)]
    UnixDatagram(UnixDatagram),
}

/// Gives a socket of any type its time-out.
macro_rules! timed {
    ($socket:expr) => {
        $socket.and_then(|socket| socket.set_write_timeout(Some(WRITE_TIMEOUT)).map(|()| socket))
    };
}

/// Reads whatever a collector has sent, to learn whether it has closed its end.
macro_rules! still_open {
    ($stream:expr) => {{
        $stream.set_nonblocking(true)?;
        let read = $stream.read(&mut [0; 4096]);
        $stream.set_nonblocking(false)?;
        match read {
            Ok(0) => {
                Err(io::Error::new(io::ErrorKind::ConnectionReset, "the collector closed the connection"))
            }
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
            _ => Ok(()),
        }
    }};
}

impl Socket {
    /// Looks the name up afresh, and connects.
    pub fn connect(endpoint: &Endpoint) -> io::Result<Self> {
        match endpoint {
            Endpoint::Tcp(place) => first_that_works(place, |address| {
                let stream = timed!(TcpStream::connect_timeout(&address, CONNECT_TIMEOUT))?;
                // With nobody listening on a local port, the kernel can connect a socket to itself.
                if stream.local_addr()? == address {
                    return Err(io::ErrorKind::ConnectionRefused.into());
                }
                stream.set_nodelay(true).map(|()| Self::Tcp(stream))
            }),
            Endpoint::Udp(place) => first_that_works(place, |address| {
                let any = if address.is_ipv4() {
                    Ipv4Addr::UNSPECIFIED.into()
                } else {
                    Ipv6Addr::UNSPECIFIED.into()
                };
                let socket = timed!(UdpSocket::bind(SocketAddr::new(any, 0)))?;
                socket.connect(address).map(|()| Self::Udp(socket))
            }),
            #[cfg(unix)]
            Endpoint::UnixStream(path) => timed!(UnixStream::connect(path)).map(Self::UnixStream),
            #[cfg(unix)]
            Endpoint::UnixDatagram(path) => {
                let socket = timed!(UnixDatagram::unbound())?;
                socket.connect(path).map(|()| Self::UnixDatagram(socket))
            }
            #[cfg(not(unix))]
            _ => Err(io::ErrorKind::Unsupported.into()),
        }
    }

    /// Fails if the other end of a stream has gone. A write would succeed once more, and be lost.
    pub fn check(&mut self) -> io::Result<()> {
        match self {
            Self::Tcp(stream) => still_open!(stream),
            #[cfg(unix)]
            Self::UnixStream(stream) => still_open!(stream),
            _ => Ok(()),
        }
    }

    /// Sends one datagram, or some bytes of a stream.
    pub fn send(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Tcp(stream) => stream.write(bytes),
            // Where the refusal comes back at once, as on loopback, the datagram need not be lost.
            Self::Udp(socket) => {
                socket.send(bytes).and_then(|sent| socket.take_error()?.map_or(Ok(sent), Err))
            }
            #[cfg(unix)]
            Self::UnixStream(stream) => stream.write(bytes),
            #[cfg(unix)]
            Self::UnixDatagram(socket) => socket.send(bytes),
        }
    }

    /// Sends what was too large for a datagram in the way that journald accepts.
    pub fn send_as_file(&self, _bytes: &[u8]) -> io::Result<()> {
        match self {
            #[cfg(target_os = "linux")]
            Self::UnixDatagram(socket) => crate::os::send_as_memfd(socket, _bytes),
            _ => Err(io::ErrorKind::Unsupported.into()),
        }
    }
}

fn first_that_works(place: &str, connect: impl Fn(SocketAddr) -> io::Result<Socket>) -> io::Result<Socket> {
    let mut outcome = Err(io::Error::new(io::ErrorKind::NotFound, "the name has no address"));
    for address in place.to_socket_addrs()? {
        outcome = outcome.or_else(|_| connect(address));
    }
    outcome
}

//! A TCP connection that never blocks, with or without TLS.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::path::PathBuf;

use super::address::Security;
use super::host::Host;
use super::masking::is_pem;
use super::socket::CONNECT_TIMEOUT;
use super::stream::{Duplex, is_transient};
#[cfg(feature = "tls")]
use super::tls::Session;
use crate::os;

/// The PEM files of a TLS connection.
#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct TlsFiles {
    /// The authorities, in place of the system's.
    pub ca: Option<PathBuf>,
    /// The client's certificate.
    pub cert: Option<PathBuf>,
    /// Its key, unless that is in the same file.
    pub key: Option<PathBuf>,
}

impl std::fmt::Debug for TlsFiles {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let paths = [&self.ca, &self.cert, &self.key].into_iter().flatten();
        f.debug_list().entries(paths.filter(|path| !is_pem(&path.to_string_lossy()))).finish()
    }
}

#[derive(Debug)]
pub(super) struct Tcp {
    socket: TcpStream,
    #[cfg(feature = "tls")]
    session: Option<Box<Session>>,
}

impl Tcp {
    /// Connects to one of the addresses of `host`, and returns that too.
    pub fn connect(host: &mut Host, security: Security, _files: &TlsFiles) -> io::Result<(Self, SocketAddr)> {
        let (socket, peer) = host.connect(open)?;
        #[cfg(feature = "tls")]
        let session =
            (security == Security::Tls).then(|| Session::begin(&socket, host.name(), _files).map(Box::new));
        #[cfg(not(feature = "tls"))]
        let Security::Plain = security;
        let tcp = Self {
            socket,
            #[cfg(feature = "tls")]
            session: session.transpose().inspect_err(|_| _ = host.pass_over(peer))?,
        };
        Ok((tcp, peer))
    }

    /// Returns as soon as something has come, and after `time` at the latest.
    #[cfg(feature = "otlp")]
    pub fn wait_for_input(&self, time: std::time::Duration) {
        os::wait_for_input(&self.socket, time);
    }
}

fn open(address: SocketAddr) -> io::Result<TcpStream> {
    let socket = TcpStream::connect_timeout(&address, CONNECT_TIMEOUT)?;
    // With nobody listening on a local port, the kernel can connect a socket to itself.
    if socket.local_addr()? == address {
        return Err(io::ErrorKind::ConnectionRefused.into());
    }
    socket.set_nodelay(true)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

impl Read for Tcp {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        #[cfg(feature = "tls")]
        if let Some(session) = &mut self.session {
            return session.read(&self.socket, buffer);
        }
        self.socket.read(buffer)
    }
}

impl Write for Tcp {
    /// After `WouldBlock` the next call must have the same bytes.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        #[cfg(feature = "tls")]
        if let Some(session) = &mut self.session {
            return session.write(&self.socket, bytes);
        }
        self.socket.write(bytes)
    }

    /// Fails if the connection was reset, which after the end of its input only a write shows on Windows.
    fn flush(&mut self) -> io::Result<()> {
        match self.socket.write(&[]) {
            Err(error) if !is_transient(&error) => Err(error),
            _ => Ok(()),
        }
    }
}

impl Duplex for Tcp {
    fn stop_writing(&mut self) -> io::Result<()> {
        #[cfg(feature = "tls")]
        if let Some(session) = &mut self.session {
            session.end(&self.socket);
        }
        self.socket.shutdown(Shutdown::Write)
    }

    fn pending_error(&self) -> io::Result<Option<io::Error>> {
        self.socket.take_error()
    }

    fn under_way(&self) -> Option<usize> {
        os::unacknowledged(&self.socket)
    }
}

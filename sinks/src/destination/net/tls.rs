//! TLS over a socket that never blocks. The collector's certificate and name are always verified.

use std::fmt::{self, Display};
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{CertificateError, ClientConfig, ClientConnection, RootCertStore};

use super::masking::is_pem;
use super::socket::WRITE_TIMEOUT;
use super::stream::is_transient;
use super::tcp::TlsFiles;
use crate::os;
use crate::runtime::{environment, progress, shutdown};

const POLL: Duration = Duration::from_millis(10);
/// The most that one TLS record holds. The collector gets a record whole or not at all.
const RECORD_BYTES: usize = 16 << 10;

pub(super) struct Session {
    connection: ClientConnection,
    /// How many of the caller's bytes are in the record that the socket has not taken whole.
    unsent: usize,
}

impl Session {
    /// Reads the files afresh, and shakes hands with the collector that is called `name`.
    pub fn begin(mut socket: &TcpStream, name: &str, files: &TlsFiles) -> io::Result<Self> {
        let name = ServerName::try_from(name.to_owned()).map_err(refusal)?;
        let mut connection = ClientConnection::new(configure(files)?.into(), name).map_err(refusal)?;
        let start = Instant::now();
        while connection.is_handshaking() || connection.wants_write() {
            match connection.complete_io(&mut socket) {
                Err(error) if !is_transient(&error) => return Err(explained(error)),
                _ if start.elapsed() >= WRITE_TIMEOUT => {
                    return Err(io::Error::new(
                        io::ErrorKind::TimedOut,
                        "the TLS handshake was not answered",
                    ));
                }
                Err(_) => os::wait_for_input(socket, POLL),
                Ok(_) => {}
            }
            if shutdown::closing_since().is_some() {
                progress::step();
            }
        }
        Ok(Self { connection, unsent: 0 })
    }

    pub fn read(&mut self, mut socket: &TcpStream, buffer: &mut [u8]) -> io::Result<usize> {
        // A collector may send records with nothing in them without end.
        for _ in 0..64 {
            match self.connection.reader().read(buffer) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                // Many collectors close without saying so first.
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(0),
                outcome => return outcome,
            }
            self.connection.read_tls(&mut socket)?;
            self.connection.process_new_packets().map_err(|error| explained(refusal(error)))?;
        }
        Err(io::ErrorKind::WouldBlock.into())
    }

    /// Counts bytes as written only when the socket has taken their record.
    pub fn write(&mut self, socket: &TcpStream, bytes: &[u8]) -> io::Result<usize> {
        if self.unsent == 0 {
            self.unsent = self.connection.writer().write(&bytes[..bytes.len().min(RECORD_BYTES)])?;
        }
        self.flush(socket)?;
        Ok(std::mem::take(&mut self.unsent))
    }

    fn flush(&mut self, mut socket: &TcpStream) -> io::Result<()> {
        while self.connection.wants_write() {
            if self.connection.write_tls(&mut socket)? == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
        }
        Ok(())
    }

    /// Says that no more will come, if the socket has room for that.
    pub fn end(&mut self, socket: &TcpStream) {
        self.connection.send_close_notify();
        let _ = os::without_sigpipe(|| self.flush(socket));
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session").finish_non_exhaustive()
    }
}

fn configure(files: &TlsFiles) -> io::Result<ClientConfig> {
    let provider =
        CryptoProvider::get_default().cloned().unwrap_or_else(|| Arc::new(aws_lc_rs::default_provider()));
    let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let builder = builder.map_err(refusal)?.with_root_certificates(roots(files.ca.as_deref())?);
    let Some(cert) = &files.cert else {
        if files.key.is_some() {
            return Err(refusal("a client key is given, but no certificate"));
        }
        return Ok(builder.with_no_client_auth());
    };
    // A key beside the certificate comes first, since a key file may be meant for another output's certificate.
    let key = private_key(cert).or_else(|missing| files.key.as_deref().map_or(Err(missing), private_key))?;
    builder.with_client_auth_cert(certificates(cert)?, key).map_err(|error| match error {
        rustls::Error::InvalidCertificate(_) => {
            unusable(cert, "it is not a well-formed X.509 certificate of version 3")
        }
        error => unusable(cert, error),
    })
}

fn private_key(path: &Path) -> io::Result<PrivateKeyDer<'static>> {
    // The parser's own errors quote the file.
    PrivateKeyDer::from_pem_slice(&read(path)?)
        .map_err(|_| unusable(path, "it holds no private key in PEM form that is free of a pass phrase"))
}

fn roots(ca: Option<&Path>) -> io::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    let found = ca.map_or_else(|| Ok(system_roots()), certificates)?;
    roots.add_parsable_certificates(found);
    match ca {
        _ if !roots.is_empty() => Ok(roots),
        Some(ca) => Err(unusable(ca, "none of its certificates can be read")),
        None => Err(refusal("this system has no root certificates; name a CA file")),
    }
}

fn system_roots() -> Vec<CertificateDer<'static>> {
    // These replace the system's, which is not for the caller of a set-uid program to do.
    let is_steered = ["SSL_CERT_FILE", "SSL_CERT_DIR"].iter().any(|name| std::env::var_os(name).is_some());
    if is_steered && !environment::is_trusted() {
        return Vec::new();
    }
    rustls_native_certs::load_native_certs().certs
}

fn certificates(path: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read(path)?).collect();
    found
        .ok()
        .filter(|found| !found.is_empty())
        .ok_or_else(|| unusable(path, "it holds no certificate in PEM form"))
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let read = |metadata: std::fs::Metadata| match metadata.is_file() {
        true => std::fs::read(path),
        false => Err(refusal("it is not a regular file")),
    };
    let metadata = crate::runtime::environment::check_path(path).and_then(|()| path.metadata());
    metadata.and_then(read).map_err(|cause| io::Error::new(cause.kind(), unusable(path, cause)))
}

fn unusable(path: &Path, cause: impl Display) -> io::Error {
    let path = path.display().to_string();
    let path = if is_pem(&path) { "PEM text in the place of a path" } else { &path };
    refusal(format!("cannot use {path}: {cause}"))
}

fn refusal(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}

/// Puts the usual failures in an operator's words, and in the same ones at each try.
fn explained(error: io::Error) -> io::Error {
    use CertificateError::*;
    use io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
    let fault = match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(fault)) => match fault {
            UnknownIssuer | BadSignature => "comes from an unknown issuer, not from a trusted CA".into(),
            Expired | ExpiredContext { .. } => "has expired".into(),
            NotValidYet | NotValidYetContext { .. } => "is not valid yet".into(),
            Other(cause) if format!("{cause:?}").contains("CaUsedAsEndEntity") => {
                "is a CA's; make one with CA:FALSE".into()
            }
            other => format!("is refused: {other}"),
        },
        Some(rustls::Error::InvalidMessage(_)) => return refusal("the collector does not speak TLS"),
        None if matches!(error.kind(), ConnectionReset | ConnectionAborted | BrokenPipe | UnexpectedEof) => {
            let text =
                "it hung up in the TLS handshake, as when it wants another client certificate or no TLS";
            return io::Error::new(error.kind(), text);
        }
        _ => return io::Error::new(error.kind(), format!("TLS failed: {error}")),
    };
    refusal(format!("the collector's certificate {fault}"))
}

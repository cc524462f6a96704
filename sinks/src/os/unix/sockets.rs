//! What the standard library's sockets lack.

use std::net::TcpStream;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;
use std::{io, mem};

use super::checked;

/// Connects to a local stream socket, waiting at most `timeout` for a listener whose backlog is full.
pub fn connect_local(path: &Path, timeout: Duration) -> io::Result<UnixStream> {
    #[cfg(not(target_vendor = "apple"))]
    let kind = libc::SOCK_STREAM | libc::SOCK_CLOEXEC;
    #[cfg(target_vendor = "apple")]
    let kind = libc::SOCK_STREAM;
    // SAFETY: nothing else owns the new descriptor, and all zeroes are a valid `sockaddr_un`.
    let (stream, mut address) = unsafe {
        let descriptor = checked(libc::socket(libc::AF_UNIX, kind, 0))?;
        libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC);
        // There the signal goes to any thread, so blocking it in the one that writes is not enough.
        #[cfg(target_vendor = "apple")]
        libc::setsockopt(
            descriptor,
            libc::SOL_SOCKET,
            libc::SO_NOSIGPIPE,
            std::ptr::from_ref(&1i32).cast(),
            4,
        );
        (UnixStream::from_raw_fd(descriptor), mem::zeroed::<libc::sockaddr_un>())
    };
    let name = path.as_os_str().as_bytes();
    if name.len() >= address.sun_path.len() || name.contains(&0) {
        return Err(io::Error::new(io::ErrorKind::InvalidInput, "no socket can have this path"));
    }
    address.sun_family = libc::AF_UNIX as _;
    for (place, byte) in address.sun_path.iter_mut().zip(name) {
        *place = *byte as _;
    }
    // On Linux this bounds `connect` too. The BSDs refuse at once.
    stream.set_write_timeout(Some(timeout))?;
    let length = size_of_val(&address) as libc::socklen_t;
    // SAFETY: the call reads `length` bytes of `address`.
    checked(unsafe { libc::connect(stream.as_raw_fd(), (&raw const address).cast(), length) })?;
    Ok(stream)
}

/// Whether a connect failed because the socket at the path is of the other kind, stream or datagram.
pub fn is_other_socket_kind(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::EPROTOTYPE)
}

/// Returns as soon as a read of `stream` would not block, and after `time` at the latest.
#[cfg(any(feature = "otlp", feature = "tls"))]
pub fn wait_for_input(stream: &TcpStream, time: Duration) {
    let mut request = libc::pollfd { fd: stream.as_raw_fd(), events: libc::POLLIN, revents: 0 };
    // SAFETY: the call is given one valid `pollfd`.
    unsafe { libc::poll(&mut request, 1, time.as_millis().try_into().unwrap_or(libc::c_int::MAX)) };
}

/// How many of the bytes written the other end has not acknowledged, where the system tells.
pub fn unacknowledged(stream: &TcpStream) -> Option<usize> {
    if cfg!(not(target_os = "linux")) {
        return None;
    }
    let mut bytes: libc::c_int = 0;
    // SAFETY: this request writes one `int`.
    checked(unsafe { libc::ioctl(stream.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) }).ok()?;
    bytes.try_into().ok()
}

/// Whether a send failed because of the datagram's size.
pub fn is_too_large(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMSGSIZE | libc::ENOBUFS)) && !is_receiver_full(error)
}

/// Whether a datagram found no room for now. Linux waits in that case, and the BSDs and macOS do not.
pub fn is_receiver_full(error: &io::Error) -> bool {
    cfg!(not(any(target_os = "linux", target_os = "android"))) && error.raw_os_error() == Some(libc::ENOBUFS)
}

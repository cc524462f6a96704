//! Writing to descriptors that may be pipes or terminals, blocking or not.

use std::ffi::c_int;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, RawFd};

use super::checked;
use crate::os::Stream;

/// The most that a pipe takes in one piece, with no other writer's bytes in between. POSIX promises only 512.
pub const PIPE_ATOMIC: usize = if cfg!(any(target_os = "linux", target_os = "android")) { 4096 } else { 512 };
/// How long one of rlog's own messages waits for stderr.
const STDERR_TIMEOUT_MILLIS: c_int = 100;

/// Writes to a standard stream without the standard library's lock, which the program may be holding.
pub fn write_stream(stream: Stream, bytes: &[u8]) -> io::Result<usize> {
    let descriptor = match stream {
        Stream::Stdout => libc::STDOUT_FILENO,
        Stream::Stderr => libc::STDERR_FILENO,
    };
    write_waiting(descriptor, bytes)
}

/// Writes to a file, waiting for room even if it was opened not to.
pub fn write_file(file: &File, bytes: &[u8]) -> io::Result<usize> {
    write_waiting(file.as_raw_fd(), bytes)
}

/// Writes one line to stderr, or gives up if stderr is broken or full.
pub fn try_write_stderr(line: &[u8]) {
    if wait_for_room(libc::STDERR_FILENO, STDERR_TIMEOUT_MILLIS) {
        let _ = super::without_sigpipe(|| write(libc::STDERR_FILENO, line));
    }
}

fn write_waiting(descriptor: RawFd, bytes: &[u8]) -> io::Result<usize> {
    loop {
        match write(descriptor, bytes) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => wait_for_room(descriptor, -1),
            outcome => return outcome,
        };
    }
}

fn write(descriptor: RawFd, bytes: &[u8]) -> io::Result<usize> {
    // SAFETY: the call reads `bytes.len()` bytes of `bytes`. A closed descriptor is only an error.
    checked(unsafe { libc::write(descriptor, bytes.as_ptr().cast(), bytes.len()) }).map(isize::unsigned_abs)
}

fn wait_for_room(descriptor: RawFd, millis: c_int) -> bool {
    let mut request = libc::pollfd { fd: descriptor, events: libc::POLLOUT, revents: 0 };
    // SAFETY: the call is given one valid `pollfd`.
    unsafe { libc::poll(&mut request, 1, millis) > 0 && request.revents == libc::POLLOUT }
}

/// A terminal needs no set-up.
pub fn enable_colour(_: Stream) -> bool {
    true
}

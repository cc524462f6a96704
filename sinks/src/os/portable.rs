//! The plain fallback: no hooks, no signals, no file locks and no file identity.

use std::fs::{File, Metadata, OpenOptions};
use std::io::{self, Write};
use std::path::Path;
use std::time::SystemTime;

use super::{FileId, Locking, Stream};

/// Nothing needs to know which files are open, because nothing forks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Descriptor;

/// Starts a thread.
pub fn spawn(name: &str, run: impl FnOnce() + Send + 'static) -> io::Result<()> {
    std::thread::Builder::new().name(name.into()).spawn(run).map(drop)
}

pub fn now() -> i64 {
    super::nanos_since_epoch(SystemTime::now())
}

/// Never moves, so records are stamped by a counter.
pub fn monotonic() -> u64 {
    0
}

pub fn finish_reading_clock() {}

pub fn hostname() -> Option<String> {
    std::env::var("COMPUTERNAME").ok()
}

pub fn install_hooks(_: extern "C" fn(), _: extern "C" fn(), _: extern "C" fn(), _: extern "C" fn()) {}

pub fn catch_fatal_signals(_: fn(bool)) {}

pub fn descriptor(_: &File) -> Descriptor {
    Descriptor
}

pub fn unshare(_: Descriptor) -> bool {
    true
}

pub fn is_deleted(_: &Metadata) -> bool {
    false
}

pub fn duplicate(_: i32) -> io::Result<File> {
    Err(io::ErrorKind::Unsupported.into())
}

pub fn is_privileged() -> bool {
    false
}

/// Runs `work`.
pub fn keeping_errno<T>(work: impl FnOnce() -> T) -> T {
    work()
}

pub fn without_sigpipe<T>(work: impl FnOnce() -> T) -> T {
    work()
}

#[cfg(any(feature = "otlp", feature = "tls"))]
pub fn wait_for_input(_: &std::net::TcpStream, _: std::time::Duration) {
    std::thread::sleep(std::time::Duration::from_millis(1));
}

pub fn unacknowledged(_: &std::net::TcpStream) -> Option<usize> {
    None
}

pub fn off_standard_streams(file: File) -> io::Result<File> {
    Ok(file)
}

pub fn file_id(_: &Metadata) -> FileId {
    FileId { device: 0, inode: 0 }
}

pub fn try_lock(_: &File) -> Locking {
    Locking::Locked
}

pub fn unlock(_: &File) {}

pub fn create_like(options: &mut OpenOptions, path: &Path, _: Option<&Metadata>) -> io::Result<File> {
    options.create_new(true).open(path)
}

pub fn open_special(path: &Path) -> io::Result<Option<File>> {
    OpenOptions::new().append(true).open(path).map(Some)
}

pub fn create_spool(_: &Path) -> io::Result<File> {
    Err(io::Error::new(io::ErrorKind::Unsupported, "crash-safe mode needs Unix"))
}

pub fn is_trusted(_: &Metadata, _: Option<&Metadata>) -> bool {
    false
}

pub fn check_size_limit(_: u64) -> io::Result<()> {
    Ok(())
}

pub fn write_at(mut file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    io::Seek::seek(&mut file, io::SeekFrom::Start(offset))?;
    file.write_all(bytes)
}

pub fn write_file(mut file: &File, bytes: &[u8]) -> io::Result<usize> {
    file.write(bytes)
}

pub fn write_stream(stream: Stream, bytes: &[u8]) -> io::Result<usize> {
    match stream {
        Stream::Stdout => io::stdout().write(bytes),
        Stream::Stderr => io::stderr().write(bytes),
    }
}

pub fn try_write_stderr(line: &[u8]) {
    let _ = io::stderr().write_all(line);
}

pub fn is_too_large(error: &io::Error) -> bool {
    const WSAEMSGSIZE: i32 = 10040;
    error.raw_os_error() == Some(WSAEMSGSIZE)
}

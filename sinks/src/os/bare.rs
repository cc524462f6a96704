//! Systems that are neither Unix nor Windows, such as WASI: no hooks, no file locks and no file identity.

use std::fs::{File, Metadata, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

pub use std::fs::remove_file;

pub use super::forkless::*;
use super::{FileId, Locking, Stream};

pub const MAY_LOCK_TWICE: bool = true;

pub fn hostname() -> Option<String> {
    None
}

/// The folder of the system's own settings.
pub fn settings_folder() -> Option<PathBuf> {
    Some("/etc".into())
}

pub fn install_hooks(_: extern "C" fn(), _: extern "C" fn(), _: extern "C" fn(), _: extern "C" fn()) {}

pub fn catch_fatal_signals(_: super::SignalHook) {}

/// Runs `work`.
pub fn keeping_errno<T>(work: impl FnOnce() -> T) -> T {
    work()
}

pub fn id_of(_: &File) -> io::Result<FileId> {
    Ok(FileId { device: 0, inode: 0 })
}

pub fn status(path: &Path) -> io::Result<(Metadata, FileId)> {
    Ok((path.metadata()?, FileId { device: 0, inode: 0 }))
}

pub fn is_deleted(_: &File) -> bool {
    false
}

pub fn is_device(_: &Path) -> bool {
    false
}

pub fn try_lock(_: &File) -> Locking {
    Locking::Locked
}

pub fn unlock(_: &File) {}

pub fn check_rename(_: &Path) -> io::Result<()> {
    Ok(())
}

pub fn are_threads_gone() -> bool {
    false
}

pub fn truncate(file: &File, length: u64) -> io::Result<()> {
    file.set_len(length)
}

pub fn open_special(path: &Path) -> io::Result<Option<File>> {
    OpenOptions::new().append(true).open(path).map(Some)
}

pub fn create_spool(_: &Path) -> io::Result<File> {
    Err(io::Error::new(io::ErrorKind::Unsupported, "crash-safe mode needs Unix or Windows"))
}

pub fn can_map_safely(_: &Path) -> bool {
    false
}

pub fn is_trusted(_: &Path, _: &Path) -> bool {
    false
}

pub fn write_at(_: &File, _: &[u8], _: u64) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub fn enable_colour(_: Stream) -> bool {
    true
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

#[cfg(any(feature = "otlp", feature = "tls"))]
pub fn wait_for_input(_: &std::net::TcpStream, _: std::time::Duration) {
    std::thread::sleep(std::time::Duration::from_millis(1));
}

pub fn is_too_large(_: &io::Error) -> bool {
    false
}

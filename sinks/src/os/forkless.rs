//! What is the same wherever there is no `fork`, no signal and no descriptor.

use std::fs::{File, Metadata, OpenOptions};
use std::io::{self, Write};
use std::path::Path;
use std::time::SystemTime;

/// The most that a pipe takes in one piece, with no other writer's bytes in between.
pub const PIPE_ATOMIC: usize = 4096;

/// Nothing needs to know which files are open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Descriptor;

pub fn descriptor(_: &File) -> Descriptor {
    Descriptor
}

/// A file that is mapped cannot be truncated.
#[derive(Debug)]
pub struct MappingGuard;

impl MappingGuard {
    pub fn new(_: &memmap2::MmapRaw) -> Self {
        Self
    }

    pub fn is_replaced(&self) -> bool {
        false
    }
}

pub fn end_by_signal(signal: i32) -> ! {
    std::process::exit(128 + signal)
}

pub fn unshare(_: Descriptor) -> bool {
    true
}

pub fn duplicate(_: i32) -> io::Result<File> {
    Err(io::ErrorKind::Unsupported.into())
}

pub fn off_standard_streams(file: File) -> io::Result<File> {
    Ok(file)
}

/// Starts a thread.
pub fn spawn(name: &str, run: impl FnOnce() + Send + 'static) -> io::Result<()> {
    if super::are_threads_gone() {
        return Err(io::Error::other("the process is ending"));
    }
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

pub fn is_privileged() -> bool {
    false
}

pub fn without_sigpipe<T>(work: impl FnOnce() -> T) -> T {
    work()
}

pub fn unacknowledged(_: &std::net::TcpStream) -> Option<usize> {
    None
}

pub fn is_receiver_full(_: &io::Error) -> bool {
    false
}

/// A new file has the access rules of its folder.
pub fn create_like(options: &mut OpenOptions, path: &Path, _: Option<&Metadata>) -> io::Result<File> {
    options.create_new(true).open(path)
}

pub fn check_size_limit(_: u64) -> io::Result<()> {
    Ok(())
}

pub fn write_file(mut file: &File, bytes: &[u8]) -> io::Result<usize> {
    file.write(bytes)
}

pub fn sync(file: &File, how: fn(&File) -> io::Result<()>) -> io::Result<()> {
    how(file)
}

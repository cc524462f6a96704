//! Descriptors, devices and FIFOs, which are written as they are and never locked, measured or renamed.

use std::fs::File;
use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use super::path_kind::PathKind;
use crate::os::{self, Stream};
use crate::runtime::environment;

/// How long the first record for a FIFO waits for a reader.
const READER_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(super) struct Special {
    pub kind: PathKind,
    target: Option<Target>,
    /// A reader was waited for in vain, so later records fail at once until one comes.
    deserted: bool,
}

#[derive(Debug)]
pub(super) enum Target {
    /// Written by its number, so that it follows when the program redirects it.
    Stream(Stream),
    File(File),
}

impl Target {
    pub fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Stream(stream) => os::write_stream(*stream, bytes),
            Self::File(file) => os::write_file(file, bytes),
        }
    }
}

impl Special {
    /// `None` for an ordinary file.
    pub fn at(kind: &PathKind) -> Option<Self> {
        (!matches!(kind, PathKind::File(_))).then(|| Self {
            kind: kind.clone(),
            target: None,
            deserted: false,
        })
    }

    /// Opens it if that needs no waiting. What is open stays until another is.
    pub fn reopen(&mut self, path: &Path) -> io::Result<()> {
        environment::check_path(path)?;
        let fresh = match self.kind {
            PathKind::Descriptor(1) => Some(Target::Stream(Stream::Stdout)),
            PathKind::Descriptor(2) => Some(Target::Stream(Stream::Stderr)),
            PathKind::Descriptor(_) if self.target.is_some() => None,
            PathKind::Descriptor(number) => Some(Target::File(os::duplicate(number)?)),
            _ => os::open_special(path)?.map(os::off_standard_streams).transpose()?.map(Target::File),
        };
        self.target = fresh.or(self.target.take());
        Ok(())
    }

    pub fn open(&mut self, path: &Path) -> io::Result<&Target> {
        let start = Instant::now();
        while self.target.is_none() {
            self.reopen(path)?;
            if self.target.is_some() || self.deserted || start.elapsed() >= READER_TIMEOUT {
                break;
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        self.deserted = self.target.is_none();
        self.target.as_ref().ok_or_else(|| io::Error::new(io::ErrorKind::BrokenPipe, "nobody reads it"))
    }

    pub fn close(&mut self) {
        self.target = None;
    }
}

//! Devices and FIFOs, which are written as they are and never locked, measured or renamed.

use std::fs::File;
use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::os;

/// How long the first record for a FIFO waits for a reader.
const READER_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(super) struct Special {
    file: Option<File>,
    /// A reader was waited for in vain, so later records fail at once until one comes.
    deserted: bool,
}

impl Special {
    /// Opens the file if that needs no waiting.
    pub fn try_open(&mut self, path: &Path) -> io::Result<()> {
        if self.file.is_none() {
            self.file = os::open_special(path)?.map(os::off_standard_streams).transpose()?;
        }
        Ok(())
    }

    pub fn open(&mut self, path: &Path) -> io::Result<&File> {
        let start = Instant::now();
        self.try_open(path)?;
        while self.file.is_none() && !self.deserted && start.elapsed() < READER_PATIENCE {
            std::thread::sleep(Duration::from_millis(5));
            self.try_open(path)?;
        }
        self.deserted = self.file.is_none();
        self.file.as_ref().ok_or_else(|| io::Error::new(io::ErrorKind::BrokenPipe, "nobody reads it"))
    }

    pub fn close(&mut self) {
        self.file = None;
    }
}

//! What one process has of a file sink: its buffers, its open file, and what follows a rotation.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use super::appender::{Appender, Batch, Failure};
#[cfg(feature = "gzip")]
use super::archiver::Archiver;
use super::live::Live;
use super::options::{Naming, Options};
use super::path_kind::PathKind;
use super::special::Special;
use crate::error::Error;
use crate::format::{Encoder, Lines};
use crate::runtime::{environment, fork, progress};
use crate::{os, record::Record};

#[derive(Debug)]
pub(super) struct FileState {
    pub options: Arc<Options>,
    pub appender: Appender,
    /// Present if the path is not an ordinary file's, in which case `appender` is not used.
    pub special: Option<Special>,
    #[cfg(feature = "gzip")]
    pub archiver: Arc<Archiver>,
    encoder: Encoder,
    /// Empty between batches; kept for its allocation.
    pub lines: Lines,
    /// How many records have gone to the fallback without the file being told.
    pub diverted: u64,
}

impl FileState {
    pub fn new(options: Arc<Options>, kind: &PathKind, live: Option<Live>) -> Self {
        Self {
            appender: Appender::new(options.clone(), live),
            special: Special::at(kind),
            diverted: 0,
            #[cfg(feature = "gzip")]
            archiver: Archiver::new(options.clone()),
            encoder: options.layout.encoder(),
            lines: Lines::default(),
            options,
        }
    }

    /// For a forked child: its own state, with the parent's open file, which it may lack the right to open.
    pub fn inherit(parent: &mut Option<Self>) -> Option<Self> {
        let parent = parent.as_mut()?;
        let kind = parent.special.as_ref().map(|special| special.kind.clone());
        let kind = kind.unwrap_or_else(|| PathKind::File(parent.options.path.clone()));
        Some(Self::new(parent.options.clone(), &kind, parent.bequeath()))
    }

    fn bequeath(&mut self) -> Option<Live> {
        let live = self.appender.live.take()?;
        let intact = os::id_of(&live.file).is_ok_and(|id| id == live.id);
        if !intact {
            // The child has closed the descriptor, and its number may now be another file's.
            std::mem::forget(live);
            return None;
        }
        match live.family.naming {
            Naming::Numbered => Some(live),
            // The child is to have a file of its own, if it can.
            Naming::Timestamped => live.share(&self.options).ok(),
        }
    }

    /// Opens the file, or for timestamped files checks that one could be made.
    pub fn open(&mut self) -> Result<(), Error> {
        let path = &self.options.path;
        let opened = match (&mut self.special, self.options.naming) {
            (Some(special), _) => special.reopen(path),
            (None, Naming::Numbered) => return self.appender.while_locked(|| ()),
            (None, _) if self.appender.live.is_some() => Ok(()),
            (None, _) => probe(path),
        };
        opened.map_err(|cause| self.unopenable(&cause))
    }

    pub fn encode(&mut self, records: &[Record<'_>]) -> Lines {
        self.lines.encode(&mut self.encoder, records);
        std::mem::take(&mut self.lines)
    }

    /// Writes the rest of the batch, or up to a rotation whose finished file the user's hook is to be told of.
    pub fn write(&mut self, batch: &mut Batch<'_>) -> Result<Option<PathBuf>, Failure> {
        let path = &self.options.path;
        if let Some(special) = &mut self.special {
            let error =
                |attempt, cause| Error::io(format_args!("cannot {attempt} {}", path.display()), &cause);
            return fork::allow(|| {
                let target = special.open(path).map_err(|cause| Failure::Open(error("open", cause)))?;
                let write = || batch.lines.write_untorn(batch.records, |bytes| target.write(bytes));
                let outcome = os::without_sigpipe(write);
                batch.written = batch.records.len() - outcome.as_ref().err().map_or(0, |loss| loss.records);
                outcome.map(|()| None).map_err(|loss| Failure::Write(error("write to", loss.cause)))
            });
        }
        while let Some(finished) = self.appender.append(batch)? {
            #[cfg(feature = "gzip")]
            if self.options.compress {
                self.archiver.wake();
                continue;
            }
            if self.options.on_finished.is_some() {
                return Ok(Some(finished));
            }
        }
        Ok(None)
    }

    pub fn sync(&self) -> Result<(), Error> {
        let live = self.appender.live.as_ref().filter(|_| self.options.sync);
        let synced =
            live.map_or(Ok(()), |live| progress::syncing(|| os::sync(&live.file, fs::File::sync_data)));
        synced.map_err(|cause| Error::io(format_args!("cannot sync {}", self.options.path.display()), &cause))
    }

    /// Opens the path anew. What is open stays if that fails.
    pub fn reopen(&mut self) -> Result<(), Error> {
        if self.options.naming == Naming::Timestamped
            && self.special.is_none()
            && !self.options.root.has_changed()
        {
            // The next record names the next file.
            probe(&self.options.path).map_err(|cause| self.unopenable(&cause))?;
            self.appender.live = None;
        }
        self.appender.reopen()?;
        self.open()
    }

    fn unopenable(&self, cause: &io::Error) -> Error {
        Error::io(format_args!("cannot open {}", self.options.path.display()), cause)
    }

    pub fn close(&mut self) {
        self.appender.live = None;
        if let Some(special) = &mut self.special {
            special.close();
        }
    }
}

fn probe(path: &Path) -> io::Result<()> {
    environment::check_path(path)?;
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    let probe = path.with_file_name(format!(".rlog-probe-{}-{}", std::process::id(), os::thread_id()));
    fs::File::create_new(&probe).and_then(|_| fs::remove_file(&probe))
}

//! One process's side of a file sink: its buffers, its open file, and what follows a rotation.

use std::path::Path;
use std::sync::Arc;
use std::{fs, io};

use super::appender::{Appender, Failure};
#[cfg(feature = "gzip")]
use super::archiver::Archiver;
use super::live::Live;
use super::options::{Naming, Options};
use super::special::Special;
use crate::error::{Error, Loss};
use crate::format::{Encoder, Lines};
use crate::runtime::{NoFork, trouble};
use crate::{os, queue::spool::Journal, record::Record};

#[derive(Debug)]
pub(super) struct State {
    pub options: Arc<Options>,
    pub appender: Appender,
    /// Present if the path is a device or a FIFO, in which case `appender` is not used.
    pub special: Option<Special>,
    #[cfg(feature = "gzip")]
    pub archiver: Arc<Archiver>,
    encoder: Encoder,
    lines: Lines,
}

impl State {
    pub fn new(options: Arc<Options>, is_special: bool, live: Option<Live>) -> Self {
        Self {
            appender: Appender::new(options.clone(), live),
            special: is_special.then(Special::default),
            #[cfg(feature = "gzip")]
            archiver: Archiver::new(options.clone()),
            encoder: options.layout.encoder(),
            lines: Lines::default(),
            options,
        }
    }

    /// For a forked child: takes the parent's open file, which the child may lack the right to open.
    pub fn bequeath(&mut self) -> Option<Live> {
        let live = self.appender.live.take()?;
        let intact = live.file.metadata().is_ok_and(|metadata| os::file_id(&metadata) == live.id);
        if !intact {
            // The child has closed the descriptor, and its number may now be another file's.
            std::mem::forget(live);
            return None;
        }
        (live.family.naming == Naming::Numbered).then_some(live)
    }

    /// Opens the file, or for timestamped files checks that one could be made.
    pub fn open(&mut self) -> Result<(), Error> {
        let path = &self.options.path;
        let opened = match (&mut self.special, self.options.naming) {
            (Some(special), _) => special.try_open(path),
            (None, Naming::Numbered) => return self.appender.while_locked(|| ()),
            (None, _) => probe(path),
        };
        opened.map_err(|cause| Error::io(format_args!("cannot open {}", path.display()), &cause))
    }

    pub fn append(&mut self, records: &[Record<'_>], mut journal: Option<&mut Journal>) -> Result<(), Loss> {
        self.lines.encode(&mut self.encoder, records);
        let outcome = self.write(records, journal.as_deref_mut());
        self.lines.release();
        let Err(Failure { written, unopened, error }) = outcome else { return Ok(()) };
        let Some(fallback) = self.options.fallback.as_ref().filter(|_| unopened) else {
            return Err(Loss::new(records.len() - written, error));
        };
        trouble::report(error);
        fallback.log_batch(&records[written..])?;
        journal.into_iter().for_each(|journal| journal.settle(records.len()));
        Ok(())
    }

    fn write(&mut self, records: &[Record<'_>], journal: Option<&mut Journal>) -> Result<(), Failure> {
        let options = &self.options;
        let Some(special) = &mut self.special else {
            return self.appender.append(records, &self.lines, journal, |finished| {
                #[cfg(feature = "gzip")]
                if options.compress {
                    return self.archiver.wake();
                }
                options.announce_finished(&finished);
            });
        };
        let failure = |written, unopened, cause: io::Error| {
            let attempt = if unopened { "open" } else { "write to" };
            Failure {
                written,
                unopened,
                error: Error::io(format_args!("cannot {attempt} {}", options.path.display()), &cause),
            }
        };
        NoFork::suspend(|| {
            let file = special.open(&options.path).map_err(|cause| failure(0, true, cause))?;
            let outcome = self.lines.write_untorn(|bytes| os::write_file(file, bytes));
            outcome.map_err(|loss| failure(records.len() - loss.records, false, loss.cause))
        })
    }

    pub fn sync(&self) -> Result<(), Error> {
        let live = self.appender.live.as_ref().filter(|_| self.options.sync);
        let synced = live.map_or(Ok(()), |live| live.file.sync_data());
        synced.map_err(|cause| Error::io(format_args!("cannot sync {}", self.options.path.display()), &cause))
    }

    pub fn close(&mut self) {
        self.appender.live = None;
        self.special.iter_mut().for_each(Special::close);
    }
}

fn probe(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    let probe = path.with_file_name(format!(".rlog-probe-{}-{}", std::process::id(), os::thread_id()));
    fs::File::create_new(&probe).and_then(|_| fs::remove_file(&probe))
}

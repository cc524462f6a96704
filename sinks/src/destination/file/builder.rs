//! Builds a file sink, refusing settings that could only lose records.

use std::{path::Path, sync::Arc, time::Duration};

use super::FileSink;
use super::options::{Naming, Options};
use super::period::Period;
use crate::error::{Error, invalid};
use crate::format::{Format, Layout};
use crate::guard::UserCode;
use crate::runtime::{environment, errors};
use crate::{os::Root, sink::LogSink, wrapper::GuardedSink};

/// The settings of a [`FileSink`].
#[derive(Clone, Debug)]
#[must_use]
pub struct FileSinkBuilder(Options);

impl FileSink {
    /// Opens `path` with the format `full` and three generations of 100,000,000 bytes.
    ///
    /// # Errors
    /// If the file cannot be opened.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::builder(path).open()
    }

    /// Starts a sink with other settings. A relative path is fixed now.
    pub fn builder(path: impl AsRef<Path>) -> FileSinkBuilder {
        FileSinkBuilder(Options {
            path: environment::absolute(path.as_ref()),
            root: Root::current(),
            layout: Format::Full.into(),
            naming: Naming::Numbered,
            max_bytes: 100_000_000,
            generations: None,
            period: None,
            max_age: None,
            max_total_bytes: u64::MAX,
            #[cfg(feature = "gzip")]
            compress: false,
            sync: false,
            on_finished: None,
            header: None,
            fallback: None,
        })
    }
}

impl FileSinkBuilder {
    /// The format of the lines.
    pub fn format(self, layout: impl Into<Layout>) -> Self {
        Self(Options { layout: layout.into(), ..self.0 })
    }

    /// A file rotates before the record that would take it past this size. `u64::MAX` means never.
    pub fn max_bytes(self, max_bytes: u64) -> Self {
        Self(Options { max_bytes, ..self.0 })
    }

    /// How many files are kept, the live one included. `u32::MAX` means all.
    ///
    /// Without this call, [`max_age`](Self::max_age) or [`max_total_bytes`](Self::max_total_bytes) decides. With
    /// none of the three, 3 files are kept; if more are there, each rotation removes only the oldest.
    pub fn generations(self, generations: u32) -> Self {
        Self(Options { generations: Some(generations), ..self.0 })
    }

    /// Rotates by local time as well as by size.
    pub fn rotate(self, period: Period) -> Self {
        Self(Options { period: Some(period), ..self.0 })
    }

    /// Removes old files whose last record is older than this.
    pub fn max_age(self, max_age: Duration) -> Self {
        Self(Options { max_age: Some(max_age), ..self.0 })
    }

    /// Removes the oldest files while all of them together, the live one included, take more than this.
    pub fn max_total_bytes(self, max_total_bytes: u64) -> Self {
        Self(Options { max_total_bytes, ..self.0 })
    }

    /// Turns old files into `app.1.log.gz`, on a thread of its own that `close` waits for.
    #[cfg(feature = "gzip")]
    pub fn compress(self, compress: bool) -> Self {
        Self(Options { compress, ..self.0 })
    }

    /// How the files are named.
    pub fn naming(self, naming: Naming) -> Self {
        Self(Options { naming, ..self.0 })
    }

    /// Whether `flush`, `close` and rotation wait until the file is on the disk.
    pub fn sync(self, sync: bool) -> Self {
        Self(Options { sync, ..self.0 })
    }

    /// Calls `hook` with each finished file, after compression if that is on. It holds up the
    /// thread that calls it, and a later rotation may rename the file, so open or link it at once.
    pub fn on_finished(self, hook: impl Fn(&Path) + Send + Sync + 'static) -> Self {
        Self(Options { on_finished: Some(Arc::new(UserCode::new(Box::new(hook)))), ..self.0 })
    }

    /// Opens each new file with an AUDIT record whose message `header` gives.
    pub fn header(self, header: impl Fn() -> String + Send + Sync + 'static) -> Self {
        Self(Options { header: Some(Arc::new(UserCode::new(Box::new(header)))), ..self.0 })
    }

    /// While no file is open or can be, says so, sends the records to `sink` and keeps trying. The
    /// file is then told how many it has missed, in the field `diverted`.
    pub fn fallback(self, sink: impl LogSink + 'static) -> Self {
        Self(Options { fallback: Some(Arc::new(GuardedSink::new(sink))), ..self.0 })
    }

    /// Opens the file for appending, making missing folders. What a killed crash-safe logger left
    /// for this path is written first, and old files past the limits are removed.
    ///
    /// # Errors
    /// If a size or the number of generations is zero, or the file cannot be opened and there is
    /// no [`fallback`](Self::fallback).
    pub fn open(self) -> Result<FileSink, Error> {
        self.open_after(None)
    }

    /// [`open`](Self::open) in the place of `earlier`, whose file is kept until this one's is open.
    #[doc(hidden)]
    pub fn open_after(mut self, earlier: Option<&FileSink>) -> Result<FileSink, Error> {
        if let Some(earlier) = earlier.filter(|earlier| earlier.options.path == self.0.path) {
            self.0.root = earlier.options.root;
        }
        let sink = self.unopened()?;
        let borrow = || sink.borrow_from(earlier?);
        if sink.options.root.has_changed() {
            borrow();
        }
        match sink.start().or_else(|error| borrow().map_or(Err(error), |()| sink.start())) {
            Err(error) if sink.options.fallback.is_some() => errors::report(error),
            Err(error) => return Err(error),
            Ok(_recovered) => {}
        }
        Ok(sink)
    }

    /// Only writes what killed crash-safe loggers left for this path, and returns how many records
    /// that was. Give it the settings that they had.
    ///
    /// # Errors
    /// As for [`open`](Self::open).
    pub fn recover(self) -> Result<u64, Error> {
        let sink = self.unopened()?;
        let recovered = sink.start()?;
        sink.close()?;
        Ok(recovered)
    }

    fn unopened(self) -> Result<FileSink, Error> {
        let Options { path, max_bytes, max_total_bytes, .. } = &self.0;
        let counts = [
            ("max_bytes", *max_bytes),
            ("generations", self.0.count().into()),
            ("max_total_bytes", *max_total_bytes),
        ];
        match counts.iter().find(|(_, count)| *count == 0) {
            Some((name, _)) => {
                Err(invalid(format_args!("{name} for {} must be at least 1, not 0", path.display())))
            }
            None => Ok(FileSink::new(self.0)),
        }
    }
}

//! Appends batches to an ordinary file, rotating it on the way.

use std::fs::{File, Metadata};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::family::Family;
use super::generations;
use super::live::{Held, LOCK_TIMEOUT, Live};
use super::options::{Naming, Options};
use super::path_kind::resolve;
use super::period::FilePeriod;
use crate::error::Error;
use crate::format::{Lines, write_fully};
use crate::os::{self, Locking};
use crate::runtime::{batch, errors, progress};
use crate::{level::Level, record::Record, spool::Journal};

/// How long after a failed rotation the next is tried.
const ROTATION_RETRY: Duration = Duration::from_millis(500);
/// How often a file that does not rotate has its old files checked for age.
const PRUNE_INTERVAL: Duration = Duration::from_secs(60);

/// Why a batch was not written to its end.
pub(super) enum Failure {
    Open(Error),
    Write(Error),
}

#[derive(Debug)]
pub(super) struct Appender {
    options: Arc<Options>,
    pub live: Option<Live>,
    /// The last live file seen, whose mode the next one gets.
    model: Option<Metadata>,
    /// Zero once the lock was waited for in vain, until it is had again.
    lock_timeout: Duration,
    rotation_failed: Option<Instant>,
    /// When old files were last pruned and how much they took; `None` if it is due.
    pruned: Option<(Instant, u64)>,
}

impl Appender {
    pub fn new(options: Arc<Options>, live: Option<Live>) -> Self {
        Self { options, live, model: None, lock_timeout: LOCK_TIMEOUT, rotation_failed: None, pruned: None }
    }

    fn error(&self, attempt: &str, cause: &io::Error) -> Error {
        Error::io(format_args!("cannot {attempt} {}", self.options.path.display()), cause)
    }

    /// Runs `work` on the live file with its lock held.
    fn holding<T>(
        &mut self,
        nanos: i64,
        work: impl FnOnce(&mut Self, &mut Live, &Held) -> T,
    ) -> Result<T, Error> {
        let (mut live, held) = self.hold(nanos).map_err(|cause| self.error("open", &cause))?;
        self.lock_timeout = if held.locking == Locking::Busy { Duration::ZERO } else { LOCK_TIMEOUT };
        let result = work(self, &mut live, &held);
        live.release();
        (self.live, self.model) = (Some(live), Some(held.metadata));
        Ok(result)
    }

    /// Opens the file as often as it has moved. The open one is given up only for another.
    fn hold(&mut self, nanos: i64) -> io::Result<(Live, Held)> {
        let (options, model) = (&*self.options, self.model.as_ref());
        let mut live = self.live.take().map_or_else(|| Live::open(options, model, nanos), Ok)?;
        for _ in 0..1000 {
            if !live.file.is_shared()
                && let Some(held) = live.hold(self.lock_timeout)?
            {
                live.is_stranded = false;
                return Ok((live, held));
            }
            let cause = match live.successor(options, model, nanos) {
                Ok(successor) => {
                    live = successor;
                    continue;
                }
                Err(cause) => cause,
            };
            if os::is_deleted(&live.file) {
                // On Windows it may be this very handle that keeps the name from being used again.
                if cfg!(windows) {
                    drop(live);
                    live = Live::open(options, model, nanos)?;
                    continue;
                }
                return Err(cause);
            }
            let metadata = live.file.metadata()?;
            if !std::mem::replace(&mut live.is_stranded, true) {
                let text = format!("{}; the open file is kept, and not rotated", self.error("open", &cause));
                errors::report_always(Error::new(cause.kind(), text));
            }
            return Ok((live, Held { metadata, locking: Locking::Busy }));
        }
        Err(io::Error::other("it keeps being replaced"))
    }

    pub fn is_stranded(&self) -> bool {
        self.live.as_ref().is_some_and(|live| live.is_stranded)
    }

    /// Opens the path anew. If that fails, the open file stays.
    pub fn reopen(&mut self) -> Result<(), Error> {
        let Some(live) = &self.live else { return Ok(()) };
        let fresh = live.successor(&self.options, self.model.as_ref(), os::now());
        self.live = Some(fresh.map_err(|cause| self.error("open", &cause))?);
        Ok(())
    }

    /// Runs `work` while nobody appends to the family's live file or renames its members.
    pub fn while_locked<T>(&mut self, work: impl FnOnce() -> T) -> Result<T, Error> {
        match self.options.naming {
            Naming::Numbered => self.holding(0, |_, _, _| work()),
            // Each such file has one writer, and none is ever renamed.
            Naming::Timestamped => Ok(work()),
        }
    }

    /// Removes the old files that are past the limits.
    pub fn prune_now(&mut self) -> Result<(), Error> {
        if self.options.naming == Naming::Numbered {
            return self.holding(0, |this, live, held| this.prune(live, held, held.metadata.len()));
        }
        if let Some(live) = resolve(&self.options.path) {
            let family = Family { live, naming: Naming::Timestamped };
            let live = self.live.as_ref().map_or(&family.live, |live| &live.path);
            // Until this run has a file, the last run's newest one takes its place in the count.
            let generations =
                self.options.generations.map(|count| count.saturating_add(self.live.is_none().into()));
            generations::prune(&family, &Options { generations, ..(*self.options).clone() }, live, 0);
        }
        Ok(())
    }

    /// Removes old files if that is due, for a live file of `size` bytes.
    fn prune(&mut self, live: &Live, held: &Held, size: u64) {
        let options = &self.options;
        let fresh = self.pruned.is_some_and(|(at, old_size)| {
            (old_size == 0 || old_size + size <= options.max_total_bytes)
                && (options.max_age.is_none() || at.elapsed() < PRUNE_INTERVAL)
        });
        if !fresh && let Some(_claim) = live.claim(held) {
            self.pruned = Some((Instant::now(), generations::prune(&live.family, options, &live.path, size)));
        }
    }

    /// Writes the rest of the batch, or up to a rotation that leaves a finished file.
    pub fn append(&mut self, batch: &mut Batch<'_>) -> Result<Option<PathBuf>, Failure> {
        while let Some(record) = batch.records.get(batch.written) {
            let step = self.holding(record.head.nanos, |this, live, held| this.step(live, held, batch));
            let finished = step
                .map_err(Failure::Open)?
                .map_err(|cause| Failure::Write(self.error("write to", &cause)))?;
            batch::taken(batch.records, batch.written);
            if finished.is_some() {
                return Ok(finished);
            }
        }
        Ok(None)
    }

    /// Writes as many lines as belong in the live file or, if none does, rotates it.
    fn step(&mut self, live: &mut Live, held: &Held, batch: &mut Batch<'_>) -> io::Result<Option<PathBuf>> {
        let mut size = held.metadata.len();
        let is_new = size == 0;
        if is_new {
            live.period = None;
            if self.options.naming == Naming::Timestamped {
                generations::make_room(&live.family, &self.options, &live.path);
            }
            size += write_bytes(&live.file, size, &self.header(batch.records[batch.written].head.nanos))?;
        }
        let mid_line = !is_new && live.ends_mid_line(size);
        let mut end = self.fitting(live, held, size + u64::from(mid_line), batch);
        if is_new {
            end = end.max(batch.written + 1);
        } else if end == batch.written {
            if self.rotation_failed.is_none_or(|at| at.elapsed() >= ROTATION_RETRY)
                && let Some(_claim) = live.claim(held)
            {
                match self.rotate(live, held, batch.records[end].head.nanos) {
                    Ok(finished) => return Ok(finished),
                    Err(cause) => errors::report(self.error("rotate", &cause)),
                }
                self.rotation_failed = Some(Instant::now());
            }
            end = batch.records.len();
        }
        if mid_line {
            size += write_bytes(&live.file, size, b"\n")?;
        }
        size += batch.write(live, held.locking, size, end)?;
        live.left_at = Some(size);
        if let Some(period) = &live.period {
            period.mark(&live.file, &batch.records[end - 1]);
        }
        self.prune(live, held, size);
        Ok(None)
    }

    /// The end of the run of lines that belongs in the live file, by size and by time.
    fn fitting(&self, live: &mut Live, held: &Held, size: u64, batch: &Batch<'_>) -> usize {
        let by_size = batch.lines.fitting(batch.written, self.options.limit().saturating_sub(size));
        let Some(period) = self.options.period else { return by_size };
        let rest = &batch.records[batch.written..];
        let period = live.period.get_or_insert_with(|| FilePeriod::of(period, &held.metadata, &rest[0]));
        batch.written
            + rest[..by_size - batch.written].iter().take_while(|record| period.admits(record)).count()
    }

    fn header(&self, nanos: i64) -> Vec<u8> {
        let mut line = Vec::new();
        if let Some(Ok(text)) = self.options.header.as_ref().map(|header| header.call(|header| header())) {
            let mut record = Record::notice(Level::Audit, &text).with_location(file!(), line!());
            record.head.nanos = nanos;
            self.options.layout.encoder().encode(&record, &mut line);
        }
        line
    }

    /// Puts a new file in the place of `live`, and returns where the old one is if it was kept.
    fn rotate(&mut self, live: &mut Live, held: &Held, nanos: i64) -> io::Result<Option<PathBuf>> {
        let options = &self.options;
        if options.sync {
            progress::syncing(|| os::sync(&live.file, File::sync_data))?;
        }
        let finished = match options.naming {
            Naming::Numbered => generations::rotate(&live.family, options).map(|()| live.family.member(1))?,
            Naming::Timestamped => live.path.clone(),
        };
        // The old lock is held until the new file exists, so that others find it at once.
        match Live::open(options, Some(&held.metadata), nanos) {
            Ok(fresh) => std::mem::replace(live, fresh).file.unlock(),
            Err(cause) if options.naming == Naming::Timestamped => return Err(cause),
            // The path now leads nowhere, so the next step tries again, and goes on with this file.
            Err(_) => return Ok(None),
        }
        if options.sync {
            let _ =
                File::open(live.family.folder()).and_then(|folder| progress::syncing(|| folder.sync_all()));
        }
        (self.rotation_failed, self.pruned) = (None, None);
        Ok((options.count() > 1).then_some(finished))
    }
}

/// A batch, and how far it has been written.
pub(super) struct Batch<'a> {
    pub records: &'a [Record<'a>],
    pub lines: &'a Lines,
    pub written: usize,
    pub journal: Option<&'a mut Journal>,
}

impl Batch<'_> {
    /// Writes the lines up to `end` to a file of `size` bytes, and returns their length.
    fn write(&mut self, live: &Live, locking: Locking, size: u64, end: usize) -> io::Result<u64> {
        let bytes = self.lines.bytes(self.written..end);
        if let Some(journal) = &mut self.journal {
            journal.intend(end, live.id, size, bytes);
        }
        let outcome = write_within_limit(&live.file, size, bytes);
        let first = std::mem::replace(&mut self.written, end);
        if let Err((reached, _)) = outcome {
            self.written = self.lines.fitting(first, reached as u64);
            // The record that was cut short counts as lost, so none of it may stay.
            let whole = self.lines.bytes(first..self.written).len();
            if locking != Locking::Busy
                && whole < reached
                && live.file.metadata().is_ok_and(|now| now.len() == size + reached as u64)
            {
                let _ = os::truncate(&live.file, size + whole as u64);
            }
        }
        if let Some(journal) = &mut self.journal {
            journal.settle(self.written);
        }
        outcome.map(|()| bytes.len() as u64).map_err(|(_, cause)| cause)
    }
}

fn write_bytes(file: &File, size: u64, bytes: &[u8]) -> io::Result<u64> {
    write_within_limit(file, size, bytes).map(|()| bytes.len() as u64).map_err(|(_, cause)| cause)
}

fn write_within_limit(file: &File, size: u64, bytes: &[u8]) -> Result<(), (usize, io::Error)> {
    write_fully(bytes, |rest| {
        os::check_size_limit(size + (bytes.len() - rest.len()) as u64)?;
        os::write_file(file, rest)
    })
}

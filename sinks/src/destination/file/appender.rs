//! Appends batches to an ordinary file, rotating it on the way.

use std::fs::{File, Metadata};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::family::Family;
use super::generations;
use super::live::{Held, LOCK_PATIENCE, Live, resolve};
use super::options::{Naming, Options};
use crate::error::Error;
use crate::format::{Lines, write_fully};
use crate::runtime::{receipt, trouble, worker};
use crate::{level::Level, os, queue::spool::Journal, record::Record};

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
    lock_patience: Duration,
    rotation_failed: Option<Instant>,
    /// When old files were last pruned and how much they took; `None` if it is due.
    pruned: Option<(Instant, u64)>,
}

impl Appender {
    pub fn new(options: Arc<Options>, live: Option<Live>) -> Self {
        Self { options, live, model: None, lock_patience: LOCK_PATIENCE, rotation_failed: None, pruned: None }
    }

    fn error(&self, attempt: &str, cause: &io::Error) -> Error {
        Error::io(format_args!("cannot {attempt} {}", self.options.path.display()), cause)
    }

    /// Runs `work` on the live file with its lock held, opening the file as often as it has moved.
    fn holding<T>(
        &mut self,
        nanos: i64,
        work: impl FnOnce(&mut Self, &mut Live, &Held) -> T,
    ) -> Result<T, Error> {
        for _ in 0..1000 {
            let opened =
                self.live.take().map_or_else(|| Live::open(&self.options, self.model.as_ref(), nanos), Ok);
            let mut live = opened.map_err(|cause| self.error("open", &cause))?;
            if let Some(held) = live.hold(self.lock_patience).map_err(|cause| self.error("open", &cause))? {
                self.lock_patience = if held.locked { LOCK_PATIENCE } else { Duration::ZERO };
                let result = work(self, &mut live, &held);
                live.release();
                (self.live, self.model) = (Some(live), Some(held.metadata));
                return Ok(result);
            }
        }
        Err(self.error("open", &io::Error::other("it keeps being replaced")))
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
            return self.holding(0, |this, live, held| this.prune(live, held.metadata.len()));
        }
        if let Some(live) = resolve(&self.options.path) {
            let family = Family { live, naming: Naming::Timestamped };
            let live = self.live.as_ref().map_or(&family.live, |live| &live.path);
            // Until this run has a file, the last run's newest one takes its place in the count.
            let generations = self.options.generations.saturating_add(self.live.is_none().into());
            generations::prune(&family, &Options { generations, ..(*self.options).clone() }, live, 0);
        }
        Ok(())
    }

    /// Removes old files if that is due, for a live file of `size` bytes.
    fn prune(&mut self, live: &Live, size: u64) {
        let options = &self.options;
        let fresh = self.pruned.is_some_and(|(at, old_size)| {
            (old_size == 0 || old_size + size <= options.max_total_bytes)
                && (options.max_age.is_none() || at.elapsed() < PRUNE_INTERVAL)
        });
        if !fresh {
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
            receipt::taken(batch.records, batch.written);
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
            live.period_end = None;
            size += write_bytes(&live.file, size, &self.header(batch.records[batch.written].head.nanos))?;
        }
        let mid_line = !is_new && live.ends_mid_line(size);
        let mut end = self.fitting(live, held, size + u64::from(mid_line), batch);
        if is_new {
            end = end.max(batch.written + 1);
        } else if end == batch.written {
            if held.locked && self.rotation_failed.is_none_or(|at| at.elapsed() >= ROTATION_RETRY) {
                match self.rotate(live, held, batch.records[end].head.nanos) {
                    Ok(finished) => return Ok(finished),
                    Err(cause) => trouble::report(self.error("rotate", &cause)),
                }
                self.rotation_failed = Some(Instant::now());
            }
            end = batch.records.len();
        }
        if mid_line {
            size += write_bytes(&live.file, size, b"\n")?;
        }
        size += batch.write(live, held.locked, size, end)?;
        live.left_at = Some(size);
        if held.locked {
            self.prune(live, size);
        }
        Ok(None)
    }

    /// The end of the run of lines that belongs in the live file, by size and by time.
    fn fitting(&self, live: &mut Live, held: &Held, size: u64, batch: &Batch<'_>) -> usize {
        let by_size = batch.lines.fitting(batch.written, self.options.limit().saturating_sub(size));
        let Some(period) = self.options.period else { return by_size };
        let period_end = *live.period_end.get_or_insert_with(|| {
            let modified = held.metadata.modified().ok().filter(|_| held.metadata.len() > 0);
            period.end(modified.map_or(batch.records[batch.written].head.nanos, os::nanos_since_epoch))
        });
        let in_period =
            batch.records[batch.written..by_size].iter().take_while(|record| record.head.nanos < period_end);
        batch.written + in_period.count()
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
            worker::syncing(|| live.file.sync_data())?;
        }
        let finished = match options.naming {
            Naming::Numbered => {
                generations::shift(&live.family, options.generations).map(|()| live.family.member(1))?
            }
            Naming::Timestamped => live.path.clone(),
        };
        // The old lock is held until the new file exists, so that others find it at once.
        match Live::open(options, Some(&held.metadata), nanos) {
            Ok(fresh) => os::unlock(&std::mem::replace(live, fresh).file),
            Err(cause) if options.naming == Naming::Timestamped => return Err(cause),
            // The path now leads nowhere, so the next step opens it again and reports why it cannot.
            Err(_) => {}
        }
        if options.sync {
            let _ = File::open(live.family.folder()).and_then(|folder| worker::syncing(|| folder.sync_all()));
        }
        (self.rotation_failed, self.pruned) = (None, None);
        Ok((options.generations > 1).then_some(finished))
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
    fn write(&mut self, live: &Live, locked: bool, size: u64, end: usize) -> io::Result<u64> {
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
            if locked
                && whole < reached
                && live.file.metadata().is_ok_and(|now| now.len() == size + reached as u64)
            {
                let _ = live.file.set_len(size + whole as u64);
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

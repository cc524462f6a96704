//! Compresses old files, on a thread that runs only while there are some.

use std::collections::HashMap;
use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use flate2::{Compression, write::GzEncoder};

use super::appender::Appender;
use super::family::{Family, compressed};
use super::live::open_to_lock;
use super::options::Options;
use super::path_kind::resolve;
use crate::error::Error;
use crate::os::{self, FileId, Locking};
use crate::runtime::progress::{self, Limit, Worker};
use crate::runtime::reentry::{self, Driver};
use crate::runtime::{Lock, PrivateFile, errors, shutdown, unpoisoned};

#[derive(Debug)]
pub(super) struct Archiver {
    options: Arc<Options>,
    work: Mutex<Work>,
    idle: Condvar,
    worker: Arc<Worker>,
}

#[derive(Debug, Default)]
struct Work {
    wanted: bool,
    running: bool,
}

/// The archivers whose threads run. One may outlive its sink, when a change has replaced that.
static RUNNING: Lock<Vec<Arc<Archiver>>> = Lock::per_process();

/// Waits for every archiver of this process that is at work on the old files of `path`.
pub(super) fn finish_all(path: &Path) -> io::Result<()> {
    let running = RUNNING.lock().clone();
    running.iter().filter(|archiver| archiver.options.path == path).try_for_each(|archiver| archiver.finish())
}

impl Archiver {
    pub fn new(options: Arc<Options>) -> Arc<Self> {
        Arc::new(Self { options, work: Mutex::default(), idle: Condvar::new(), worker: Arc::default() })
    }

    /// Has every uncompressed old file compressed soon.
    pub fn wake(self: &Arc<Self>) {
        let mut work = unpoisoned(self.work.lock());
        work.wanted = true;
        if !work.running {
            let this = self.clone();
            work.running = self.worker.spawn("rlog-gzip", move || this.run()).is_ok();
            RUNNING.lock().extend(work.running.then(|| self.clone()));
        }
    }

    /// Waits until the work that was asked for is done. The end of the process leaves it to the next start.
    fn finish(&self) -> io::Result<()> {
        let is_over = |pause| {
            let waited =
                self.idle.wait_timeout_while(unpoisoned(self.work.lock()), pause, |work| work.running);
            (!unpoisoned(waited).0.running || shutdown::has_begun() || self.worker.is_current()).then_some(())
        };
        Ok(self.worker.wait(Limit::usual(), is_over)?)
    }

    fn run(&self) {
        // Its own open file, because the lock must keep this process's writer out too.
        let mut locker = Appender::new(self.options.clone(), None);
        loop {
            let mut work = unpoisoned(self.work.lock());
            work.running = std::mem::take(&mut work.wanted);
            self.worker.step();
            if !work.running {
                RUNNING.lock().retain(|other| !std::ptr::eq(&**other, self));
                return self.idle.notify_all();
            }
            drop(work);
            if let Err(cause) = self.compress_all(&mut locker) {
                let path = self.options.path.display();
                errors::report(Error::io(format_args!("cannot compress the old files of {path}"), &cause));
            }
        }
    }

    fn compress_all(&self, locker: &mut Appender) -> io::Result<()> {
        let Some(live) = resolve(&self.options.path) else { return Ok(()) };
        let family = Family { live, naming: self.options.naming };
        let mut files = PlainFiles { family: &family, count: self.options.count(), paths: HashMap::new() };
        for id in locker.while_locked(|| files.list().inspect(|_| files.remove_stale_partials()))?? {
            if id.inode == 0 {
                return Err(io::Error::other("their file system cannot tell them apart"));
            }
            let source = locker.while_locked(|| files.find(id).map(|path| open_to_lock(&path?).ok()))??;
            let Some(source) = source else { continue };
            match claim(&source) {
                Locking::Locked => {}
                Locking::Busy => continue,
                Locking::Unknown => return Err(io::Error::other("they cannot be locked, so may be in use")),
            }
            let partial = partial(&family, id);
            let placed =
                gzip(&source, &partial).and_then(|size| locker.while_locked(|| files.replace(id, size))?);
            let _ = fs::remove_file(&partial);
            if let Some(archive) = placed? {
                reentry::enter(0, Driver::Background, || self.options.announce_finished(&archive));
            }
        }
        Ok(())
    }
}

/// The old files that are not compressed. They are known by identity, since any process may rename them
/// between two steps. The caller holds the live file's lock.
struct PlainFiles<'a> {
    family: &'a Family,
    count: u32,
    /// Where each was when the folder was last listed.
    paths: HashMap<FileId, PathBuf>,
}

impl PlainFiles<'_> {
    /// Lists the folder, and returns the files, the oldest first.
    fn list(&mut self) -> io::Result<Vec<FileId>> {
        let members = self.family.members(self.count)?.into_iter().rev().filter(|member| !member.compressed);
        let files =
            Vec::from_iter(members.filter_map(|member| Some((os::id_at(&member.path)?, member.path))));
        let ids = files.iter().map(|(id, _)| *id).collect();
        self.paths = files.into_iter().collect();
        Ok(ids)
    }

    /// Where a file is now. The folder is listed again only if the file has moved.
    fn find(&mut self, id: FileId) -> io::Result<Option<PathBuf>> {
        if self.paths.get(&id).is_some_and(|path| os::id_at(path) != Some(id)) {
            self.list()?;
        }
        Ok(self.paths.get(&id).cloned())
    }

    /// Clears away what killed processes left.
    fn remove_stale_partials(&self) {
        let prefix = self.family.hidden("gz-");
        for path in
            fs::read_dir(self.family.folder()).into_iter().flatten().flatten().map(|entry| entry.path())
        {
            let is_partial =
                path.as_os_str().as_encoded_bytes().starts_with(prefix.as_os_str().as_encoded_bytes());
            if is_partial && self.paths.keys().all(|id| partial(self.family, *id) != path) {
                let _ = fs::remove_file(path);
            }
        }
    }

    /// Puts a whole archive in the place of its source, unless that has gone or is no longer `size` bytes.
    fn replace(&mut self, id: FileId, size: u64) -> io::Result<Option<PathBuf>> {
        let is_whole = |path: &PathBuf| os::status(path).is_ok_and(|(metadata, _)| metadata.len() == size);
        let Some(source) = self.find(id)?.filter(is_whole) else { return Ok(None) };
        let archive = compressed(&source);
        fs::rename(partial(self.family, id), &archive)?;
        // A reader may keep it from being removed on Windows. Its records must not be there twice.
        os::remove_file(&source).inspect_err(|_| _ = fs::remove_file(&archive))?;
        Ok(Some(archive))
    }
}

fn partial(family: &Family, source: FileId) -> PathBuf {
    family.hidden(&format!("gz-{}", source.inode))
}

/// Locks a source against other archivers. A writer that has not yet noticed the rotation may hold
/// the lock for an instant.
fn claim(source: &PrivateFile) -> Locking {
    let attempts = (0..50).map(|attempt| {
        std::thread::sleep(Duration::from_millis(attempt.min(1)));
        progress::step();
        source.try_lock()
    });
    { attempts }.find(|locking| *locking != Locking::Busy).unwrap_or(Locking::Busy)
}

/// Writes the archive of `source` to the disk, and returns how many bytes went into it.
fn gzip(mut source: &File, partial: &Path) -> io::Result<u64> {
    let model = source.metadata()?;
    let _ = fs::remove_file(partial);
    let file = os::create_like(OpenOptions::new().write(true), partial, Some(&model))?;
    let mut encoder = GzEncoder::new(file, Compression::default());
    let (mut buffer, mut size) = (vec![0; 64 << 10], 0);
    while let read @ 1.. = source.read(&mut buffer)? {
        encoder.write_all(&buffer[..read])?;
        size += read as u64;
        progress::step();
    }
    let file = encoder.finish()?;
    file.set_modified(model.modified()?)?;
    progress::syncing(|| os::sync(&file, File::sync_all))?;
    Ok(size)
}

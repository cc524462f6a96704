//! Compresses old files, on a thread that runs only while there are some.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use flate2::{Compression, write::GzEncoder};

use super::appender::Appender;
use super::family::{Family, Member, compressed};
use super::live::open_to_lock;
use super::options::Options;
use super::place::resolve;
use crate::error::Error;
use crate::os::{self, FileId, Locking};
use crate::runtime::context::{self, Driver};
use crate::runtime::worker::{self, Limit, Worker};
use crate::runtime::{PrivateFile, trouble, unpoisoned};

#[derive(Debug)]
pub(super) struct Archiver {
    options: Arc<Options>,
    duty: Mutex<Duty>,
    idle: Condvar,
    worker: Arc<Worker>,
}

#[derive(Debug, Default)]
struct Duty {
    wanted: bool,
    running: bool,
}

impl Archiver {
    pub fn new(options: Arc<Options>) -> Arc<Self> {
        Arc::new(Self { options, duty: Mutex::default(), idle: Condvar::new(), worker: Arc::default() })
    }

    /// Has every uncompressed old file compressed soon.
    pub fn wake(self: &Arc<Self>) {
        let mut duty = unpoisoned(self.duty.lock());
        duty.wanted = true;
        if !duty.running {
            let this = self.clone();
            duty.running = self.worker.spawn("rlog-gzip", move || this.run()).is_ok();
        }
    }

    /// Waits until the work that was asked for is done.
    pub fn finish(&self) -> io::Result<()> {
        if self.worker.is_current() {
            return Ok(());
        }
        Ok(self.worker.wait(Limit::usual(), |pause| {
            let duty = unpoisoned(self.duty.lock());
            (!unpoisoned(self.idle.wait_timeout_while(duty, pause, |duty| duty.running)).0.running)
                .then_some(())
        })?)
    }

    fn run(&self) {
        // Its own open file, because the lock must keep this process's writer out too.
        let mut locker = Appender::new(self.options.clone(), None);
        loop {
            let mut duty = unpoisoned(self.duty.lock());
            duty.running = std::mem::take(&mut duty.wanted);
            self.worker.step();
            if !duty.running {
                return self.idle.notify_all();
            }
            drop(duty);
            if let Err(cause) = self.compress_all(&mut locker) {
                let path = self.options.path.display();
                trouble::report(Error::io(format_args!("cannot compress the old files of {path}"), &cause));
            }
        }
    }

    fn compress_all(&self, locker: &mut Appender) -> io::Result<()> {
        let Some(live) = resolve(&self.options.path) else { return Ok(()) };
        let family = Family { live, naming: self.options.naming };
        let mut tried = Vec::new();
        // Files are known by identity, since any process may rename them between two steps.
        while let Some((id, source)) = locker.while_locked(|| self.next_source(&family, &tried))?? {
            if id.inode == 0 {
                return Err(io::Error::other("their file system cannot tell them apart"));
            }
            tried.push(id);
            match claim(&source) {
                Locking::Locked => {}
                Locking::Busy => continue,
                Locking::Unknown => return Err(io::Error::other("they cannot be locked, so may be in use")),
            }
            let partial = partial(&family, id);
            let placed = gzip(&source, &partial)
                .and_then(|size| locker.while_locked(|| self.place(&family, id, size))?);
            let _ = fs::remove_file(&partial);
            if let Some(archive) = placed? {
                context::enter(0, Driver::Background, || self.options.announce_finished(&archive));
            }
        }
        Ok(())
    }

    fn plain_members(
        &self,
        family: &Family,
    ) -> io::Result<impl DoubleEndedIterator<Item = (FileId, Member)>> {
        let members = family.members(self.options.count())?.into_iter().filter(|member| !member.compressed);
        // A folder's listing may have an old size on Windows.
        Ok(members.filter_map(|member| {
            os::status(&member.path).ok().map(|(metadata, id)| (id, Member { metadata, ..member }))
        }))
    }

    /// Opens the oldest file that is not compressed, and clears away what killed processes left.
    fn next_source(&self, family: &Family, tried: &[FileId]) -> io::Result<Option<(FileId, PrivateFile)>> {
        let members: Vec<_> = self.plain_members(family)?.collect();
        let prefix = family.hidden("gz-");
        for path in fs::read_dir(family.folder())?.flatten().map(|entry| entry.path()) {
            let is_partial =
                path.as_os_str().as_encoded_bytes().starts_with(prefix.as_os_str().as_encoded_bytes());
            if is_partial && members.iter().all(|(id, _)| partial(family, *id) != path) {
                let _ = fs::remove_file(path);
            }
        }
        let mut untried = members.into_iter().rev().filter(|(id, _)| !tried.contains(id));
        Ok(untried.find_map(|(id, member)| Some((id, open_to_lock(&member.path).ok()?))))
    }

    /// Puts a whole archive in the place of its source, unless that has gone or grown.
    fn place(&self, family: &Family, id: FileId, size: u64) -> io::Result<Option<PathBuf>> {
        let source =
            self.plain_members(family)?.find(|(other, member)| *other == id && member.metadata.len() == size);
        let Some((_, source)) = source else { return Ok(None) };
        let archive = compressed(&source.path);
        fs::rename(partial(family, id), &archive)?;
        // A reader may keep it from being removed on Windows. Its records must not be there twice.
        os::remove_file(&source.path).inspect_err(|_| _ = fs::remove_file(&archive))?;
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
        worker::step();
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
        worker::step();
    }
    let file = encoder.finish()?;
    file.set_modified(model.modified()?)?;
    worker::syncing(|| os::sync(&file, File::sync_all))?;
    Ok(size)
}

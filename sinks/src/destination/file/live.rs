//! The file that is being written, and its lock.
//!
//! Whoever appends, rotates or prunes holds the lock of the live file and has checked, with the lock
//! held, that the path still leads to that file. So no lock file is needed, and a lock dies with
//! its holder. Only where the system has no locks does a marker file guard renaming and removing.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::family::Family;
use super::options::{Naming, Options};
use super::path_kind::resolve;
use super::period::FilePeriod;
use crate::os::{self, FileId, Locking};
use crate::runtime::{PrivateFile, environment, progress};

/// How long to wait for the lock. Its holder may have been stopped, and must not stop everyone.
pub(super) const LOCK_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a path that vanished is left for whoever renamed the file, such as logrotate, to fill.
const CREATE_TIMEOUT: Duration = Duration::from_millis(50);
const POLL: Duration = Duration::from_micros(200);
/// A marker this old was left by a process that died.
const MARKER_LIFE: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(super) struct Live {
    pub file: PrivateFile,
    pub id: FileId,
    /// The path that must still lead to the file.
    pub path: PathBuf,
    pub family: Family,
    /// The size at which this process left the file, at the end of a line.
    pub left_at: Option<u64>,
    pub period: Option<FilePeriod>,
    folder: Option<FileId>,
    /// The path leads elsewhere, and the file is written only until one can be opened there.
    pub is_stranded: bool,
}

/// The live file as it is now.
pub(super) struct Held {
    pub metadata: Metadata,
    /// `Busy` if timeout ran out, or the file is stranded.
    pub locking: Locking,
}

/// The right to rename and remove a family's files, until it is dropped.
pub(super) struct Claim {
    marker: Option<PathBuf>,
}

impl Drop for Claim {
    fn drop(&mut self) {
        if let Some(marker) = &self.marker {
            let _ = fs::remove_file(marker);
        }
    }
}

/// Opens an old file to lock it. On NFS that takes the right to write.
pub(super) fn open_to_lock(path: &Path) -> io::Result<PrivateFile> {
    PrivateFile::open(|| appending(true).open(path).or_else(|_| File::open(path)))
}

/// Reading is only for the check of the last byte, so a file that forbids it is opened without.
fn appending(read: bool) -> OpenOptions {
    let mut options = OpenOptions::new();
    options.append(true).read(read);
    options
}

impl Live {
    /// Opens or creates the live file. A new one is made like `model`, and named after `nanos` if
    /// files are timestamped.
    pub fn open(options: &Options, model: Option<&Metadata>, nanos: i64) -> io::Result<Self> {
        environment::check_path(&options.path)?;
        let live =
            resolve(&options.path).ok_or_else(|| io::Error::other("it is no longer an ordinary file"))?;
        let family = Family { live, naming: options.naming };
        fs::create_dir_all(family.folder())?;
        let create = |path: &Path| PrivateFile::open(|| os::create_like(&mut appending(true), path, model));
        let exists = |error: &io::Error| error.kind() == io::ErrorKind::AlreadyExists;
        let (file, path) = match options.naming {
            Naming::Numbered => {
                let existing = |read| PrivateFile::open(|| appending(read).open(&family.live));
                let file =
                    existing(true).or_else(|_| existing(false)).or_else(|error| match create(&family.live) {
                        Err(raced) if exists(&raced) && error.kind() == io::ErrorKind::NotFound => {
                            existing(true)
                        }
                        Err(refused) if exists(&refused) => Err(error),
                        created => created,
                    });
                (file?, options.path.clone())
            }
            Naming::Timestamped => {
                // Later than every other name even if the clock has stepped back.
                let newest = family.members(options.count())?.first().map_or(i64::MIN, |member| member.mark);
                let mut mark = nanos.div_euclid(1000).max(newest + 1);
                loop {
                    match create(&family.member(mark)) {
                        Err(error) if exists(&error) => mark += 1,
                        created => break (created?, family.member(mark)),
                    }
                }
            }
        };
        if cfg!(windows) && os::is_deleted(&file) {
            return Err(io::Error::new(io::ErrorKind::NotFound, "it is deleted, but still open somewhere"));
        }
        let (id, folder) = (os::id_of(&file)?, os::id_at(family.folder()));
        Ok(Self { file, id, path, family, left_at: None, period: None, folder, is_stranded: false })
    }

    /// Lends the open file to a sink with other `options`, until that has one of its own.
    pub fn share(&self, options: &Options) -> io::Result<Self> {
        let (file, path, family) = (self.file.share()?, options.path.clone(), self.family.clone());
        Ok(Self { file, path, family, left_at: None, period: None, ..*self })
    }

    /// Opens the file that is to take this one's place.
    pub fn successor(&self, options: &Options, model: Option<&Metadata>, nanos: i64) -> io::Result<Self> {
        if options.root.has_changed() && os::id_at(self.family.folder()) != self.folder {
            return Err(io::Error::new(io::ErrorKind::NotFound, "the process has changed its root"));
        }
        Self::open(options, model, nanos)
    }

    /// Takes the lock. `None` if the path now leads elsewhere, and the file must be opened again.
    pub fn hold(&self, timeout: Duration) -> io::Result<Option<Held>> {
        let mut start = None;
        loop {
            let locking = self.file.try_lock();
            let mut waited = || start.get_or_insert_with(Instant::now).elapsed();
            let metadata = match os::status(&self.path) {
                // On FAT a rename changes the id, and the old one may go to the next file.
                Ok((metadata, id)) if cfg!(windows) => (id == os::id_of(&self.file)?).then_some(metadata),
                Ok((metadata, id)) => (id == self.id).then_some(metadata),
                // After dropping privileges the program may keep a file that it cannot look up.
                Err(error)
                    if error.kind() == io::ErrorKind::PermissionDenied && !os::is_deleted(&self.file) =>
                {
                    Some(self.file.metadata()?)
                }
                Err(_) if !self.is_stranded && waited() < CREATE_TIMEOUT => {
                    sleep(POLL);
                    continue;
                }
                Err(_) => None,
            };
            match metadata {
                None => {
                    self.release();
                    return Ok(None);
                }
                Some(metadata) if locking != Locking::Busy || waited() >= timeout => {
                    return Ok(Some(Held { metadata, locking }));
                }
                Some(_) => sleep(POLL),
            }
            progress::step();
        }
    }

    /// Gives the lock up. A timestamped file keeps it, which tells other processes that it is live.
    pub fn release(&self) {
        if self.family.naming == Naming::Numbered {
            self.file.unlock();
        }
    }

    /// `None` if another process may be renaming or removing the family's files.
    pub fn claim(&self, held: &Held) -> Option<Claim> {
        if held.locking != Locking::Unknown {
            return (held.locking == Locking::Locked).then_some(Claim { marker: None });
        }
        let marker = self.family.hidden("rotating");
        if File::create_new(&marker).is_err() {
            let made = os::nanos_since_epoch(fs::metadata(&marker).ok()?.modified().ok()?);
            if Duration::from_nanos(made.abs_diff(os::now())) > MARKER_LIFE {
                let _ = fs::remove_file(&marker);
            }
            return None;
        }
        let claim = Claim { marker: Some(marker) };
        (os::id_at(&self.path) == Some(self.id)).then_some(claim)
    }

    /// Whether the file, now `size` bytes long, ends in the middle of a line.
    pub fn ends_mid_line(&self, size: u64) -> bool {
        let mut file: &File = &self.file;
        let mut last = [b'\n'];
        if size > 0 && self.left_at != Some(size) {
            let _ = file.seek(SeekFrom::Start(size - 1)).and_then(|_| file.read(&mut last));
        }
        last != [b'\n']
    }
}

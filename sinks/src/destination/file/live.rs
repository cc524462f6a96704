//! The file that is being written, and its lock.
//!
//! Whoever appends, rotates or prunes holds the lock of the live file and has checked, with the lock
//! held, that the path still leads to that file. So no lock file is needed, and a lock dies with
//! its holder.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::family::Family;
use super::options::{Naming, Options};
use crate::os::{self, FileId};
use crate::runtime::{PrivateFile, worker};

/// How long to wait for the lock. Its holder may have been stopped, and must not stop everyone.
pub(super) const LOCK_PATIENCE: Duration = Duration::from_secs(3);
/// How long a path that vanished is left for whoever renamed the file, such as logrotate, to fill.
const CREATE_PATIENCE: Duration = Duration::from_millis(50);
const POLL: Duration = Duration::from_micros(200);

#[derive(Debug)]
pub(super) struct Live {
    pub file: PrivateFile,
    pub id: FileId,
    /// The path that must still lead to the file.
    pub path: PathBuf,
    pub family: Family,
    /// The size at which this process left the file, at the end of a line.
    pub left_at: Option<u64>,
    pub period_end: Option<i64>,
}

/// The live file as it is now. It is locked unless patience ran out.
pub(super) struct Held {
    pub metadata: Metadata,
    pub locked: bool,
}

/// Follows symbolic links, dangling ones too. `None` if the path is not that of an ordinary file:
/// a device, a FIFO, or a name for an open descriptor such as `/dev/stdout`.
pub(super) fn resolve(path: &Path) -> Option<PathBuf> {
    let mut path = path.to_owned();
    for _ in 0..40 {
        let folder = path.parent().and_then(|folder| folder.canonicalize().ok()).unwrap_or_default();
        if folder.starts_with("/dev/fd") || (folder.starts_with("/proc") && folder.ends_with("fd")) {
            return None;
        }
        let Ok(target) = fs::read_link(&path) else { break };
        path = folder.join(target);
    }
    fs::metadata(&path).ok().is_none_or(|found| found.is_file() || found.is_dir()).then_some(path)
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
                let newest =
                    family.members(options.generations)?.first().map_or(i64::MIN, |member| member.mark);
                let mut mark = nanos.div_euclid(1000).max(newest + 1);
                loop {
                    match create(&family.member(mark)) {
                        Err(error) if exists(&error) => mark += 1,
                        created => break (created?, family.member(mark)),
                    }
                }
            }
        };
        let id = os::file_id(&file.metadata()?);
        Ok(Self { file, id, path, family, left_at: None, period_end: None })
    }

    /// Takes the lock. `None` if the path now leads elsewhere, and the file must be opened again.
    pub fn hold(&self, patience: Duration) -> io::Result<Option<Held>> {
        let mut start = None;
        loop {
            let locked = os::try_lock(&self.file);
            let mut waited = || start.get_or_insert_with(Instant::now).elapsed();
            let metadata = match fs::metadata(&self.path) {
                Ok(metadata) => Some(metadata).filter(|metadata| os::file_id(metadata) == self.id),
                // After dropping privileges the program may keep a file that it cannot look up.
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Some(self.file.metadata()?),
                Err(_) if waited() < CREATE_PATIENCE => {
                    sleep(POLL);
                    continue;
                }
                Err(_) => None,
            };
            match metadata {
                None => {
                    os::unlock(&self.file);
                    return Ok(None);
                }
                Some(metadata) if locked || waited() >= patience => {
                    return Ok(Some(Held { metadata, locked }));
                }
                Some(_) => sleep(POLL),
            }
            worker::step();
        }
    }

    /// Gives the lock up. A timestamped file keeps it, which tells other processes that it is live.
    pub fn release(&self) {
        if self.family.naming == Naming::Numbered {
            os::unlock(&self.file);
        }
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

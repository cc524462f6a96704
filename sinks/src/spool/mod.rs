//! The file that holds a crash-safe queue's pages. `docs/spool-format.md` describes its bytes.

mod journal;
pub(crate) mod layout;
mod salvage;

use std::ffi::OsString;
use std::fs::{self, File, OpenOptions};
use std::io;
use std::path::{Path, PathBuf};

use memmap2::MmapRaw;

pub(crate) use journal::{Fate, Intent, Stored};
pub use journal::{Journal, Journaled};
pub(crate) use salvage::salvage;

use crate::error::Error;
use crate::os::{self, Locking};
use crate::runtime::{PrivateFile, errors};
use layout::Geometry;

const LIVE: &str = "spool";
/// A spool has this ending until it is whole, so that recovery never takes a new one for damaged.
const UNFINISHED: &str = "spool-new";
const DAMAGED: &str = "spool-damaged";

/// Whether a queue keeps its pages in a spool.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CrashSafety {
    /// The pages are in memory.
    Off,
    /// Wherever a full disk cannot make the spool fault. Elsewhere the pages are in memory, without complaint.
    WhereSafe,
    /// On any file system. It is reported if there can be no spool.
    Required,
}

/// A spool of this process. Its journal holds the lock that tells others it is alive.
#[derive(Debug)]
pub(crate) struct Spool {
    pub path: PathBuf,
    pub map: MmapRaw,
    pub guard: os::MappingGuard,
    pub journal: Journal,
}

/// What the names of a log's spools begin with.
fn prefix(log: &Path) -> OsString {
    [".".as_ref(), log.file_name().unwrap_or_default(), ".".as_ref()].into_iter().collect()
}

impl Spool {
    /// Makes a spool beside `log`, with all of its space allocated.
    pub fn create(log: &Path, geometry: Geometry) -> io::Result<Self> {
        let attempt = || {
            let mut name = prefix(log);
            name.push(format!("{:016x}-{:08x}.{UNFINISHED}", os::now(), std::process::id()));
            let unfinished = log.with_file_name(name);
            Self::create_at(&unfinished, geometry).inspect_err(|_| drop(fs::remove_file(&unfinished)))
        };
        // Another process's recovery may clear the file away in the instant before it is locked.
        attempt().or_else(
            |error| {
                if error.kind() == io::ErrorKind::NotFound { attempt() } else { Err(error) }
            },
        )
    }

    fn create_at(unfinished: &Path, geometry: Geometry) -> io::Result<Self> {
        let size = geometry.file_size() as u64;
        os::check_size_limit(size)?;
        let file = PrivateFile::open(|| os::create_spool(unfinished))?;
        match file.try_lock() {
            Locking::Locked => {}
            Locking::Busy => return Err(io::ErrorKind::NotFound.into()),
            // Nobody could tell it from a dead process's.
            Locking::Unknown => return Err(io::Error::other("files cannot be locked there")),
        }
        // Real writes allocate on every file system, and leave the pages cached for the mapping.
        let mut image = geometry.header().to_vec();
        image.resize(layout::PAGES_START, 0);
        os::write_at(&file, &image, 0)?;
        image.clear();
        image.extend(layout::page_state(0, 0).to_le_bytes());
        image.resize(geometry.page_size, 0);
        geometry.page_starts().try_for_each(|start| os::write_at(&file, &image, start as u64))?;
        // A mapping keeps its open file alive in a forked child, so it must not be the locked one.
        let map = MmapRaw::map_raw(&open(unfinished)?)?;
        let mut journal = Journal::new(file, vec![0; geometry.lanes]);
        journal.store(None)?;
        let path = unfinished.with_extension(LIVE);
        fs::rename(unfinished, &path)?;
        Ok(Self { path, guard: os::MappingGuard::new(&map), map, journal })
    }
}

fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).write(true).open(path)
}

/// The spools that dead processes left beside `log`, oldest first, each locked as it is reached.
pub(crate) fn abandoned(log: &Path) -> impl Iterator<Item = (PathBuf, PrivateFile)> {
    let prefix = prefix(log);
    let is_ours = |name: &OsString| {
        let rest = name.as_encoded_bytes().strip_prefix(prefix.as_encoded_bytes());
        let parts = rest.and_then(|rest| str::from_utf8(rest).ok()?.split_once('.'));
        parts.is_some_and(|(id, ending)| id.len() == 25 && [LIVE, UNFINISHED].contains(&ending))
    };
    let entries = log.parent().and_then(|folder| fs::read_dir(folder).ok()).into_iter().flatten().flatten();
    let mut paths: Vec<_> =
        entries.filter(|entry| is_ours(&entry.file_name())).map(|entry| entry.path()).collect();
    paths.sort_unstable();
    let log = log.to_owned();
    paths.into_iter().filter_map(move |path| {
        fs::symlink_metadata(&path).ok().filter(|spool| spool.is_file() && os::is_trusted(&path, &log))?;
        let file = PrivateFile::open(|| open(&path)).ok()?;
        let locking = file.try_lock();
        if locking == Locking::Unknown {
            let text = format!("{} cannot be locked, so it may be in use and is left alone", path.display());
            errors::report_always(Error::new(io::ErrorKind::Unsupported, text));
        }
        // Whoever held the lock just now may have finished with the file and removed it.
        if locking != Locking::Locked || !path.exists() {
            return None;
        }
        if path.extension().is_some_and(|ending| ending == UNFINISHED) {
            let _ = fs::remove_file(&path);
            return None;
        }
        Some((path, file))
    })
}

/// Renames a damaged spool so that it is kept but not read again.
pub(crate) fn set_aside(path: &Path) -> io::Result<PathBuf> {
    let aside = path.with_extension(DAMAGED);
    fs::rename(path, &aside).map(|()| aside)
}

//! File identity, locks, modes and limits.

use std::fs::{File, Metadata, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

use super::checked;
use crate::os::FileId;

/// A descriptor, and the file that it must still refer to: a daemon may close it and reuse the number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Descriptor(RawFd, Option<FileId>);

pub fn descriptor(file: &File) -> Descriptor {
    Descriptor(file.as_raw_fd(), id_of(file.as_raw_fd()))
}

#[allow(clippy::unnecessary_cast)]
fn id_of(descriptor: RawFd) -> Option<FileId> {
    // SAFETY: all zeroes are a valid `stat`, and the call writes only to it.
    unsafe {
        let mut found: libc::stat = std::mem::zeroed();
        (libc::fstat(descriptor, &mut found) == 0)
            .then_some(FileId { device: found.st_dev as u64, inode: found.st_ino as u64 })
    }
}

/// Opens the descriptor's file anew in its place. Allocates nothing, so it is safe after a `fork`.
/// Where there is no `/proc`, the file stays shared.
pub fn unshare(Descriptor(descriptor, id): Descriptor) {
    if id_of(descriptor) != id {
        return;
    }
    let mut path = [0u8; 32];
    let _ = write!(&mut path[..], "/proc/self/fd/{descriptor}");
    // SAFETY: `path` ends in NUL. `dup2` swaps what the descriptor refers to and leaves it open.
    unsafe {
        let kept = libc::fcntl(descriptor, libc::F_GETFL) & (libc::O_ACCMODE | libc::O_APPEND);
        let fresh = libc::open(path.as_ptr().cast(), kept | libc::O_NONBLOCK | libc::O_NOCTTY);
        if fresh >= 0 {
            libc::dup2(fresh, descriptor);
            libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC);
            libc::close(fresh);
        }
    }
}

/// Moves a file that took the place of a closed standard stream, so that prints do not land in it.
pub fn off_standard_streams(file: File) -> io::Result<File> {
    if file.as_raw_fd() > libc::STDERR_FILENO { Ok(file) } else { file.try_clone() }
}

pub fn file_id(metadata: &Metadata) -> FileId {
    FileId { device: metadata.dev(), inode: metadata.ino() }
}

/// Takes the file's advisory lock unless someone holds it. Without locks, nobody does.
pub fn try_lock(file: &File) -> bool {
    !matches!(file.try_lock(), Err(TryLockError::WouldBlock))
}

pub fn unlock(file: &File) {
    let _ = file.unlock();
}

/// Creates a file with the mode of `model` and, if allowed, its owner.
pub fn create_like(options: &mut OpenOptions, path: &Path, model: Option<&Metadata>) -> io::Result<File> {
    let file = options.create_new(true).mode(model.map_or(0o666, |model| model.mode() & 0o777)).open(path)?;
    if let Some(model) = model {
        let _ = fchown(&file, Some(model.uid()), Some(model.gid()));
        let _ = file.set_permissions(model.permissions());
    }
    Ok(file)
}

/// Opens a device or a FIFO without waiting. `None` is a FIFO that nobody reads yet.
pub fn open_special(path: &Path) -> io::Result<Option<File>> {
    let is_fifo = || path.metadata().is_ok_and(|metadata| metadata.file_type().is_fifo());
    match OpenOptions::new().append(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open(path) {
        Err(error) if error.raw_os_error() == Some(libc::ENXIO) && is_fifo() => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// Creates a file that only its owner can read.
pub fn create_spool(path: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).write(true).create_new(true).mode(0o600).open(path)
}

/// Whether a spool belongs to this user or to the owner of its log, and so was not planted.
pub fn is_trusted(spool: &Metadata, log: Option<&Metadata>) -> bool {
    // SAFETY: the call takes no argument and cannot fail.
    let user = unsafe { libc::geteuid() };
    spool.uid() == user || log.is_some_and(|log| log.uid() == spool.uid())
}

/// Fails as a write at `offset` would if it is past `RLIMIT_FSIZE`, but without the fatal SIGXFSZ.
#[allow(clippy::unnecessary_cast)]
pub fn check_size_limit(offset: u64) -> io::Result<()> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the call writes only to `limit`.
    checked(unsafe { libc::getrlimit(libc::RLIMIT_FSIZE, &mut limit) })?;
    if offset < limit.rlim_cur as u64 { Ok(()) } else { Err(io::Error::from_raw_os_error(libc::EFBIG)) }
}

pub fn write_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    file.write_all_at(bytes, offset)
}

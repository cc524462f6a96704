//! File identity, locks, modes and limits.

use std::fs::{File, Metadata, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

pub use std::fs::remove_file;

use super::checked;
use crate::os::{FileId, Locking};

/// Taking a lock that the open file has already does nothing.
pub const MAY_LOCK_TWICE: bool = true;

/// A descriptor, and the file that it must still refer to: a daemon may close it and reuse the number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Descriptor(RawFd, Option<FileId>);

pub fn descriptor(file: &File) -> Descriptor {
    Descriptor(file.as_raw_fd(), id_behind(file.as_raw_fd()))
}

#[allow(clippy::unnecessary_cast)]
fn id_behind(descriptor: RawFd) -> Option<FileId> {
    // SAFETY: all zeroes are a valid `stat`, and the call writes only to it.
    unsafe {
        let mut found: libc::stat = std::mem::zeroed();
        (libc::fstat(descriptor, &mut found) == 0)
            .then_some(FileId { device: found.st_dev as u64, inode: found.st_ino as u64 })
    }
}

/// Opens the descriptor's file anew in its place. Allocates nothing, so it is safe after a `fork`.
/// Returns `false` if the file stays shared, as it does where there is no `/proc`.
pub fn unshare(Descriptor(descriptor, id): Descriptor) -> bool {
    if id_behind(descriptor) != id {
        return true;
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
        fresh >= 0
    }
}

/// Another descriptor for the open file behind `descriptor`, with the same offset.
pub fn duplicate(descriptor: RawFd) -> io::Result<File> {
    // SAFETY: a closed descriptor is only an error, and nothing else owns the new one.
    unsafe {
        let copy = checked(libc::fcntl(descriptor, libc::F_DUPFD_CLOEXEC, libc::STDERR_FILENO + 1))?;
        Ok(File::from_raw_fd(copy))
    }
}

/// Whether an open file has no name left, so that what is written to it is lost.
pub fn is_deleted(file: &File) -> bool {
    file.metadata().is_ok_and(|metadata| metadata.nlink() == 0)
}

/// Moves a file that took the place of a closed standard stream, so that prints do not land in it.
pub fn off_standard_streams(file: File) -> io::Result<File> {
    if file.as_raw_fd() > libc::STDERR_FILENO { Ok(file) } else { file.try_clone() }
}

pub fn id_of(file: &File) -> io::Result<FileId> {
    file.metadata().map(|metadata| file_id(&metadata))
}

/// What `path` leads to.
pub fn status(path: &Path) -> io::Result<(Metadata, FileId)> {
    let metadata = path.metadata()?;
    let id = file_id(&metadata);
    Ok((metadata, id))
}

/// No path is a device by its spelling alone.
pub fn is_device(_: &Path) -> bool {
    false
}

/// No open file is in the way of a rename.
pub fn check_rename(_: &Path) -> io::Result<()> {
    Ok(())
}

pub fn truncate(file: &File, length: u64) -> io::Result<()> {
    file.set_len(length)
}

/// Waits for the disk. On macOS that is `F_FULLFSYNC`, which some network file systems lack.
pub fn sync(file: &File, how: fn(&File) -> io::Result<()>) -> io::Result<()> {
    let is_unknown =
        |error: &io::Error| matches!(error.raw_os_error(), Some(libc::ENOTSUP | libc::ENOTTY | libc::EINVAL));
    match how(file) {
        Err(error) if cfg!(target_vendor = "apple") && is_unknown(&error) => {
            // SAFETY: the call takes only a descriptor, which is open.
            checked(unsafe { libc::fsync(file.as_raw_fd()) }).map(drop)
        }
        outcome => outcome,
    }
}

fn file_id(metadata: &Metadata) -> FileId {
    FileId { device: metadata.dev(), inode: metadata.ino() }
}

/// Takes the file's advisory lock unless someone holds it. On NFS the file must be open for writing.
pub fn try_lock(file: &File) -> Locking {
    match file.try_lock() {
        Ok(()) => Locking::Locked,
        Err(TryLockError::WouldBlock) => Locking::Busy,
        Err(TryLockError::Error(_)) => Locking::Unknown,
    }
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

/// Whether the file system of `folder` writes in place, so that a mapped file whose space is allocated
/// cannot fault when the disk is full. One that copies on write, such as Btrfs, ZFS or APFS, can.
#[cfg(target_os = "linux")]
pub fn can_map_safely(folder: &Path) -> bool {
    const EXT4_XFS_TMPFS: [u32; 3] = [0xef53, 0x5846_5342, 0x0102_1994];
    let Ok(folder) = std::ffi::CString::new(folder.as_os_str().as_encoded_bytes()) else { return false };
    // SAFETY: all zeroes are a valid `statfs`, the call writes only to it, and the path ends in NUL.
    unsafe {
        let mut found: libc::statfs = std::mem::zeroed();
        libc::statfs(folder.as_ptr(), &mut found) == 0 && EXT4_XFS_TMPFS.contains(&(found.f_type as u32))
    }
}

#[cfg(not(target_os = "linux"))]
pub fn can_map_safely(_: &Path) -> bool {
    false
}

/// Whether a spool belongs to this user or to the owner of its log, and so was not planted.
pub fn is_trusted(spool: &Path, log: &Path) -> bool {
    // SAFETY: the call takes no argument and cannot fail.
    let user = unsafe { libc::geteuid() };
    let owner = spool.symlink_metadata().map(|spool| spool.uid());
    owner.is_ok_and(|owner| owner == user || log.metadata().is_ok_and(|log| log.uid() == owner))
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

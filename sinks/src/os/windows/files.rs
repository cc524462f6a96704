//! File identity, locks, and removal while others have a file open.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, Seek, SeekFrom, Write};
use std::os::windows::fs::OpenOptionsExt;
use std::os::windows::io::{AsRawHandle, HandleOrInvalid, OwnedHandle};
use std::path::{Component, Path, Prefix};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use windows_sys::Win32::Foundation::{ERROR_LOCK_VIOLATION, GENERIC_WRITE};
use windows_sys::Win32::Storage::FileSystem::*;
use windows_sys::Win32::System::IO::OVERLAPPED;

use super::checked;
use crate::os::{FileId, Locking};

/// A lock keeps readers out of its range, so it is on one byte that no file reaches. This is the upper half of its offset.
const LOCKED_BYTE: u32 = 0x7fff_0000;
/// A handle that holds the lock cannot take it again.
pub const MAY_LOCK_TWICE: bool = false;

/// `None` on a file system that does not have this `class` of information. `T` must be its plain struct.
fn information<T: Default>(file: &File, class: FILE_INFO_BY_HANDLE_CLASS) -> Option<T> {
    let mut found = T::default();
    // SAFETY: the call writes at most the size that it is given.
    let returned = unsafe {
        GetFileInformationByHandleEx(
            file.as_raw_handle(),
            class,
            (&raw mut found).cast(),
            size_of::<T>() as u32,
        )
    };
    checked(returned).ok().map(|()| found)
}

pub fn id_of(file: &File) -> io::Result<FileId> {
    // Only this form is unique on ReFS. In either, all zeroes or all ones stand for none.
    if let Some(found) = information::<FILE_ID_INFO>(file, FileIdInfo)
        && let id = u128::from_le_bytes(found.FileId.Identifier)
        && ![0, u128::MAX].contains(&id)
    {
        let inode = id as u64 ^ ((id >> 64) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        return Ok(FileId { device: found.VolumeSerialNumber, inode });
    }
    let mut found = BY_HANDLE_FILE_INFORMATION::default();
    // SAFETY: the call writes only to `found`.
    checked(unsafe { GetFileInformationByHandle(file.as_raw_handle(), &mut found) })?;
    let inode = u64::from(found.nFileIndexHigh) << 32 | u64::from(found.nFileIndexLow);
    Ok(FileId { device: found.dwVolumeSerialNumber.into(), inode: if inode == u64::MAX { 0 } else { inode } })
}

/// What `path` leads to. A file that is deleted but still open has no name any more.
pub fn status(path: &Path) -> io::Result<(Metadata, FileId)> {
    // With no access asked for, no other program's sharing mode is in the way.
    let file = OpenOptions::new().access_mode(0).custom_flags(FILE_FLAG_BACKUP_SEMANTICS).open(path)?;
    if is_deleted(&file) {
        return Err(io::ErrorKind::NotFound.into());
    }
    Ok((file.metadata()?, id_of(&file)?))
}

/// Whether an open file has no name left, or goes when it is closed, so that what is written to it is lost.
pub fn is_deleted(file: &File) -> bool {
    information::<FILE_STANDARD_INFO>(file, FileStandardInfo).is_some_and(|found| found.DeletePending)
}

/// Takes the file's lock unless someone holds it.
pub fn try_lock(file: &File) -> Locking {
    let mut place = OVERLAPPED::default();
    place.Anonymous.Anonymous.OffsetHigh = LOCKED_BYTE;
    let flags = LOCKFILE_EXCLUSIVE_LOCK | LOCKFILE_FAIL_IMMEDIATELY;
    // SAFETY: the handle is not overlapped, so the call is done with `place` when it returns.
    match checked(unsafe { LockFileEx(file.as_raw_handle(), flags, 0, 1, 0, &mut place) }) {
        Ok(()) => Locking::Locked,
        Err(error) if error.raw_os_error() == Some(ERROR_LOCK_VIOLATION.cast_signed()) => Locking::Busy,
        Err(_) => Locking::Unknown,
    }
}

pub fn unlock(file: &File) {
    // SAFETY: the call takes no pointer.
    unsafe { UnlockFile(file.as_raw_handle(), 0, LOCKED_BYTE, 1, 0) };
}

/// Cuts a file, though it was opened only to append.
pub fn truncate(file: &File, length: u64) -> io::Result<()> {
    let sharing = FILE_SHARE_READ | FILE_SHARE_WRITE | FILE_SHARE_DELETE;
    // SAFETY: the call returns a new handle that nothing else owns, or the invalid one.
    let handle = unsafe {
        HandleOrInvalid::from_raw_handle(ReOpenFile(file.as_raw_handle(), GENERIC_WRITE, sharing, 0))
    };
    File::from(OwnedHandle::try_from(handle).map_err(|_| io::Error::last_os_error())?).set_len(length)
}

/// Fails if another program has the file open in a way that keeps it from being renamed.
pub fn check_rename(path: &Path) -> io::Result<()> {
    OpenOptions::new().access_mode(DELETE).open(path).map(drop)
}

/// Frees the name at once. On many file systems a deleted file keeps its name while it is open or mapped.
pub fn remove_file(path: &Path) -> io::Result<()> {
    static REMOVED: AtomicU64 = AtomicU64::new(0);
    let aside = path.with_file_name(format!(
        ".rlog-removed-{}-{}",
        std::process::id(),
        REMOVED.fetch_add(1, Relaxed)
    ));
    fs::rename(path, &aside)?;
    let on_close = |_| {
        OpenOptions::new().access_mode(DELETE).custom_flags(FILE_FLAG_DELETE_ON_CLOSE).open(&aside).map(drop)
    };
    fs::remove_file(&aside).or_else(on_close).inspect_err(|_| _ = fs::rename(&aside, path))
}

/// Whether `path` names a device such as `NUL` or a pipe, which even a look would connect to.
pub fn is_device(path: &Path) -> bool {
    let Some(Component::Prefix(prefix)) = path.components().next() else { return false };
    matches!(prefix.kind(), Prefix::DeviceNS(name) if !name.as_encoded_bytes().ends_with(b":"))
}

/// `None` is a pipe that nobody reads yet.
pub fn open_special(path: &Path) -> io::Result<Option<File>> {
    let is_pipe = path.as_os_str().as_encoded_bytes().to_ascii_lowercase().starts_with(br"\\.\pipe\");
    match OpenOptions::new().write(true).open(path) {
        Err(error) if is_pipe && error.kind() == io::ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// It has the access rules of its folder, as the log has.
pub fn create_spool(path: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).write(true).create_new(true).open(path)
}

pub fn write_at(mut file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    file.seek(SeekFrom::Start(offset))?;
    file.write_all(bytes)
}

/// Whether `folder` is on a local NTFS volume and is not compressed. NTFS then writes in place, so a mapped
/// file whose space is allocated cannot fault when the disk is full.
pub fn can_map_safely(folder: &Path) -> bool {
    use std::os::windows::{ffi::OsStrExt, fs::MetadataExt};
    use std::ptr::null_mut;
    const DRIVE_FIXED: u32 = 3;

    let path: Vec<u16> = folder.as_os_str().encode_wide().chain([0]).collect();
    let (mut root, mut name) = ([0; 1024], [0; 64]);
    // SAFETY: both paths end in NUL, and each call writes at most as many units as it is told.
    let is_local = unsafe {
        GetVolumePathNameW(path.as_ptr(), root.as_mut_ptr(), root.len() as u32) != 0
            && GetDriveTypeW(root.as_ptr()) == DRIVE_FIXED
            && GetVolumeInformationW(
                root.as_ptr(),
                null_mut(),
                0,
                null_mut(),
                null_mut(),
                null_mut(),
                name.as_mut_ptr(),
                name.len() as u32,
            ) != 0
    };
    is_local
        && name.into_iter().take_while(|&unit| unit != 0).eq("NTFS".encode_utf16())
        && folder.metadata().is_ok_and(|folder| folder.file_attributes() & FILE_ATTRIBUTE_COMPRESSED == 0)
}

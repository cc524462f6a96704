//! What a path leads to.

use std::fs;
use std::path::{Component, Path, PathBuf};

use crate::error::{Error, invalid};
use crate::{os, runtime::environment, spool::CrashSafety};

/// The three things that a sink's path can name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum PathKind {
    /// An ordinary file, which need not exist, with symbolic links followed.
    File(PathBuf),
    /// One of this process's descriptors, such as `/dev/stdout`. Opened by name, a file behind it
    /// would get an offset of its own, and a socket could not be opened at all.
    Descriptor(i32),
    /// A device, a FIFO, or another process's descriptor.
    Special,
}

impl PathKind {
    pub fn of(path: &Path) -> Self {
        if os::is_device(path) {
            return Self::Special;
        }
        let mut path = path.to_owned();
        for _ in 0..40 {
            // As written too, since `/proc` and `/dev` may not be mounted.
            let written = path.parent().unwrap_or(Path::new(""));
            let folder = written.canonicalize().unwrap_or_else(|_| written.to_owned());
            let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
            let standard = ["stdin", "stdout", "stderr"].iter().zip(0..).find(|(known, _)| **known == name);
            if let Some((_, number)) = standard.filter(|_| is_dev(&folder)) {
                return Self::Descriptor(number);
            }
            if folder == Path::new("/dev/fd") || (folder.starts_with("/proc") && folder.ends_with("fd")) {
                return name.parse().ok().filter(|_| is_own(&folder)).map_or(Self::Special, Self::Descriptor);
            }
            let Ok(target) = fs::read_link(&path) else { break };
            path = folder.join(target);
        }
        match fs::metadata(&path) {
            Ok(found) if !found.is_file() && !found.is_dir() => Self::Special,
            _ => Self::File(path),
        }
    }
}

/// Whether it is `/dev`, on any drive, so that one setting serves on Windows too.
fn is_dev(folder: &Path) -> bool {
    folder
        .components()
        .skip_while(|part| matches!(part, Component::Prefix(_)))
        .eq(Path::new("/dev").components())
}

/// Whether a folder of descriptors is this process's.
fn is_own(folder: &Path) -> bool {
    ["/dev/fd", "/proc/self", "/proc/thread-self"].iter().any(|own| folder.starts_with(own))
        || fs::canonicalize("/proc/self").is_ok_and(|own| folder.starts_with(own))
}

/// The ordinary file that `path` names, if it does.
pub(super) fn resolve(path: &Path) -> Option<PathBuf> {
    if let PathKind::File(file) = PathKind::of(path) { Some(file) } else { None }
}

/// Fails with the reason if a queue before the file `log` can have no spool.
pub fn check_spool_place(log: &Path, safety: CrashSafety) -> Result<(), Error> {
    environment::check_path(log)?;
    if resolve(log).is_none() {
        return Err(invalid(format_args!("{} is not an ordinary file", log.display())));
    }
    let folder = log.ancestors().skip(1).find(|folder| folder.exists()).unwrap_or(log);
    if safety == CrashSafety::WhereSafe && !os::can_map_safely(folder) {
        return Err(invalid(format_args!(
            "on the file system of {}, a mapped file may fault when the disk is full",
            folder.display()
        )));
    }
    Ok(())
}

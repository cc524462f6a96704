//! What the process was started with. A set-uid program gets its variables from a caller with fewer rights.

use std::ffi::{OsStr, OsString};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::os;
pub use crate::os::{Root, program_name, settings_folder};

static TRUSTED: AtomicBool = AtomicBool::new(false);

/// Lets settings come from the environment, and paths be relative, even in a program that is set-uid,
/// set-gid or has file capabilities. Call it before setting a logger up.
///
/// Whoever starts the program can then have it append to, rotate and delete any file that it may.
pub fn trust_environment() {
    TRUSTED.store(true, SeqCst);
}

/// Whether what the program's caller chose, its variables and its working directory, may steer rlog.
pub fn is_trusted() -> bool {
    TRUSTED.load(SeqCst) || !os::is_privileged()
}

/// A variable's value, unless it is empty or may not be trusted.
pub fn variable(name: impl AsRef<OsStr>) -> Option<OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty() && is_trusted())
}

/// `path`, fixed against the working directory of this moment. If that may not be trusted the path stays
/// relative, and [`check_path`] refuses it.
pub fn absolute(path: &Path) -> PathBuf {
    is_trusted().then(|| std::path::absolute(path).ok()).flatten().unwrap_or_else(|| path.to_owned())
}

/// Fails if `path` leads wherever a caller with fewer rights has chosen.
pub fn check_path(path: &Path) -> io::Result<()> {
    if path.is_absolute() || is_trusted() {
        return Ok(());
    }
    let text = "this program has rights that its caller lacks, so it opens no relative path; \
        use an absolute one, or call rlog::trust_environment()";
    Err(io::Error::new(io::ErrorKind::PermissionDenied, text))
}

//! Open files whose locks die with the process that took them.

use std::fs::File;
use std::io;
use std::ops::Deref;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::{Lock, fork::ForkGuard};
use crate::os::{self, Locking};

static OPEN: Lock<Vec<os::Descriptor>> = Lock::new();
/// Whether this process still shares some file that it inherited.
static SHARES: AtomicBool = AtomicBool::new(false);

/// A file that a forked child does not share with its parent.
///
/// A lock belongs to the open file, which `fork` shares: a child would keep a dead parent's lock
/// alive. So each child gets the same file opened anew under the same descriptor, if it can.
#[derive(Debug)]
pub(crate) struct PrivateFile {
    file: File,
    /// The process that opened it. `None` for a copy of another's descriptor.
    epoch: Option<u32>,
    is_locked: AtomicBool,
}

impl PrivateFile {
    pub fn open(open: impl FnOnce() -> io::Result<File>) -> io::Result<Self> {
        let _no_fork = ForkGuard::new();
        let file = os::off_standard_streams(open()?)?;
        OPEN.lock().push(os::descriptor(&file));
        Ok(Self { file, epoch: Some(os::fork_epoch()), is_locked: AtomicBool::new(false) })
    }

    /// A second handle, which can write but not lock.
    pub fn share(&self) -> io::Result<Self> {
        let mut copy = Self::open(|| self.file.try_clone())?;
        copy.epoch = None;
        Ok(copy)
    }

    /// Whether its lock is also someone else's, and so must be neither trusted nor released.
    pub fn is_shared(&self) -> bool {
        self.epoch.is_none_or(|epoch| epoch != os::fork_epoch() && SHARES.load(SeqCst))
    }

    pub fn try_lock(&self) -> Locking {
        if self.is_shared() {
            return Locking::Busy;
        }
        let has_it = !os::MAY_LOCK_TWICE && self.is_locked.load(SeqCst);
        let locking = if has_it { Locking::Locked } else { os::try_lock(&self.file) };
        self.is_locked.store(locking == Locking::Locked, SeqCst);
        locking
    }

    pub fn unlock(&self) {
        if !self.is_shared() && self.is_locked.swap(false, SeqCst) {
            os::unlock(&self.file);
        }
    }
}

impl Deref for PrivateFile {
    type Target = File;

    fn deref(&self) -> &File {
        &self.file
    }
}

impl Drop for PrivateFile {
    fn drop(&mut self) {
        let (descriptor, mut open) = (os::descriptor(&self.file), OPEN.lock());
        if let Some(index) = open.iter().position(|other| *other == descriptor) {
            open.swap_remove(index);
        }
    }
}

/// Runs in a new child, before anything else does.
pub(super) fn unshare_all() {
    let failures = OPEN.inherited().map(|open| open.iter().filter(|file| !os::unshare(**file)).count());
    SHARES.store(failures != Some(0), SeqCst);
}

//! Open files whose locks die with the process that took them.

use std::fs::File;
use std::io;
use std::ops::Deref;

use super::{Lock, fork::Gate};
use crate::os;

static OPEN: Lock<Vec<os::Descriptor>> = Lock::new();

/// A file that a forked child does not share with its parent.
///
/// A lock belongs to the open file, which `fork` shares: a child would keep a dead parent's lock
/// alive. So each child gets the same file opened anew under the same descriptor.
#[derive(Debug)]
pub(crate) struct PrivateFile(File);

impl PrivateFile {
    pub fn open(open: impl FnOnce() -> io::Result<File>) -> io::Result<Self> {
        let _gate = Gate::pass();
        let file = os::off_standard_streams(open()?)?;
        OPEN.lock().push(os::descriptor(&file));
        Ok(Self(file))
    }
}

impl Deref for PrivateFile {
    type Target = File;

    fn deref(&self) -> &File {
        &self.0
    }
}

impl Drop for PrivateFile {
    fn drop(&mut self) {
        let (descriptor, mut open) = (os::descriptor(&self.0), OPEN.lock());
        if let Some(index) = open.iter().position(|other| *other == descriptor) {
            open.swap_remove(index);
        }
    }
}

/// Runs in a new child, before anything else does.
pub(super) fn unshare_all() {
    if let Some(open) = OPEN.inherited() {
        open.iter().copied().for_each(os::unshare);
    }
}

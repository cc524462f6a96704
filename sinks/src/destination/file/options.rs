//! The settings of a file sink.

use std::{fmt, path::Path, path::PathBuf, sync::Arc, time::Duration};

use super::period::Period;
use crate::guard::UserCode;
use crate::os::Root;
use crate::runtime::errors;
use crate::{error::Error, format::Layout, wrapper::GuardedSink};

/// How the files of a [`FileSink`](crate::FileSink) are named.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Naming {
    /// `app.log` is live, `app.1.log` is the one before, then `app.2.log`.
    #[default]
    Numbered,
    /// `app_20260304T050607.123456Z.log`, after the time of the file's first record in UTC. Such
    /// files sort by age and are never renamed, and each run of the program starts a new one.
    Timestamped,
}

pub(super) type Hook = Arc<UserCode<Box<dyn Fn(&Path) + Send + Sync>>>;
pub(super) type Header = Arc<UserCode<Box<dyn Fn() -> String + Send + Sync>>>;

#[derive(Clone)]
pub(super) struct Options {
    pub path: PathBuf,
    /// The root under which `path` was given.
    pub root: Root,
    pub layout: Layout,
    pub naming: Naming,
    pub max_bytes: u64,
    /// `None` if nobody has set it.
    pub generations: Option<u32>,
    pub period: Option<Period>,
    pub max_age: Option<Duration>,
    pub max_total_bytes: u64,
    #[cfg(feature = "gzip")]
    pub compress: bool,
    pub sync: bool,
    pub on_finished: Option<Hook>,
    pub header: Option<Header>,
    pub fallback: Option<Arc<GuardedSink>>,
}

/// How many files are kept if nothing else limits them.
const USUAL_GENERATIONS: u32 = 3;

impl Options {
    /// How many files are to be kept, the live one included. A count that nobody set yields to an age or a budget.
    pub fn count(&self) -> u32 {
        let has_other_limit = self.max_age.is_some() || self.max_total_bytes != u64::MAX;
        self.generations.unwrap_or(if has_other_limit { u32::MAX } else { USUAL_GENERATIONS })
    }

    /// The size that no file passes, unless one record does.
    pub fn limit(&self) -> u64 {
        self.max_bytes.min(self.max_total_bytes)
    }

    /// Tells the user's hook of a finished file.
    pub fn announce_finished(&self, path: &Path) {
        let Some(hook) = &self.on_finished else { return };
        if let Err(cause) = hook.call(|hook| hook(path)) {
            errors::report(Error::io("the hook for finished files failed", &cause));
        }
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options")
            .field("path", &self.path)
            .field("max_bytes", &self.max_bytes)
            .field("generations", &self.generations)
            .finish_non_exhaustive()
    }
}

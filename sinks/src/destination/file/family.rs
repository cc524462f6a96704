//! The names of one log's files, and which files in a folder are its own.

use std::ffi::{OsStr, OsString};
use std::fs::{self, Metadata};
use std::io;
use std::path::{Path, PathBuf};

use jiff::{Timestamp, civil, tz::TimeZone};

use super::options::Naming;

const STAMP: &str = "%Y%m%dT%H%M%S%.6fZ";
/// A numbered file this far past the others, such as `app.2026.log`, is somebody else's.
const LARGEST_GAP: i64 = 100;

/// The live path and the names derived from it.
#[derive(Clone, Debug)]
pub(super) struct Family {
    pub live: PathBuf,
    pub naming: Naming,
}

/// An old file of a family.
#[derive(Debug)]
pub(super) struct Member {
    pub path: PathBuf,
    /// Its number, or the microsecond in its name.
    pub mark: i64,
    #[cfg_attr(not(feature = "gzip"), expect(dead_code))]
    pub compressed: bool,
    pub metadata: Metadata,
}

/// `path` with `.gz` added.
pub(super) fn compressed(path: &Path) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(".gz");
    name.into()
}

impl Family {
    pub fn folder(&self) -> &Path {
        self.live.parent().unwrap_or(Path::new("."))
    }

    fn stem(&self) -> &OsStr {
        self.live.file_stem().unwrap_or_default()
    }

    fn ending(&self) -> OsString {
        self.live
            .extension()
            .map(|extension| [".".as_ref(), extension].into_iter().collect())
            .unwrap_or_default()
    }

    fn infix(&self, mark: i64) -> String {
        match self.naming {
            Naming::Numbered => format!(".{mark}"),
            Naming::Timestamped => {
                format!("_{}", Timestamp::from_microsecond(mark).unwrap_or_default().strftime(STAMP))
            }
        }
    }

    /// The path of the uncompressed member with this mark.
    pub fn member(&self, mark: i64) -> PathBuf {
        let name: OsString = [self.stem(), self.infix(mark).as_ref(), &self.ending()].into_iter().collect();
        self.live.with_file_name(name)
    }

    /// A hidden file of this family, for work in progress.
    pub fn hidden(&self, purpose: &str) -> PathBuf {
        let name = self.live.file_name().unwrap_or_default();
        self.live.with_file_name(
            [".".as_ref(), name, ".".as_ref(), purpose.as_ref()].into_iter().collect::<OsString>(),
        )
    }

    fn parse(&self, name: &OsStr) -> Option<(i64, bool)> {
        let rest = name.as_encoded_bytes().strip_prefix(self.stem().as_encoded_bytes())?;
        [(Some(rest), false), (rest.strip_suffix(b".gz"), true)].into_iter().find_map(|(rest, compressed)| {
            let infix = str::from_utf8(rest?.strip_suffix(self.ending().as_encoded_bytes())?).ok()?;
            let mark = match self.naming {
                Naming::Numbered => infix.get(1..)?.parse().ok().filter(|&number: &i64| number > 0)?,
                Naming::Timestamped => {
                    let time = civil::DateTime::strptime("%Y%m%dT%H%M%S%.fZ", infix.get(1..)?).ok()?;
                    TimeZone::UTC.to_timestamp(time).ok()?.as_microsecond()
                }
            };
            // Only the very spelling that rlog writes counts: `app.01.log` does not.
            (self.infix(mark) == infix).then_some((mark, compressed))
        })
    }

    /// The family's ordinary files other than a numbered live one, newest first.
    pub fn members(&self, generations: u32) -> io::Result<Vec<Member>> {
        let mut members = Vec::new();
        for entry in fs::read_dir(self.folder())?.flatten() {
            let Some((mark, compressed)) = self.parse(&entry.file_name()) else { continue };
            if let Some(metadata) = entry.metadata().ok().filter(Metadata::is_file) {
                members.push(Member { path: entry.path(), mark, compressed, metadata });
            }
        }
        members.sort_unstable_by_key(|member| member.mark);
        match self.naming {
            Naming::Timestamped => members.reverse(),
            Naming::Numbered => {
                let mut reach = if generations == u32::MAX { 0 } else { i64::from(generations) };
                members.retain(|member| {
                    let ours = member.mark <= reach + LARGEST_GAP;
                    reach = if ours { reach.max(member.mark) } else { reach };
                    ours
                });
            }
        }
        Ok(members)
    }
}

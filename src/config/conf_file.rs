//! Finds a logger's conf file, and decides whether what it holds now should be taken.

use std::io;
use std::path::{Path, PathBuf};

use rlog_sinks::Error;

use super::complaint::invalid;
use super::contents::Contents;
use super::host::Found;
use super::settings::Settings;
use super::slot::Source;
use super::{lines, text};

/// The most faults of one file that are told one by one.
const MOST_PROBLEMS: usize = 20;

/// The paths at which the conf file may be; the first that exists counts.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Search(pub Vec<PathBuf>);

/// What a search found at one moment.
#[derive(Clone, Default, PartialEq)]
pub enum Snapshot {
    #[default]
    Missing,
    Unreadable(Error),
    Found(PathBuf, String),
}

/// Without the text, which may hold a password.
impl std::fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Missing => f.write_str("Missing"),
            Self::Unreadable(error) => f.debug_tuple("Unreadable").field(error).finish(),
            Self::Found(path, _) => f.debug_tuple("Found").field(path).finish_non_exhaustive(),
        }
    }
}

impl Search {
    pub fn look(&self) -> Snapshot {
        let found = self.0.iter().find_map(|path| match text::read(path) {
            Ok(text) => text.map(|text| Snapshot::Found(path.clone(), text)),
            Err(error) => Some(Snapshot::Unreadable(error)),
        });
        found.unwrap_or_default()
    }
}

/// How a conf file is read.
#[derive(Clone, Copy, Debug)]
pub struct Syntax<'a> {
    pub prefix: &'a str,
    /// Whether JSON is a `log.config` and not a logger tree.
    pub log_config: bool,
}

impl Syntax<'_> {
    /// Fails if nothing in the text can be trusted.
    pub fn parse(self, text: &str, path: &Path) -> Result<Contents, Error> {
        let start = text
            .lines()
            .map(str::trim)
            .find(|line| !line.is_empty() && !line.starts_with("//"))
            .unwrap_or_default();
        if !start.starts_with('{') && !start.starts_with("/*") {
            return Ok(lines::parse(text, path, self.prefix));
        }
        #[cfg(feature = "json-config")]
        return super::json::parse_file(text, path, self.log_config);
        #[cfg(not(feature = "json-config"))]
        Err(invalid(format_args!(
            "{} is {}, but this program was built without rlog's feature `json-config`",
            path.display(),
            if self.log_config { "a log.config" } else { "JSON" },
        )))
    }
}

/// The last good contents of the conf file.
#[derive(Clone, Debug, Default)]
pub struct ConfFile {
    pub contents: Contents,
    pub seen: Snapshot,
    told: Vec<Error>,
    /// Where the contents were found.
    origin: Option<Found>,
}

impl ConfFile {
    /// Takes in a new snapshot, and returns the faults that were not in the last one. `named_by` is the
    /// variable that names the file, if one does.
    pub fn update(
        &mut self,
        snapshot: Snapshot,
        search: &Search,
        named_by: Option<&Source>,
        syntax: Syntax<'_>,
    ) -> Vec<Error> {
        if let Snapshot::Found(path, _) = &snapshot {
            self.origin = Some(Found::now(path.clone()));
        }
        let mut problems = match &snapshot {
            Snapshot::Missing => match &self.origin {
                Some(found) if found.is_out_of_reach() && search.0.contains(&found.path) => {
                    let cause = "the process has changed its root; the last settings stay";
                    vec![text::unreadable(&found.path, io::Error::new(io::ErrorKind::NotFound, cause))]
                }
                // A file that has been there was removed on purpose.
                Some(found) if search.0.contains(&found.path) => {
                    self.contents = Contents::default();
                    Vec::new()
                }
                _ => {
                    self.contents = Contents::default();
                    Vec::from_iter(named_by.zip(search.0.first()).map(|(source, path)| missing(source, path)))
                }
            },
            Snapshot::Unreadable(error) => vec![error.clone()],
            // Truncated, and about to be written.
            Snapshot::Found(_, text) if text.is_empty() => Vec::new(),
            Snapshot::Found(path, text) => {
                syntax.parse(text, path).map_or_else(|error| vec![error], |new| self.take(new))
            }
        };
        if let (Snapshot::Found(path, _), more @ 1..) =
            (&snapshot, problems.len().saturating_sub(MOST_PROBLEMS))
        {
            problems.truncate(MOST_PROBLEMS);
            problems.push(invalid(format_args!("{} has {more} more faults", path.display())));
        }
        self.seen = snapshot;
        let earlier = std::mem::replace(&mut self.told, problems.clone());
        problems.retain(|problem| !earlier.contains(problem));
        problems
    }

    fn take(&mut self, mut new: Contents) -> Vec<Error> {
        let problems = [&new.errors[..], &new.warnings[..]].concat();
        let old = &self.contents;
        new.plain.keep_paths(&old.plain);
        new.forced.keep_paths(&old.forced);
        // A bad line may have been any setting's, so nothing is taken away until it is mended.
        if !new.errors.is_empty() || new.unfinished {
            let mut added = new.plain.clone();
            added.give_way_to(&old.plain);
            new.plain.keep_from(&old.plain, &Settings::default());
            new.forced.keep_from(&old.forced, &added);
        }
        self.contents = new;
        problems
    }
}

fn missing(source: &Source, path: &Path) -> Error {
    let text =
        format!("the {source} names {}, which does not exist; it is read once it does", path.display());
    io::Error::new(io::ErrorKind::NotFound, text).into()
}

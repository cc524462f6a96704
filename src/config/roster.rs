//! Which of the named outputs run, and why the others do not.

use std::fmt;
use std::path::{Path, PathBuf};

use rlog_sinks::Error;

use super::complaint::invalid;
use super::output::{Destination, Key, OutputName, OutputSettings};
use super::settings::Settings;
use super::slot::Source;
use super::values::Stream;

pub const MOST_OUTPUTS: usize = 32;

/// What the program has put in the place of configured destinations.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Replaced {
    #[default]
    Nothing,
    /// By `set_output`.
    StreamAndFile,
    /// By a sink.
    Everything,
}

/// Why an output does not run.
#[derive(Clone, Debug, PartialEq)]
pub enum Absence {
    Off,
    Replaced,
    NoDestination(OutputName),
    /// `None` is the main file.
    SharedPath(Option<OutputName>),
    TooMany,
}

impl fmt::Display for Absence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Off => f.write_str("the output is switched off"),
            Self::Replaced => {
                f.write_str("the program has put a sink of its own in the place of the configured ones")
            }
            Self::NoDestination(name) => write!(f, "{} is not set", Key::To(name.clone())),
            Self::SharedPath(Some(other)) => write!(f, "the output {other} writes to the same file"),
            Self::SharedPath(None) => f.write_str("its path is that of the main file"),
            Self::TooMany => write!(f, "a logger has at most {MOST_OUTPUTS} outputs"),
        }
    }
}

#[derive(Debug, Default)]
pub struct Roster<'a> {
    pub running: Vec<(&'a OutputName, &'a Destination, &'a OutputSettings)>,
    pub absent: Vec<(&'a OutputName, Absence)>,
}

impl<'a> Roster<'a> {
    /// Where outputs compete, those from the environment and from calls come first, and then earlier lines.
    pub fn of(settings: &'a Settings, replaced: Replaced) -> Self {
        let mut outputs: Vec<_> = settings.outputs.iter().collect();
        outputs.sort_unstable_by_key(|&(name, output)| match output.to.source() {
            Some(Source::File { line, .. }) => (*line, name),
            _ => (0, name),
        });
        let main = settings.main_file().filter(|_| replaced == Replaced::Nothing && !outputs.is_empty());
        let mut files = Vec::from_iter(main.map(|path| (identity(path), None)));
        let mut roster = Self::default();
        for (name, output) in outputs {
            let outcome = match output.to.value() {
                Some(Destination::Console(Stream::None)) => Err(Absence::Off),
                _ if replaced == Replaced::Everything => Err(Absence::Replaced),
                None => Err(Absence::NoDestination(name.clone())),
                Some(_) if roster.running.len() == MOST_OUTPUTS => Err(Absence::TooMany),
                Some(to @ Destination::File(path)) => claim(&mut files, path, name).map(|()| to),
                Some(to) => Ok(to),
            };
            match outcome {
                Ok(to) => roster.running.push((name, to, output)),
                Err(absence) => roster.absent.push((name, absence)),
            }
        }
        roster
    }

    /// One line for each output that was meant to run and does not.
    pub fn faults(&self) -> Vec<Error> {
        let faulty = self.absent.iter().filter(|(_, absence)| *absence != Absence::Off);
        faulty
            .map(|(name, absence)| invalid(format_args!("the output {name} is left out: {absence}")))
            .collect()
    }
}

fn claim(
    files: &mut Vec<(PathBuf, Option<OutputName>)>,
    path: &Path,
    name: &OutputName,
) -> Result<(), Absence> {
    let path = identity(path);
    if let Some((_, owner)) = files.iter().find(|(taken, _)| *taken == path) {
        return Err(Absence::SharedPath(owner.clone()));
    }
    files.push((path, Some(name.clone())));
    Ok(())
}

/// A path that is equal for any two spellings of a file, whether or not it exists yet. Devices go by their
/// spelling, since stdout and stderr are often one terminal.
fn identity(path: &Path) -> PathBuf {
    if path.starts_with("/dev") || path.starts_with("/proc") {
        path.to_owned()
    } else {
        resolved(path, &mut 40)
    }
}

fn resolved(path: &Path, links_left: &mut u8) -> PathBuf {
    let mut real = PathBuf::new();
    for part in path.components() {
        if part == std::path::Component::ParentDir {
            real.pop();
            continue;
        }
        match real.join(part).read_link() {
            Ok(target) if *links_left > 0 => {
                *links_left -= 1;
                real = resolved(&real.join(target), links_left);
            }
            _ => real.push(part),
        }
    }
    real
}

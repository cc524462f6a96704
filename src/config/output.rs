//! The settings of one named output, and the names that they have.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use rlog_sinks::{Address, Error};

use super::complaint::invalid;
use super::host;
use super::settings::{PREFIX, Setting, Settings};
use super::slot::Slot;
use super::values::{self, Stream};

/// The settings that an output can have for itself.
#[rustfmt::skip]
pub const OWN: [Setting; 19] = {
    use Setting::*;
    [
        LogLevel, TraceLevel, Suppress, Formatter, CallerInfo, ThreadId, TimeFormat, NoTime,
        MaxBytes, Generations, Rotate, Compress, MaxAge, MaxTotalBytes, Overflow, CrashSafe,
        TlsCa, TlsCert, TlsKey,
    ]
};

/// Letters and digits, in capitals.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct OutputName(String);

impl FromStr for OutputName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        if (1..=64).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
            return Ok(Self(text.to_ascii_uppercase()));
        }
        Err(invalid("the name of an output is up to 64 letters and digits"))
    }
}

impl fmt::Display for OutputName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// Where an output writes. [`Stream::None`] switches it off.
#[derive(Clone, Debug, PartialEq)]
pub enum Destination {
    File(PathBuf),
    Console(Stream),
    Collector(Address),
}

impl FromStr for Destination {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        // A mistyped address must not become a file. One letter is a drive.
        let has_scheme =
            text.split_once(':').is_some_and(|(start, _)| start.len() > 1 && !start.contains(['/', '\\']))
                || text.to_ascii_lowercase().starts_with("otlp+");
        let is_word =
            |name: &str| text.split('?').next().is_some_and(|start| start.eq_ignore_ascii_case(name));
        match values::stream(text) {
            Ok(stream) => Ok(Self::Console(stream)),
            Err(_) if values::is_off(text) => Ok(Self::Console(Stream::None)),
            Err(_)
                if ["console", "terminal", "file", "null", "disabled", "-"].into_iter().any(is_word)
                    || values::boolean(text).is_ok() =>
            {
                Err(invalid(format_args!("use stdout, stderr, none, an address, or a path such as ./{text}")))
            }
            Err(_) if has_scheme || ["syslog", "journald", "otlp"].into_iter().any(is_word) => {
                text.parse().map(Self::Collector)
            }
            Err(_) => host::written_path(text).map(Self::File),
        }
    }
}

/// The path that leads to `stream` on every system.
pub fn path_of(stream: Stream) -> Option<PathBuf> {
    match stream {
        Stream::Stdout => Some(host::path("/dev/stdout")),
        Stream::Stderr => Some(host::path("/dev/stderr")),
        Stream::None => None,
    }
}

/// Reads `RLOG_LOG_FILE`, whose words mean what they mean for an output. `None` is no file.
pub fn main_file(text: &str) -> Result<Option<PathBuf>, Error> {
    // Unlike an output's, its name may hold a colon, since it is never an address.
    let destination = match text.contains(':') && !text.contains(":/") {
        true => Destination::File(host::written_path(text)?),
        false => text.parse()?,
    };
    match destination {
        Destination::File(path) => Ok(Some(path)),
        Destination::Console(stream) => Ok(path_of(stream)),
        Destination::Collector(_) => Err(invalid("that is a collector's address; give it to RLOG_SHIP_TO")),
    }
}

/// What one source says about one output.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct OutputSettings {
    pub to: Slot<Destination>,
    pub own: Settings,
}

/// What a variable or a line sets.
#[derive(Clone, Debug, PartialEq)]
pub enum Key {
    Main(Setting),
    To(OutputName),
    Own(OutputName, Setting),
}

fn suffix(setting: Setting) -> &'static str {
    match setting {
        Setting::LogLevel => "LEVEL",
        _ => &setting.name()[PREFIX.len() + 1..],
    }
}

impl Key {
    /// Reads a name such as `RLOG_OUTPUT_ERRORS_TO`; `None` if it does not begin like one.
    pub fn of_output(name: &str, prefix: &str) -> Option<Result<Self, Error>> {
        let name = name.to_ascii_uppercase();
        let rest = name.strip_prefix(&prefix.to_ascii_uppercase())?.strip_prefix("_OUTPUT_")?;
        let (output, end) = rest.split_once('_').unwrap_or((rest, ""));
        let is_it =
            |&setting: &Setting| end == suffix(setting) || setting.name() == format!("{PREFIX}_{end}");
        Some(output.parse().and_then(|output| match OWN.into_iter().find(is_it) {
            Some(setting) => Ok(Self::Own(output, setting)),
            None if end == "TO" => Ok(Self::To(output)),
            None => Err(invalid(format_args!(
                "write {prefix}_OUTPUT_, a name of letters and digits, and one of _TO, _{}",
                Vec::from_iter(OWN.into_iter().map(suffix)).join(", _")
            ))),
        }))
    }

    /// Whether its value is a path.
    pub fn is_path(&self) -> bool {
        matches!(self, Self::Main(Setting::File | Setting::ConfFile))
    }

    /// Whether its value may be a pattern or a time layout, in which quotes and `#` are text.
    pub fn is_free_text(&self) -> bool {
        use Setting::{ConsoleFormatter, FileFormatter, Formatter, TimeFormat};
        let (Self::Main(setting) | Self::Own(_, setting)) = self else { return false };
        matches!(setting, Formatter | FileFormatter | ConsoleFormatter | TimeFormat)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Main(setting) => f.write_str(setting.name()),
            Self::To(output) => write!(f, "{PREFIX}_OUTPUT_{output}_TO"),
            Self::Own(output, setting) => write!(f, "{PREFIX}_OUTPUT_{output}_{}", suffix(*setting)),
        }
    }
}

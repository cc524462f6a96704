//! The table of settings. One [`Settings`] holds what one source says; sources are laid over each other.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use rlog_sinks::internal::invalid;
use rlog_sinks::{Address, Error, Format, Overflow, Period, TimeFormat};

use super::parsed::Parsed;
use super::rules::{Depth, Rules, Suppressed, Threshold};
use super::rust_log;
use super::values::{self, Stream};

/// Where the value of a setting comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Source {
    /// The preset, or the built-in default.
    Preset,
    /// The environment variable of this name.
    Variable(String),
    /// A call in the program.
    Call,
    /// A line of a conf file.
    #[non_exhaustive]
    File {
        /// The file.
        path: PathBuf,
        /// The line, counted from 1.
        line: usize,
    },
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Preset => f.write_str("preset"),
            Self::Variable(name) => write!(f, "variable {name}"),
            Self::Call => f.write_str("call"),
            Self::File { path, line } => write!(f, "{}:{line}", path.display()),
        }
    }
}

/// One setting as it is in force, from [`Config::explain`](crate::Config::explain).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct InForce {
    /// The setting's name, such as `RLOG_LOG_LEVEL`.
    pub name: &'static str,
    /// Its value as it was written; `None` if nothing sets it.
    pub value: Option<String>,
    /// What set it.
    pub source: Source,
}

impl fmt::Display for InForce {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.value {
            Some(value) => write!(f, "{} = {value} ({})", self.name, self.source),
            None => write!(f, "{} is not set", self.name),
        }
    }
}

/// One setting in one source: its value, how that was written, and where.
#[derive(Clone, Debug, PartialEq)]
pub struct Slot<T>(Option<(T, String, Source)>);

impl<T> Default for Slot<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T: Clone> Slot<T> {
    pub fn new(value: T, text: impl fmt::Display, source: Source) -> Self {
        Self(Some((value, text.to_string(), source)))
    }

    pub fn value(&self) -> Option<&T> {
        self.0.as_ref().map(|(value, ..)| value)
    }

    pub fn get(&self) -> Option<T> {
        self.value().cloned()
    }

    pub fn text(&self) -> Option<&str> {
        self.0.as_ref().map(|(_, text, _)| text.as_str())
    }

    fn is_preset(&self) -> bool {
        matches!(self.0, None | Some((_, _, Source::Preset)))
    }

    /// Takes what is good in `parsed`. If nothing is, the slot stays as it was.
    fn fill(&mut self, parsed: Parsed<T>, text: &str, source: &Source) -> Vec<Error> {
        if let Some(value) = parsed.value {
            *self = Self::new(value, text, source.clone());
        }
        parsed.errors
    }

    fn in_force(&self, name: &'static str) -> InForce {
        let source = self.0.as_ref().map_or(Source::Preset, |(_, _, source)| source.clone());
        InForce { name, value: self.text().map(String::from), source }
    }

    /// Keeps the earlier value if the text is the same, so that a relative path stays where it was.
    fn keep(&mut self, earlier: &Self) {
        if let (Some((value, text, _)), Some((kept, same, _))) = (&mut self.0, &earlier.0)
            && text == same
        {
            value.clone_from(kept);
        }
    }
}

macro_rules! settings {
    ($($variant:ident $name:literal $field:ident: $type:ty = $parse:expr;)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Setting { $($variant),+ }

        impl Setting {
            pub const ALL: &[Setting] = &[$(Self::$variant),+];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),+ }
            }
        }

        #[derive(Clone, Debug, Default, PartialEq)]
        pub struct Settings {
            $(pub $field: Slot<$type>,)+
            /// The root logger's label, which only a logger tree or the program can give.
            pub label: Option<String>,
        }

        impl Settings {
            fn fill(&mut self, setting: Setting, text: &str, source: &Source) -> Vec<Error> {
                match setting { $(Setting::$variant => self.$field.fill($parse(text).into(), text, source)),+ }
            }

            pub fn unset(&mut self, setting: Setting) {
                match setting { $(Setting::$variant => self.$field = Slot::default()),+ }
            }

            /// Takes every setting that `higher` has.
            pub fn overlay(&mut self, higher: &Self) {
                $(if higher.$field.0.is_some() { self.$field.clone_from(&higher.$field); })+
                self.label = higher.label.clone().or(self.label.take());
            }

            pub fn explain(&self) -> Vec<InForce> {
                vec![$(self.$field.in_force($name)),+]
            }
        }
    };
}

settings! {
    LogLevel "RLOG_LOG_LEVEL" log_level: Rules<Threshold> = Rules::parse;
    TraceLevel "RLOG_TRACE_LEVEL" trace_level: Rules<Depth> = Rules::parse;
    RustLog "RUST_LOG" rust_log: Rules<Threshold> = rust_log::parse;
    Suppress "RLOG_SUPPRESS" suppress: Suppressed = |text| Ok(Suppressed::parse(text));
    ConsoleLevel "RLOG_CONSOLE_LEVEL" console_level: Threshold = str::parse::<Threshold>;
    CallerInfo "RLOG_CALLER_INFO" caller_info: bool = values::boolean;
    ThreadId "RLOG_THREAD_ID" thread_id: bool = values::boolean;
    TimeFormat "RLOG_TIME_FORMAT" time_format: TimeFormat = str::parse::<TimeFormat>;
    NoTime "RLOG_LOG_NOTIME" no_time: bool = values::boolean;
    Formatter "RLOG_FORMATTER" format: Option<Format> = values::format;
    Stream "RLOG_LOG_STREAM" stream: Stream = values::stream;
    File "RLOG_LOG_FILE" file: PathBuf = values::written_path;
    MaxBytes "RLOG_MAX_BYTES" max_bytes: u64 = values::size;
    Generations "RLOG_GENERATIONS" generations: u32 = values::count;
    Rotate "RLOG_ROTATE" rotate: Option<Period> = values::period;
    Compress "RLOG_COMPRESS" compress: bool = values::compress;
    MaxAge "RLOG_MAX_AGE" max_age: Duration = values::age;
    MaxTotalBytes "RLOG_MAX_TOTAL_BYTES" max_total_bytes: u64 = values::size;
    Overflow "RLOG_OVERFLOW" overflow: Overflow = values::overflow;
    CrashSafe "RLOG_CRASH_SAFE" crash_safe: bool = values::boolean;
    ShipTo "RLOG_SHIP_TO" ship_to: Address = str::parse::<Address>;
    ConfFile "RLOG_CONF_FILE" conf_file: PathBuf = values::written_path;
    CheckInterval "RLOG_CONF_CHECK_INTERVAL" check_interval: Duration = values::interval;
    SpanLevel "RLOG_SPAN_LEVEL" span_level: Threshold = str::parse::<Threshold>;
    SpanTimes "RLOG_SPAN_TIMES" span_times: bool = values::boolean;
}

/// The prefix of the settings' usual names.
pub const PREFIX: &str = "RLOG";

impl Setting {
    /// The names that the setting has under `prefix`. If both are set, the later counts.
    pub fn names(self, prefix: &str) -> Vec<String> {
        let alias = (self == Self::ThreadId).then_some("RLOG_GOROUTINE_ID");
        let renamed = |name: &str| match name.strip_prefix(PREFIX) {
            Some(rest) => Some(format!("{prefix}{rest}")),
            None => (prefix == PREFIX).then(|| name.to_owned()),
        };
        alias.into_iter().chain([self.name()]).filter_map(renamed).collect()
    }
}

impl Settings {
    /// Reads the value of `setting`, which `source` calls `name`, and returns a line for each fault in it.
    pub fn read(&mut self, setting: Setting, name: &str, text: &str, source: &Source) -> Vec<Error> {
        if text.is_empty() {
            self.unset(setting);
            return Vec::new();
        }
        self.fill(setting, text, source)
            .into_iter()
            .map(|error| complaint(source, name, text, error))
            .collect()
    }

    /// Keeps relative paths that `earlier` had already fixed.
    pub fn keep_paths(&mut self, earlier: &Self) {
        self.file.keep(&earlier.file);
        self.conf_file.keep(&earlier.conf_file);
    }

    /// The level rules: `RUST_LOG` counts only if `RLOG_LOG_LEVEL` is set nowhere.
    pub fn levels(&self) -> Option<&Rules<Threshold>> {
        self.rust_log.value().filter(|_| self.log_level.is_preset()).or(self.log_level.value())
    }
}

/// The line that tells of a bad value.
pub fn complaint(source: &Source, name: &str, text: &str, fault: impl fmt::Display) -> Error {
    let text: String = text.chars().take(200).collect();
    let fault: String = fault.to_string().chars().take(400).collect();
    match source {
        Source::File { .. } => invalid(format_args!("{source}: {name}={text:?}: {fault}")),
        Source::Variable(_) => invalid(format_args!("{name}={text:?} in the environment: {fault}")),
        _ => invalid(format_args!("{name}={text:?}: {fault}")),
    }
}

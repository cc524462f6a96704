//! The table of settings. One [`Settings`] holds what one source says; sources are laid over each other.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use rlog_sinks::internal::{Rate, invalid, without_secrets};
use rlog_sinks::{Address, Error, Format, Overflow, Period, TimeFormat};

use super::complaint::complaint;
use super::output::{Destination, Key, OutputName, OutputSettings};
use super::parsed::Parsed;
use super::roster::{Absence, MOST_OUTPUTS};
use super::rules::{Depth, Rules, Suppressed, Threshold};
use super::rust_log;
use super::secrets::Secrets;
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

    pub fn map<U>(self, change: impl FnOnce(T) -> U) -> Slot<U> {
        Slot(self.0.map(|(value, text, source)| (change(value), text, source)))
    }

    /// Its text and its source.
    pub fn written(&self) -> Option<(&str, &Source)> {
        self.0.as_ref().map(|(_, text, source)| (text.as_str(), source))
    }

    pub fn source(&self) -> Option<&Source> {
        self.written().map(|(_, source)| source)
    }

    fn overlay(&mut self, higher: &Self) {
        if higher.0.is_some() {
            self.clone_from(higher);
        }
    }

    pub fn is_preset(&self) -> bool {
        matches!(self.0, None | Some((_, _, Source::Preset)))
    }

    fn unless_preset(&self) -> Self {
        if self.is_preset() { Self::default() } else { self.clone() }
    }

    /// Takes what is good in `text`. If nothing is, the slot stays as it was. Empty text empties it.
    fn fill<P: Into<Parsed<T>>>(&mut self, parse: fn(&str) -> P, text: &str, source: &Source) -> Vec<Error> {
        if text.is_empty() {
            *self = Self::default();
            return Vec::new();
        }
        let parsed = parse(text).into();
        if let Some(value) = parsed.value {
            *self = Self::new(value, text, source.clone());
        }
        parsed.errors
    }

    /// Keeps an address's password out of the text, which is shown.
    fn hide_secrets(&mut self) {
        if let Some((_, text, _)) = &mut self.0 {
            *text = without_secrets(text);
        }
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

impl Slot<Secrets> {
    /// Secrets add up: no source or line lifts another's.
    fn add(&mut self, later: &Self) {
        match (&mut self.0, &later.0) {
            (Some((secrets, text, source)), Some((more, more_text, more_source))) => {
                if secrets.extend(more) {
                    text.extend([",", more_text]);
                    source.clone_from(more_source);
                }
            }
            _ => self.overlay(later),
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
            pub outputs: BTreeMap<OutputName, OutputSettings>,
        }

        impl Settings {
            fn fill(&mut self, setting: Setting, text: &str, source: &Source) -> Vec<Error> {
                match setting { $(Setting::$variant => self.$field.fill($parse, text, source)),+ }
            }

            pub fn unset(&mut self, setting: Setting) {
                match setting { $(Setting::$variant => self.$field = Slot::default()),+ }
            }

            /// Takes every setting that `higher` has.
            pub fn overlay(&mut self, higher: &Self) {
                let mut secrets = std::mem::take(&mut self.redact);
                secrets.add(&higher.redact);
                $(self.$field.overlay(&higher.$field);)+
                self.redact = secrets;
                self.label = higher.label.clone().or(self.label.take());
                for (name, higher) in &higher.outputs {
                    let output = self.outputs.entry(name.clone()).or_default();
                    output.to.overlay(&higher.to);
                    output.own.overlay(&higher.own);
                }
            }

            /// The text and the source of `setting`, if it is set.
            pub fn written(&self, setting: Setting) -> Option<(&str, &Source)> {
                match setting { $(Setting::$variant => self.$field.written()),+ }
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
    FileFormatter "RLOG_FILE_FORMATTER" file_format: Option<Format> = values::format;
    ConsoleFormatter "RLOG_CONSOLE_FORMATTER" console_format: Option<Format> = values::format;
    Fields "RLOG_FIELDS" fields: Vec<(String, String)> = values::fields;
    Redact "RLOG_REDACT" redact: Secrets = Secrets::parse;
    RateLimit "RLOG_RATE_LIMIT" rate_limit: Option<Rate> = values::rate;
    FlightRecorder "RLOG_FLIGHT_RECORDER" flight_recorder: usize = values::reserve;
    TlsCa "RLOG_TLS_CA" tls_ca: PathBuf = values::pem_file;
    TlsCert "RLOG_TLS_CERT" tls_cert: PathBuf = values::pem_file;
    TlsKey "RLOG_TLS_KEY" tls_key: PathBuf = values::pem_file;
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
    /// Reads the value of `key`, which `source` calls `name`, and returns a line for each fault in it.
    pub fn read(&mut self, key: &Key, name: &str, text: &str, source: &Source) -> Vec<Error> {
        let errors = match key {
            Key::Main(Setting::Redact) => {
                let mut line = Self::default();
                let errors = line.fill(Setting::Redact, text, source);
                self.redact.add(&line.redact);
                errors
            }
            Key::Main(setting) => self.fill(*setting, text, source),
            Key::To(output) => self.edit_output(output, |it| it.to.fill(str::parse, text, source)),
            Key::Own(output, setting) => self.edit_output(output, |it| it.own.fill(*setting, text, source)),
        };
        self.ship_to.hide_secrets();
        for output in self.outputs.values_mut() {
            if let Some(Destination::Collector(_)) = output.to.value() {
                output.to.hide_secrets();
            }
        }
        errors.into_iter().map(|error| complaint(source, name, text, error)).collect()
    }

    /// An output is there for as long as it has some setting.
    fn edit_output(
        &mut self,
        name: &OutputName,
        edit: impl FnOnce(&mut OutputSettings) -> Vec<Error>,
    ) -> Vec<Error> {
        let mut output = self.outputs.remove(name).unwrap_or_default();
        // Well past the limit, so that those which are switched off do not use it up.
        if self.outputs.len() >= 3 * MOST_OUTPUTS {
            return vec![invalid(Absence::TooMany)];
        }
        let errors = edit(&mut output);
        if output != OutputSettings::default() {
            self.outputs.insert(name.clone(), output);
        }
        errors
    }

    /// Empties every setting that `other` has, but for the secrets.
    pub fn give_way_to(&mut self, other: &Self) {
        for &setting in Setting::ALL
            .iter()
            .filter(|&&setting| setting != Setting::Redact && other.written(setting).is_some())
        {
            self.unset(setting);
        }
        for (name, output) in &mut self.outputs {
            let Some(other) = other.outputs.get(name) else { continue };
            output.own.give_way_to(&other.own);
            if other.to.value().is_some() {
                output.to = Slot::default();
            }
        }
        self.outputs.retain(|_, output| *output != OutputSettings::default());
    }

    /// The settings of an output: its `own`, over those that it takes from these.
    pub fn for_output(&self, own: &Self) -> Self {
        let mut settings = Self { outputs: BTreeMap::new(), ..self.clone() };
        // A preset's own way of writing lines is not handed down.
        (settings.format, settings.time_format) =
            (self.format.unless_preset(), self.time_format.unless_preset());
        if own.format.value().is_some() {
            (settings.file_format, settings.console_format) = Default::default();
        }
        // Traces are shown whatever the level is, so they would turn up in a file of errors.
        if own.log_level.value().is_some() {
            settings.trace_level = Slot::default();
        }
        settings.overlay(own);
        settings
    }

    pub fn has_rules(&self) -> bool {
        [Setting::LogLevel, Setting::TraceLevel, Setting::Suppress]
            .into_iter()
            .any(|rules| self.written(rules).is_some())
    }

    /// Keeps relative paths that `earlier` had already fixed.
    pub fn keep_paths(&mut self, earlier: &Self) {
        self.file.keep(&earlier.file);
        self.conf_file.keep(&earlier.conf_file);
        self.tls_ca.keep(&earlier.tls_ca);
        self.tls_cert.keep(&earlier.tls_cert);
        self.tls_key.keep(&earlier.tls_key);
        for (name, output) in &mut self.outputs {
            let Some(earlier) = earlier.outputs.get(name) else { continue };
            output.own.keep_paths(&earlier.own);
            if let Some(Destination::File(_)) = output.to.value() {
                output.to.keep(&earlier.to);
            }
        }
    }

    /// The level rules: `RUST_LOG` counts only if `RLOG_LOG_LEVEL` is set nowhere.
    pub fn levels(&self) -> Option<&Rules<Threshold>> {
        self.rust_log.value().filter(|_| self.log_level.is_preset()).or(self.log_level.value())
    }
}

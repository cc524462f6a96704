//! The table of settings. One [`Settings`] holds what one source says; sources are laid over each other.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use rlog_sinks::{Address, Error, Format, Overflow, Period, TimeFormat};

use super::complaint::{complaint, invalid};
use super::host;
use super::output::{self, Destination, Key, OutputName, OutputSettings};
use super::roster::{Absence, MOST_OUTPUTS};
use super::rules::{Depth, Rules, Suppressed, Threshold};
use super::rust_log;
use super::secrets::Secrets;
use super::slot::{Slot, Source};
use super::values::{self, Rate, Stream};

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
    Suppress "RLOG_SUPPRESS" suppress: Suppressed = Suppressed::parse_checked;
    ConsoleLevel "RLOG_CONSOLE_LEVEL" console_level: Threshold = str::parse::<Threshold>;
    CallerInfo "RLOG_CALLER_INFO" caller_info: bool = values::boolean;
    ThreadId "RLOG_THREAD_ID" thread_id: bool = values::boolean;
    TimeFormat "RLOG_TIME_FORMAT" time_format: TimeFormat = str::parse::<TimeFormat>;
    NoTime "RLOG_LOG_NOTIME" no_time: bool = values::boolean;
    Formatter "RLOG_FORMATTER" format: Option<Format> = values::format;
    Stream "RLOG_LOG_STREAM" stream: Stream = values::stream;
    File "RLOG_LOG_FILE" file: Option<PathBuf> = output::main_file;
    MaxBytes "RLOG_MAX_BYTES" max_bytes: u64 = values::size;
    Generations "RLOG_GENERATIONS" generations: u32 = values::count;
    Rotate "RLOG_ROTATE" rotate: Option<Period> = values::period;
    Compress "RLOG_COMPRESS" compress: bool = values::compress;
    MaxAge "RLOG_MAX_AGE" max_age: Duration = values::age;
    MaxTotalBytes "RLOG_MAX_TOTAL_BYTES" max_total_bytes: u64 = values::budget;
    Overflow "RLOG_OVERFLOW" overflow: Overflow = values::overflow;
    CrashSafe "RLOG_CRASH_SAFE" crash_safe: bool = values::boolean;
    ShipTo "RLOG_SHIP_TO" ship_to: Address = str::parse::<Address>;
    ConfFile "RLOG_CONF_FILE" conf_file: PathBuf = host::written_path;
    CheckInterval "RLOG_CONF_CHECK_INTERVAL" check_interval: Duration = values::interval;
    SpanLevel "RLOG_SPAN_LEVEL" span_level: Threshold = str::parse::<Threshold>;
    SpanTimes "RLOG_SPAN_TIMES" span_times: bool = values::boolean;
    FileFormatter "RLOG_FILE_FORMATTER" file_format: Option<Format> = values::format;
    ConsoleFormatter "RLOG_CONSOLE_FORMATTER" console_format: Option<Format> = values::format;
    Fields "RLOG_FIELDS" fields: Vec<(String, String)> = values::fields;
    Redact "RLOG_REDACT" redact: Secrets = Secrets::parse;
    RateLimit "RLOG_RATE_LIMIT" rate_limit: Option<Rate> = values::rate;
    FlightRecorder "RLOG_FLIGHT_RECORDER" flight_recorder: usize = values::recorder_size;
    TlsCa "RLOG_TLS_CA" tls_ca: PathBuf = host::pem_file;
    TlsCert "RLOG_TLS_CERT" tls_cert: PathBuf = host::pem_file;
    TlsKey "RLOG_TLS_KEY" tls_key: PathBuf = host::pem_file;
    RedactDefaults "RLOG_REDACT_DEFAULTS" redact_defaults: bool = values::boolean;
    Signals "RLOG_SIGNALS" signals: bool = values::boolean;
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
        // An address shows itself without its secrets.
        self.ship_to.edit(|address, text| *text = address.to_string());
        for output in self.outputs.values_mut() {
            output.to.edit(|to, text| {
                if let Destination::Collector(address) = to {
                    *text = address.to_string();
                }
            });
        }
        // Any of the fields may be a secret, and the setting that says so may not have been read yet.
        if !errors.is_empty() && text.contains(&format!(" {PREFIX}_")) {
            return vec![complaint(source, name, None, &"write each setting on a line of its own")];
        }
        let shown = (*key != Key::Main(Setting::Fields)).then_some(text);
        errors.into_iter().map(|error| complaint(source, name, shown, &error)).collect()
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

    /// Takes over what `earlier` had and a faulty conf file no longer sets validly, unless that has
    /// `moved` to a line of another rank. A list with a bad item keeps its earlier items too.
    pub fn keep_from(&mut self, earlier: &Self, moved: &Self) {
        self.keep_items(earlier);
        let mut kept = earlier.clone();
        kept.give_way_to(moved);
        kept.overlay(self);
        *self = kept;
    }

    fn keep_items(&mut self, earlier: &Self) {
        self.log_level.mend(&earlier.log_level, Rules::keep_from);
        self.rust_log.mend(&earlier.rust_log, Rules::keep_from);
        self.trace_level.mend(&earlier.trace_level, Rules::keep_from);
        self.fields.mend(&earlier.fields, |fields, earlier| {
            let kept = earlier.iter().filter(|(key, _)| fields.iter().all(|(other, _)| other != key));
            *fields = kept.chain(&*fields).cloned().collect();
        });
        for (name, output) in &mut self.outputs {
            if let Some(earlier) = earlier.outputs.get(name) {
                output.own.keep_items(&earlier.own);
            }
        }
    }

    /// The keys that are redacted: those of `RLOG_REDACT`, and the usual ones unless they are switched off.
    pub fn secrets(&self) -> Option<Secrets> {
        let mut secrets = self.redact.get();
        if self.redact_defaults.get() == Some(true) {
            secrets.get_or_insert_default().extend(&Secrets::usual());
        }
        secrets
    }

    pub fn main_file(&self) -> Option<&PathBuf> {
        self.file.value()?.as_ref()
    }

    /// The console's stream, if it has one. A preset's gives way to a main file on that same stream.
    pub fn console_stream(&self) -> Option<Stream> {
        let stream = self.stream.get()?;
        let path = output::path_of(stream)?;
        let is_doubled = self.stream.is_preset() && self.main_file() == Some(&path);
        (!is_doubled).then_some(stream)
    }

    /// The level rules: `RUST_LOG` counts only if `RLOG_LOG_LEVEL` is set nowhere.
    pub fn levels(&self) -> Option<&Rules<Threshold>> {
        self.rust_log.value().filter(|_| self.log_level.is_preset()).or(self.log_level.value())
    }
}

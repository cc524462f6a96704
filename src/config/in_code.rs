//! Settings given by the program. They rank with the environment.

use std::path::Path;
use std::time::Duration;

use rlog_sinks::{Address, Error, Format, Level, Overflow, Period, TimeFormat};

use super::Config;
use super::complaint::invalid;
use super::host;
use super::output::{Destination, Key, OWN, OutputSettings};
use super::rules::{Rules, Suppressed, Threshold};
use super::settings::Setting;
use super::slot::{Slot, Source};
use super::values::{Rate, Stream, overflow_text};

/// Methods that set one slot each: its value, and the text that explains it.
macro_rules! setters {
    ($($(#[$meta:meta])* $name:ident($argument:ident: $type:ty) => $slot:ident = $value:expr, $text:expr;)+) => {$(
        $(#[$meta])*
        pub fn $name(mut self, $argument: $type) -> Self {
            let text = $text.to_string();
            self.calls.$slot = Slot::new($value, text, Source::Call);
            self
        }
    )+};
}

fn lowercase(value: impl std::fmt::Debug) -> String {
    format!("{value:?}").to_lowercase()
}

impl Config {
    setters! {
        /// One level for every place, as `RLOG_LOG_LEVEL`.
        level(level: Level) => log_level = Rules::uniform(level.into()), level;
        /// Hides the DEBUG and TRACE records of these files, as `RLOG_SUPPRESS`.
        suppress(files: &str) => suppress = Suppressed::parse(files), files;
        /// The console's own threshold, as `RLOG_CONSOLE_LEVEL`.
        console_level(level: Level) => console_level = level.into(), level;
        /// The console's stream, as `RLOG_LOG_STREAM`.
        stream(stream: Stream) => stream = stream, lowercase(stream);
        /// The format of console and file, as `RLOG_FORMATTER`.
        format(format: Format) => format = Some(format), format;
        /// The format of files alone, as `RLOG_FILE_FORMATTER`.
        file_format(format: Format) => file_format = Some(format), format;
        /// The format of consoles alone, as `RLOG_CONSOLE_FORMATTER`.
        console_format(format: Format) => console_format = Some(format), format;
        /// How times are written, as `RLOG_TIME_FORMAT`.
        time_format(time_format: TimeFormat) => time_format = time_format, time_format;
        /// Whether times are written; the opposite of `RLOG_LOG_NOTIME`.
        show_time(show_time: bool) => no_time = !show_time, !show_time;
        /// Whether lines say where the call was made, as `RLOG_CALLER_INFO`.
        caller_info(caller_info: bool) => caller_info = caller_info, caller_info;
        /// Whether caller info includes the thread id, as `RLOG_THREAD_ID`.
        thread_id(thread_id: bool) => thread_id = thread_id, thread_id;
        /// The live file, as `RLOG_LOG_FILE`. A relative path is fixed now.
        file(path: impl AsRef<Path>) => file = Some(host::path(path.as_ref())), path.as_ref().display();
        /// The size at which the file rotates, as `RLOG_MAX_BYTES`.
        max_bytes(max_bytes: u64) => max_bytes = max_bytes, max_bytes;
        /// How many files are kept, as `RLOG_GENERATIONS`.
        generations(generations: u32) => generations = generations, generations;
        /// Rotation by local time, as `RLOG_ROTATE`.
        rotate(period: Period) => rotate = Some(period), lowercase(period);
        /// Whether old files are compressed, as `RLOG_COMPRESS`.
        #[cfg(feature = "gzip")]
        compress(compress: bool) => compress = compress, compress;
        /// Retention by age, as `RLOG_MAX_AGE`.
        max_age(max_age: Duration) => max_age = max_age, lowercase(max_age);
        /// Retention by disk space, as `RLOG_MAX_TOTAL_BYTES`.
        max_total_bytes(max_total_bytes: u64) => max_total_bytes = max_total_bytes, max_total_bytes;
        /// What a call does when the file's queue is full, as `RLOG_OVERFLOW`.
        overflow(overflow: Overflow) => overflow = overflow, overflow_text(overflow);
        /// Sets [`overflow`](Self::overflow) to [`Overflow::BlockFor`], as a time in `RLOG_OVERFLOW` does.
        block_for(timeout: Duration) => overflow = Overflow::BlockFor(timeout), overflow_text(Overflow::BlockFor(timeout));
        /// Whether the file's queue survives SIGKILL, as `RLOG_CRASH_SAFE`.
        crash_safe(crash_safe: bool) => crash_safe = crash_safe, crash_safe;
        /// Whether the default logger's queues are drained before a signal ends the process, as `RLOG_SIGNALS`.
        signals(signals: bool) => signals = signals, signals;
        /// Whether keys such as `password` are redacted beside those of [`redact`](Self::redact), as `RLOG_REDACT_DEFAULTS`.
        redact_defaults(redact_defaults: bool) => redact_defaults = redact_defaults, redact_defaults;
        /// A collector as one more destination, as `RLOG_SHIP_TO`.
        ship_to(address: Address) => ship_to = address, address;
        /// The PEM file of the authorities that a collector's certificate must come from, as `RLOG_TLS_CA`.
        #[cfg(feature = "tls")]
        tls_ca(path: impl AsRef<Path>) => tls_ca = host::path(path.as_ref()), path.as_ref().display();
        /// The PEM file of the client's certificate, as `RLOG_TLS_CERT`.
        #[cfg(feature = "tls")]
        tls_cert(path: impl AsRef<Path>) => tls_cert = host::path(path.as_ref()), path.as_ref().display();
        /// The PEM file of the client's key, as `RLOG_TLS_KEY`.
        #[cfg(feature = "tls")]
        tls_key(path: impl AsRef<Path>) => tls_key = host::path(path.as_ref()), path.as_ref().display();
        /// Shows `tracing`'s spans from this level up whatever the rules say, as `RLOG_SPAN_LEVEL`.
        span_level(level: Level) => span_level = level.into(), level;
        /// Whether a span that is shown logs its time when it closes, as `RLOG_SPAN_TIMES`.
        span_times(span_times: bool) => span_times = span_times, span_times;
        /// How many hidden DEBUG records are kept for the main file's next ERROR, as `RLOG_FLIGHT_RECORDER`.
        flight_recorder(records: usize) => flight_recorder = records, records;
        /// The conf file, as `RLOG_CONF_FILE`. It need not exist.
        conf_file(path: impl AsRef<Path>) => conf_file = host::path(path.as_ref()), path.as_ref().display();
        /// How often the conf file is checked, as `RLOG_CONF_CHECK_INTERVAL`. Zero reads it once.
        check_interval(interval: Duration) => check_interval = interval, interval.as_secs_f64();
    }

    /// The root logger's label, with which its children's labels begin.
    pub fn label(mut self, label: impl Into<String>) -> Self {
        self.calls.label = Some(label.into());
        self
    }

    /// Level rules such as `WARN,db.rs=DEBUG`, as `RLOG_LOG_LEVEL`. Empty text takes back an earlier call.
    ///
    /// # Errors
    /// If any rule is bad.
    pub fn level_rules(self, rules: &str) -> Result<Self, Error> {
        self.read(Setting::LogLevel, rules)
    }

    /// Rules for trace depths such as `1,parser.rs=5`, as `RLOG_TRACE_LEVEL`.
    ///
    /// # Errors
    /// If any rule is bad.
    pub fn trace_rules(self, rules: &str) -> Result<Self, Error> {
        self.read(Setting::TraceLevel, rules)
    }

    /// Level rules in the place of the preset's, so below every other source: `RLOG_LOG_LEVEL` or
    /// `RUST_LOG` replaces them whole, from the environment or from any line of the conf file.
    ///
    /// ```
    /// use rlog::{Config, Preset};
    ///
    /// let config = Config::from(Preset::Service).default_level_rules("INFO,hyper=WARN")?;
    /// # Ok::<(), rlog::Error>(())
    /// ```
    ///
    /// # Errors
    /// If any rule is bad.
    pub fn default_level_rules(mut self, rules: &str) -> Result<Self, Error> {
        let (setting, rules) = (Setting::LogLevel, rules.trim());
        let errors = self.defaults.read(&Key::Main(setting), setting.name(), rules, &Source::Preset);
        errors.into_iter().next().map_or(Ok(self), Err)
    }

    /// The level that a command line has asked for, or none to show nothing.
    pub(crate) fn verbosity(self, lowest: Option<Level>) -> Self {
        Self { verbosity: Some(lowest.map_or(Threshold::NONE, Threshold::from)), ..self }
    }

    /// Text fields for every record, such as `service=shop,env=prod`, as `RLOG_FIELDS`.
    ///
    /// # Errors
    /// If any pair is bad.
    pub fn fields(self, fields: &str) -> Result<Self, Error> {
        self.read(Setting::Fields, fields)
    }

    /// Globs such as `password,*token` for the keys whose values become `[redacted]`, as `RLOG_REDACT`.
    /// They add to those of earlier calls and of other sources. Messages are not searched.
    ///
    /// # Errors
    /// If any glob is bad.
    pub fn redact(self, keys: &str) -> Result<Self, Error> {
        self.read(Setting::Redact, keys)
    }

    /// At most `burst` records from each call site in each `window`, as `RLOG_RATE_LIMIT`.
    pub fn rate_limit(mut self, burst: u32, window: Duration) -> Self {
        let text = format!("{burst}/{}s", window.as_secs_f64());
        self.calls.rate_limit = Slot::new(Some(Rate { burst, window }), text, Source::Call);
        self
    }

    /// One more destination, as the `RLOG_OUTPUT_<NAME>_` settings. `output` has the calls for it
    /// alone: one of [`file`](Self::file), [`stream`](Self::stream) and [`ship_to`](Self::ship_to),
    /// and its own rules, format and rotation. They replace those of an earlier call with this name.
    ///
    /// ```
    /// use rlog::{Config, Level, Preset};
    ///
    /// let errors = Config::new().file("errors.log").level(Level::Error).generations(10);
    /// let config = Config::from(Preset::Service).output("errors", errors)?;
    /// # Ok::<(), rlog::Error>(())
    /// ```
    ///
    /// # Errors
    /// If `name` is not letters and digits, or `output` has two destinations, a size or count of
    /// zero, or a setting that is for the whole logger.
    pub fn output(mut self, name: &str, output: Self) -> Result<Self, Error> {
        output.validate()?;
        let mut own = output.calls;
        let mut given = [
            std::mem::take(&mut own.file)
                .map(|path| path.map_or(Destination::Console(Stream::None), Destination::File)),
            std::mem::take(&mut own.stream).map(Destination::Console),
            std::mem::take(&mut own.ship_to).map(Destination::Collector),
        ]
        .into_iter()
        .filter(|to| to.value().is_some());
        let to = given.next().unwrap_or_default();
        let misplaced =
            Setting::ALL.iter().find(|&setting| !OWN.contains(setting) && own.written(*setting).is_some());
        let refuse = |fault: &dyn std::fmt::Display| invalid(format_args!("the output {name:?}: {fault}"));
        match misplaced {
            Some(setting) => Err(refuse(&format_args!("{} is for the whole logger", setting.name()))),
            None if own.label.is_some() || !own.outputs.is_empty() => {
                Err(refuse(&"it can have no label or outputs"))
            }
            None if given.next().is_some() => Err(refuse(&"it can have only one destination")),
            None => {
                self.calls
                    .outputs
                    .insert(name.parse().map_err(|fault| refuse(&fault))?, OutputSettings { to, own });
                Ok(self)
            }
        }
    }

    fn read(mut self, setting: Setting, text: &str) -> Result<Self, Error> {
        let errors = self.calls.read(&Key::Main(setting), setting.name(), text.trim(), &Source::Call);
        errors.into_iter().next().map_or(Ok(self), Err)
    }

    /// Refuses the zeroes that text never gets past its parser with.
    pub(crate) fn validate(&self) -> Result<(), Error> {
        let calls = &self.calls;
        if let Some((text, _)) = calls.rate_limit.written()
            && calls.rate_limit.get().flatten().is_some_and(|rate| rate.burst == 0 || rate.window.is_zero())
        {
            return self.clone().read(Setting::RateLimit, text).map(drop);
        }
        let counts = [
            (Setting::MaxBytes, calls.max_bytes.get()),
            (Setting::Generations, calls.generations.get().map(u64::from)),
            (Setting::MaxTotalBytes, calls.max_total_bytes.get()),
        ];
        let mut zeroes = counts.into_iter().filter(|(_, count)| *count == Some(0));
        zeroes.try_for_each(|(setting, _)| self.clone().read(setting, "0").map(drop))
    }
}

//! Every source of settings, parsed into one plain value.

mod complaint;
mod conf_file;
mod contents;
mod env;
mod explain;
mod host;
mod in_code;
#[cfg(feature = "json-config")]
mod json;
mod lines;
mod misspelt;
mod output;
mod parsed;
mod preset;
mod roster;
pub mod rules;
mod rust_log;
mod secrets;
mod settings;
mod slot;
mod text;
mod values;

use std::path::Path;
use std::time::Duration;
use std::{fmt, io};

use rlog_sinks::internal::json_string as quoted;
use rlog_sinks::{Error, Level};

pub use complaint::invalid;
pub use conf_file::{Search, Snapshot};
pub use explain::{InForce, Running};
pub use output::{Destination, OutputName};
pub use preset::{Preset, PresetOptions};
pub use roster::{Replaced, Roster};
pub use rules::Suppressed;
pub use secrets::Secrets;
pub use settings::Settings;
pub use slot::Source;
pub use values::Stream;

use conf_file::{ConfFile, Syntax};
use rules::{Rules, Threshold};
use settings::{PREFIX, Setting};
use slot::Slot;

/// Levels, formats and destinations, for [`LoggerBuilder::config`](crate::LoggerBuilder::config).
///
/// Each setting is taken from the highest source that has it: `!` lines of the conf file; then the
/// environment and calls, whichever came last; then plain lines; then the preset. A bad value in
/// the environment or the conf file is reported and ignored.
///
/// ```
/// use rlog::{Config, Format, Level, Source};
///
/// let config = Config::from_env_prefix("SHOP").level(Level::Debug).format(Format::Json);
/// let level = &config.explain()[0];
/// assert_eq!((level.value.as_deref(), &level.source), (Some("DEBUG"), &Source::Call));
/// ```
#[derive(Clone)]
#[must_use]
pub struct Config {
    preset: Option<Preset>,
    /// The prefix of its variables, if it reads any.
    prefix: Option<String>,
    defaults: Settings,
    env: Settings,
    calls: Settings,
    conf: ConfFile,
    /// Where the conf file is looked for unless a setting names it.
    usual_places: Search,
    /// Faults that have not been reported yet.
    problems: Vec<Error>,
    /// The level that the command line has asked for.
    verbosity: Option<Threshold>,
    /// The state of the logger that it was taken from, for `explain`.
    pub(crate) running: Running,
}

impl Config {
    /// INFO and above to stderr in the format `classic`. It reads no variable and no file.
    pub fn new() -> Self {
        Self::of(None)
    }

    fn of(preset: Option<Preset>) -> Self {
        Self {
            preset,
            prefix: None,
            defaults: preset::defaults(preset),
            env: Settings::default(),
            calls: Settings::default(),
            conf: ConfFile::default(),
            usual_places: Search::default(),
            problems: Vec::new(),
            verbosity: None,
            running: Running::default(),
        }
    }

    /// What the `RLOG_` variables and `RUST_LOG` say, with the conf file that they name or else
    /// `/etc/rlog/<exe>.conf`.
    pub fn from_env() -> Self {
        Self::from_env_prefix(PREFIX)
    }

    /// The settings of the environment under another prefix: `MYAPP` reads `MYAPP_LOG_LEVEL` and so on. It has no conf
    /// file unless `MYAPP_CONF_FILE` names one.
    pub fn from_env_prefix(prefix: &str) -> Self {
        Self::new().with_env(prefix)
    }

    fn with_env(mut self, prefix: &str) -> Self {
        let prefix = prefix.trim_end_matches('_');
        if prefix == PREFIX
            && self.usual_places.0.is_empty()
            && let Some(usual) = host::usual_conf_file()
        {
            self.defaults.conf_file = Slot::new(usual.clone(), usual.display(), Source::Preset);
        }
        self.prefix = Some(prefix.to_owned());
        self.update_env();
        self
    }

    /// What a file says: a JSON logger tree, or `NAME = value` lines. A logger goes on watching it.
    ///
    /// # Errors
    /// If the file is missing, is past the limits or has a bad value.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        let mut config = Self::new().conf_file(&path);
        let snapshot = config.search().look();
        match &snapshot {
            Snapshot::Missing => {
                return Err(text::unreadable(path.as_ref(), io::ErrorKind::NotFound.into()));
            }
            Snapshot::Unreadable(error) => return Err(error.clone()),
            Snapshot::Found(path, text) => {
                config.syntax().parse(text, path)?.errors.into_iter().next().map_or(Ok(()), Err)?
            }
        }
        config.take_in(snapshot);
        Ok(config)
    }

    /// [`from_file`](Self::from_file) with the path that a variable holds.
    ///
    /// # Errors
    /// Also if the variable is not set, or [cannot be trusted](crate::trust_environment).
    pub fn from_path_env(variable: &str) -> Result<Self, Error> {
        Self::from_file(host::conf_file_in(variable)?)
    }

    /// The levels of a JSON logger tree.
    ///
    /// ```
    /// use rlog::{Config, Level, Logger};
    ///
    /// let tree = r#"{"level": "ERROR", "label": "main", "loggers": {"db": {"level": "DEBUG"}}}"#;
    /// let pool = Logger::builder().config(Config::from_json(tree)?).build()?.child("db.pool");
    /// assert_eq!((pool.label().as_str(), pool.level()), ("main.db.pool", Some(Level::Debug)));
    /// # Ok::<(), rlog::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the text is not a JSON object, is nested more than 64 deep or has a bad level.
    #[cfg(feature = "json-config")]
    pub fn from_json(text: &str) -> Result<Self, Error> {
        Self::from_tree(json::parse_tree(text)?)
    }

    /// The logger tree in the variable `prefix`, refined by `<prefix>_LEVEL`, `<prefix>_LABEL` and
    /// variables such as `<prefix>_LOGGERS__DB__POOL__LEVEL`.
    ///
    /// # Errors
    /// As for [`from_json`](Self::from_json).
    #[cfg(feature = "json-config")]
    pub fn from_env_tree(prefix: &str) -> Result<Self, Error> {
        if let Err(refusal) = host::trust(prefix) {
            return Ok(Self { problems: vec![refusal], ..Self::new() });
        }
        Self::from_tree(json::parse_variables(prefix)?)
    }

    #[cfg(feature = "json-config")]
    fn from_tree(tree: contents::Contents) -> Result<Self, Error> {
        let config = Self { calls: tree.plain, problems: tree.warnings, ..Self::new() };
        tree.errors.into_iter().next().map_or(Ok(config), Err)
    }

    /// Every setting with its value and its source, and the reason if it is set in vain. For those of
    /// a running logger, conf file included, ask [`Logger::config`](crate::Logger::config).
    pub fn explain(&self) -> Vec<InForce> {
        explain::explain(self.settings(), &self.running)
    }

    /// For a logger that is composed by hand: no rule holds anything back, and nothing is redacted. It
    /// obeys one variable, since the handling of signals concerns the whole process.
    pub(crate) fn unfiltered() -> Self {
        let mut config = Self::new();
        config.defaults.log_level = Slot::new(Rules::uniform(Level::Trace.into()), "ALL", Source::Preset);
        config.defaults.redact_defaults = Slot::default();
        config.problems = env::read_one(Setting::Signals, &mut config.env);
        config
    }

    /// The settings in force.
    pub(crate) fn settings(&self) -> Settings {
        let mut settings = self.defaults.clone();
        settings.overlay(&self.conf.contents.plain);
        settings.overlay(&self.env);
        if let Some(level) = self.verbosity {
            for rules in [&mut settings.log_level, &mut settings.rust_log] {
                rules.edit(|rules, text| {
                    rules.fallback = Some(level);
                    *text = if rules.is_uniform() { level.to_string() } else { format!("{text},{level}") };
                });
            }
        }
        settings.overlay(&self.calls);
        settings.overlay(&self.conf.contents.forced);
        settings
    }

    pub(crate) fn preset(&self) -> Option<Preset> {
        self.preset
    }

    pub(crate) fn take_problems(&mut self) -> Vec<Error> {
        std::mem::take(&mut self.problems)
    }

    /// Reads the variables again. One that is set takes the place of an earlier call.
    pub(crate) fn update_env(&mut self) {
        let Some(prefix) = &self.prefix else { return };
        let read = env::read(prefix);
        self.problems.extend(read.errors);
        let Some(mut env) = read.value else { return };
        env.keep_paths(&self.env);
        self.calls.give_way_to(&env);
        self.env = env;
    }

    pub(crate) fn search(&self) -> Search {
        self.settings().conf_file.get().map_or_else(|| self.usual_places.clone(), |path| Search(vec![path]))
    }

    /// How often the conf file is checked, if it is.
    pub(crate) fn watch_interval(&self) -> Option<Duration> {
        let Settings { check_interval, conf_file, .. } = self.settings();
        let is_unasked =
            self.preset == Some(Preset::Cli) && check_interval.is_preset() && conf_file.is_preset();
        check_interval
            .get()
            .filter(|interval| !is_unasked && !interval.is_zero() && !self.search().0.is_empty())
    }

    pub(crate) fn has_seen(&self, snapshot: &Snapshot) -> bool {
        self.conf.seen == *snapshot
    }

    pub(crate) fn read_conf_file(&mut self) {
        self.take_in(self.search().look());
    }

    pub(crate) fn read_conf_file_unless_read(&mut self) {
        if !matches!(&self.conf.seen, Snapshot::Found(path, _) if self.search().0.contains(path)) {
            self.read_conf_file();
        }
    }

    pub(crate) fn take_in(&mut self, snapshot: Snapshot) {
        let (search, mut conf) = (self.search(), std::mem::take(&mut self.conf));
        let named_by = self.env.conf_file.source().filter(|_| self.calls.conf_file.value().is_none());
        self.problems.extend(conf.update(snapshot, &search, named_by, self.syntax()));
        self.conf = conf;
    }

    fn syntax(&self) -> Syntax<'_> {
        Syntax {
            prefix: self.prefix.as_deref().unwrap_or(PREFIX),
            log_config: self.preset == Some(Preset::LogConfig),
        }
    }

    /// The settings that a `log.config` has keys for, as such a file would give them.
    ///
    /// ```
    /// let text = rlog::Config::from(rlog::Preset::LogConfig).generations(7).to_log_config();
    /// assert!(text.contains(r#""NumFiles": 7"#));
    /// ```
    pub fn to_log_config(&self) -> String {
        let mut settings = preset::defaults(Some(Preset::LogConfig));
        settings.overlay(&self.settings());
        let lowest = settings.levels().and_then(|rules| rules.fallback).unwrap_or_default().lowest();
        format!(
            r#"{{"RootDir": {}, "NumFiles": {}, "FileNumBytes": {}, "Priority": {}, "SuppressedFiles": {}}}"#,
            quoted(
                &settings
                    .main_file()
                    .and_then(|file| file.parent())
                    .unwrap_or(Path::new(""))
                    .to_string_lossy()
            ),
            settings.generations.get().unwrap_or_default(),
            settings.max_bytes.get().unwrap_or_default(),
            quoted(lowest.map_or("NONE", Level::as_str)),
            quoted(&settings.suppress.get().unwrap_or_default().0.join(",")),
        )
    }
}

/// The settings that are set, as [`Config::explain`] shows them, and so without their secrets.
impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut config = f.debug_struct("Config");
        for InForce { name, value, .. } in self.explain() {
            if let Some(value) = value {
                config.field(name, &value);
            }
        }
        config.finish_non_exhaustive()
    }
}

impl Default for Config {
    fn default() -> Self {
        Self::new()
    }
}

/// The preset with what the environment says, to be adjusted and built into a logger.
impl From<Preset> for Config {
    fn from(preset: Preset) -> Self {
        let mut config = Self::of(Some(preset));
        if preset == Preset::LogConfig {
            match host::log_configs() {
                Ok(places) => config.usual_places = Search(places),
                Err(refusal) => config.problems.push(refusal),
            }
        }
        config.with_env(PREFIX)
    }
}

/// Runs every parser of conf files on `bytes`, for the fuzzer.
#[cfg(fuzzing)]
pub fn fuzz_conf(bytes: &[u8]) {
    let Ok(text) = text::decode(bytes) else { return };
    for log_config in [false, true] {
        let parsed = Syntax { prefix: PREFIX, log_config }.parse(&text, Path::new("fuzz.conf"));
        let mut config = Config::new();
        config.conf.contents = parsed.unwrap_or_default();
        let _ = config.explain();
    }
}

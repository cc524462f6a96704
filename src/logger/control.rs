//! Changes to a running logger. Each applies to its whole family before it returns.

use std::io::Write;
use std::path::Path;

use rlog_sinks::{Error, LogSink};

use super::Logger;
use crate::config::Config;
use crate::pipeline::Override;

impl Logger {
    /// The settings as they are now, conf file included.
    pub fn config(&self) -> Config {
        self.core().config()
    }

    /// Changes any settings. No record is lost or written twice when a destination changes.
    /// `edit` may log. A change of this logger that it makes itself is refused.
    ///
    /// ```
    /// # let logger = rlog::Logger::new(rlog::sinks::MemorySink::new());
    /// logger.reconfigure(|config| config.max_bytes(10 << 20).generations(5))?;
    /// assert!(logger.reconfigure(|config| config.generations(0)).is_err());
    /// # Ok::<(), rlog::Error>(())
    /// ```
    ///
    /// # Errors
    /// If a size or count is zero, or another change of this logger is stuck. Nothing changes then.
    pub fn reconfigure(&self, edit: impl FnOnce(Config) -> Config) -> Result<(), Error> {
        self.edit(|config| Ok(edit(config)))
    }

    /// Edits the config, and reads the conf file if the edit has moved it.
    fn edit(&self, edit: impl FnOnce(Config) -> Result<Config, Error>) -> Result<(), Error> {
        self.core().change(Box::new(|config| {
            let search = config.search();
            *config = edit(config.clone())?;
            if config.search() != search {
                config.read_conf_file();
            }
            Ok(None)
        }))
    }

    /// Sets the level rules, as `RLOG_LOG_LEVEL` does: `"WARN,db.rs=DEBUG"`.
    ///
    /// # Errors
    /// If any rule is bad. Nothing changes then.
    pub fn set_level(&self, rules: &str) -> Result<(), Error> {
        self.edit(|config| config.level_rules(rules))
    }

    /// Hides the DEBUG and TRACE records of these files, in place of those named before: `"parser,lexer.rs"`.
    pub fn suppress(&self, files: &str) {
        self.core().apply(|config| {
            *config = config.clone().suppress(files);
            None
        });
    }

    /// Reads this logger's environment variables and its conf file again.
    pub fn update_env(&self) {
        self.reread(Config::update_env);
    }

    /// Reads this conf file now, and watches it from now on. It need not exist.
    pub fn set_conf_file(&self, path: impl AsRef<Path>) {
        self.reread(|config| *config = config.clone().conf_file(path));
    }

    fn reread(&self, edit: impl FnOnce(&mut Config)) {
        self.core().apply(|config| {
            edit(config);
            config.read_conf_file();
            None
        });
    }

    /// Sends the lines to `writer` in place of the stream and the file, until those settings change.
    pub fn set_output(&self, writer: impl Write + Send + 'static) {
        let writer = Override::writer(writer);
        self.core().apply(|_| Some(writer));
    }

    /// Adds `sink` beside the configured destinations, which the settings go on steering. It gets what
    /// the main level rules show, and is flushed and closed with the others.
    ///
    /// ```
    /// let memory = rlog::sinks::MemorySink::new();
    /// rlog::default_logger().add_sink(memory.clone());
    /// rlog::error!("on the console, and in memory");
    /// assert_eq!(memory.messages().len(), 1);
    /// ```
    pub fn add_sink(&self, sink: impl LogSink + 'static) {
        let sink = Override::added(sink);
        self.core().apply(|_| Some(sink));
    }

    /// Replaces all the sinks with `sink`, and drains and closes the old ones. Each record that is being
    /// logged meanwhile goes to one or the other.
    pub fn set_sink(&self, sink: impl LogSink + 'static) {
        let sink = Override::sink(sink);
        self.core().apply(|_| Some(sink));
    }
}

//! The presets, each as the lowest layer of a `Config`.

use rlog_sinks::{Format, Naming};

use super::host;
use super::output::Key;
use super::settings::{Setting, Settings};
use super::slot::{Slot, Source};

/// The line of goutil's log, with fields added when there are any.
const LOG_CONFIG_PATTERN: &str = "{time} [{level}] -{file}, line {line}- {message} {fields}";
const LOG_CONFIG_FOLDER: &str = "/usr/local/var/log";

/// A ready-made set-up. Each logs INFO and above, and obeys the environment and the conf file.
///
/// `<exe>` is the executable's name. Files are queued and in the format `full`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Preset {
    /// `<exe>.log` in three generations of 100 MB, crash-safe; WARN and above also on stdout, behind a queue
    /// that drops rather than hold the program up.
    Service,
    /// The service preset's file, but not crash-safe; AUDIT and above also on stdout, in order with `println!`.
    Utility,
    /// `<exe>.log` in three generations of 1 GB, crash-safe, and synced to disk on flush, close and rotation.
    LogServer,
    /// Stdout alone.
    Console,
    /// Files named by time, steered by `<exe>.log.config` or `log.config` in the working directory.
    LogConfig,
    /// Stderr alone, in the format `pretty` with no time. It starts no thread, and a closed pipe is no error.
    Cli,
}

/// What a preset decides and no setting does.
#[derive(Clone, Debug, PartialEq)]
pub struct PresetOptions {
    pub console_format: Format,
    pub file_format: Format,
    pub queued_console: bool,
    pub naming: Naming,
    pub sync: bool,
    pub is_cli: bool,
}

impl PresetOptions {
    pub fn of(preset: Option<Preset>) -> Self {
        let (console_format, file_format) = match preset {
            None => (Format::Classic, Format::Classic),
            Some(Preset::Cli) => (Format::Pretty, Format::Full),
            Some(_) => (Format::Terminal, Format::Full),
        };
        Self {
            console_format,
            file_format,
            queued_console: matches!(preset, Some(Preset::Service | Preset::LogServer)),
            naming: if preset == Some(Preset::LogConfig) { Naming::Timestamped } else { Naming::Numbered },
            sync: preset == Some(Preset::LogServer),
            is_cli: preset == Some(Preset::Cli),
        }
    }
}

/// The settings that a preset, or the lack of one, starts from.
pub(super) fn defaults(preset: Option<Preset>) -> Settings {
    use Setting::*;
    let file = match preset {
        None | Some(Preset::Console | Preset::Cli) => None,
        Some(Preset::LogConfig) => Some(format!("{LOG_CONFIG_FOLDER}/{}", host::log_file_name())),
        Some(_) => Some(host::log_file_name()),
    };
    let rotating = |size| [(MaxBytes, size), (Generations, "3")];
    let own = match preset {
        None | Some(Preset::Cli) => vec![(Stream, "stderr")],
        Some(Preset::Console) => vec![(Stream, "stdout")],
        Some(Preset::Service) => {
            [&rotating("100000000")[..], &[(Stream, "stdout"), (ConsoleLevel, "WARN"), (CrashSafe, "yes")]]
                .concat()
        }
        Some(Preset::Utility) => {
            [&rotating("100000000")[..], &[(Stream, "stdout"), (ConsoleLevel, "AUDIT")]].concat()
        }
        Some(Preset::LogServer) => {
            [&rotating("1000000000")[..], &[(Stream, "none"), (CrashSafe, "yes")]].concat()
        }
        Some(Preset::LogConfig) => vec![
            (Stream, "none"),
            (MaxBytes, "1000000"),
            (Generations, "3"),
            (Formatter, LOG_CONFIG_PATTERN),
            (TimeFormat, "RFC3339Nano"),
            (CheckInterval, "10"),
        ],
    };
    let shared = [
        (LogLevel, "INFO"),
        (TraceLevel, "-1"),
        (Formatter, "default"),
        (Overflow, "block"),
        (CheckInterval, "15"),
        (RedactDefaults, "yes"),
        (Signals, "yes"),
    ];
    let mut settings = Settings::default();
    if let Some(file) = file {
        settings.file = Slot::new(Some(host::path(&file)), &file, Source::Preset);
    }
    for (setting, text) in shared.into_iter().chain(own) {
        settings.read(&Key::Main(setting), setting.name(), text, &Source::Preset);
    }
    settings
}

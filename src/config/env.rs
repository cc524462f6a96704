//! Settings from environment variables.

use std::env;

use rlog_sinks::Error;

use super::settings::{Setting, Settings, Slot, Source, complaint};
use super::values;

/// Reads every variable with `prefix`, and returns a line for each bad one.
pub fn read(prefix: &str) -> (Settings, Vec<Error>) {
    let (mut settings, mut problems) = (Settings::default(), Vec::new());
    for &setting in Setting::ALL {
        for name in setting.names(prefix) {
            let Some(raw) = env::var_os(&name) else { continue };
            let (source, lossy) = (Source::Variable(name.clone()), raw.to_string_lossy());
            match (raw.to_str().map(str::trim), setting) {
                (Some(""), _) => {}
                (Some(text), _) => problems.extend(settings.read(setting, &name, text, &source)),
                (None, Setting::File) => settings.file = Slot::new(values::path(&raw), lossy, source),
                (None, Setting::ConfFile) => {
                    settings.conf_file = Slot::new(values::path(&raw), lossy, source)
                }
                (None, _) => problems.push(complaint(&source, &name, &lossy, "it is not UTF-8")),
            }
        }
    }
    (settings, problems)
}

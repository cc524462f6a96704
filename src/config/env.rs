//! Settings from environment variables.

use std::env;
use std::ffi::OsString;
use std::fmt::Display;

use rlog_sinks::Error;

use super::complaint::complaint;
use super::host;
use super::output::Key;
use super::parsed::Parsed;
use super::settings::{PREFIX, Setting, Settings};
use super::slot::{Slot, Source};
use super::values;

/// Reads every variable with `prefix`, with a line for each bad one. A program that cannot trust its
/// caller gets none.
pub fn read(prefix: &str) -> Parsed<Settings> {
    let names = |&setting: &Setting| setting.names(prefix).into_iter().map(move |name| (setting, name));
    let found = Setting::ALL.iter().flat_map(names).filter_map(|(setting, name)| {
        let raw = env::var_os(&name).filter(|raw| !raw.is_empty())?;
        Some((Ok(Key::Main(setting)), name, raw))
    });
    let found: Vec<_> = found.chain(of_outputs(prefix)).collect();
    let names: Vec<_> = found.iter().map(|(_, name, _)| name.as_str()).collect();
    if let Err(refusal) = host::trust(&names.join(", ")) {
        return Parsed { value: None, errors: if names.is_empty() { Vec::new() } else { vec![refusal] } };
    }
    let (mut settings, mut errors) = (Settings::default(), Vec::new());
    for (key, name, raw) in found {
        let (source, lossy) = (Source::Variable(name.clone()), raw.to_string_lossy());
        let mut refuse = |fault: &dyn Display| errors.push(complaint(&source, &name, &lossy, fault));
        match (key, raw.to_str()) {
            (Err(fault), _) => refuse(&fault),
            (Ok(key), Some(text)) => match bare_value(&key, text) {
                "" => {}
                text => errors.extend(settings.read(&key, &name, text, &source)),
            },
            (Ok(Key::Main(Setting::File)), None) => {
                settings.file = Slot::new(host::path(&raw), lossy, source)
            }
            (Ok(Key::Main(Setting::ConfFile)), None) => {
                settings.conf_file = Slot::new(host::path(&raw), lossy, source)
            }
            (Ok(_), None) => refuse(&"it is not UTF-8"),
        }
    }
    Parsed { value: Some(settings), errors }
}

/// The variables of named outputs. Under a program's own prefix, those that rlog does not know are the program's.
fn of_outputs(prefix: &str) -> Vec<(Result<Key, Error>, String, OsString)> {
    let found = env::vars_os().filter(|(_, raw)| !raw.is_empty()).filter_map(|(name, raw)| {
        let name = name.to_string_lossy().into_owned();
        let key = Key::of_output(&name, prefix)
            .filter(|key| name.starts_with(prefix) && (key.is_ok() || prefix == PREFIX))?;
        Some((key, name, raw))
    });
    let mut found: Vec<_> = found.collect();
    found.sort_unstable_by(|(_, a, _), (_, b, _)| a.cmp(b));
    found
}

/// The value without the quotes that `docker --env-file` and `set` on Windows leave in it.
fn bare_value<'a>(key: &Key, text: &'a str) -> &'a str {
    let inner = values::unquoted(text);
    // Around a pattern or a layout they are a part of the line.
    if key.is_free_text() && !values::is_name(inner) { text.trim() } else { inner }
}

//! Settings from environment variables.

use std::env;
use std::ffi::{OsStr, OsString};

use rlog_sinks::Error;
use rlog_sinks::internal::environment;

use super::complaint::complaint;
use super::output::Key;
use super::parsed::Parsed;
use super::settings::{PREFIX, Setting, Settings};
use super::slot::{Slot, Source};
use super::{host, lines, misspelt, values};

/// Reads every variable with `prefix`, with a line for each bad one. A program that cannot trust its
/// caller gets none.
pub fn read(prefix: &str) -> Parsed<Settings> {
    let names = |&setting: &Setting| setting.names(prefix).into_iter().map(move |name| (setting, name));
    let known: Vec<_> = Setting::ALL.iter().flat_map(names).collect();
    let found = known.iter().filter_map(|(setting, name)| {
        let raw = env::var_os(name).filter(|raw| !raw.is_empty())?;
        Some((Ok(Key::Main(*setting)), name.clone(), raw))
    });
    // Windows knows a variable in any case.
    let is_known = |name: &str| {
        known.iter().any(|(_, known)| known == name || (cfg!(windows) && known.eq_ignore_ascii_case(name)))
    };
    let found: Vec<_> = found.chain(others(prefix, is_known)).collect();
    let names: Vec<_> = found.iter().map(|(_, name, _)| name.as_str()).collect();
    if let Err(refusal) = host::trust(&names.join(", ")) {
        return Parsed { value: None, errors: if names.is_empty() { Vec::new() } else { vec![refusal] } };
    }
    let (mut settings, mut errors) = (Settings::default(), Vec::new());
    for (key, name, raw) in found {
        match key {
            Ok(key) => errors.extend(read_value(&key, &name, &raw, &mut settings)),
            Err(fault) => errors.push(complaint(&Source::Variable(name.clone()), &name, None, &fault)),
        }
    }
    Parsed { value: Some(settings), errors }
}

/// Reads the usual variable of `setting` alone, and returns its faults.
pub fn read_one(setting: Setting, settings: &mut Settings) -> Vec<Error> {
    let raw = environment::variable(setting.name());
    raw.map_or_else(Vec::new, |raw| read_value(&Key::Main(setting), setting.name(), &raw, settings))
}

fn read_value(key: &Key, name: &str, raw: &OsStr, settings: &mut Settings) -> Vec<Error> {
    let (source, lossy) = (Source::Variable(name.to_owned()), raw.to_string_lossy());
    match (key, raw.to_str().map(|text| bare_value(key, text))) {
        (_, Some("")) => {}
        (_, Some(text)) => return settings.read(key, name, text, &source),
        (Key::Main(Setting::File), None) => settings.file = Slot::new(Some(host::path(raw)), lossy, source),
        (Key::Main(Setting::ConfFile), None) => {
            settings.conf_file = Slot::new(host::path(raw), lossy, source)
        }
        (_, None) => return vec![complaint(&source, name, None, &"it is not UTF-8")],
    }
    Vec::new()
}

/// The variables of named outputs, and those that are mistyped. Under a program's own prefix, one that is
/// not nearly a setting's name is the program's.
fn others(prefix: &str, is_known: impl Fn(&str) -> bool) -> Vec<(Result<Key, Error>, String, OsString)> {
    let start = prefix.to_ascii_uppercase() + "_";
    let found = env::vars_os().filter(|(_, raw)| !raw.is_empty()).filter_map(|(name, raw)| {
        let name = name.to_string_lossy().into_owned();
        let capitals = name.to_ascii_uppercase();
        let ending = capitals.strip_prefix(&start).filter(|_| !is_known(&name))?;
        let key = match Key::of_output(&name, prefix) {
            Some(key) if key.is_ok() || prefix == PREFIX => key,
            None if prefix == PREFIX || misspelt::is_near_miss(ending) => {
                Err(misspelt::unknown(&name, prefix))
            }
            _ => return None,
        };
        Some((key, name, raw))
    });
    let mut found: Vec<_> = found.collect();
    found.sort_unstable_by(|(_, a, _), (_, b, _)| a.cmp(b));
    found
}

/// The value without the quotes and the comment that `docker --env-file` and `set` on Windows leave in it.
fn bare_value<'a>(key: &Key, text: &'a str) -> &'a str {
    let is_quoted = values::unquoted(text) != text.trim();
    let text = if text.contains(" # ") && !is_quoted { lines::without_comment(key, text) } else { text };
    let inner = values::unquoted(text);
    // Around a pattern or a layout they are a part of the line.
    if key.is_free_text() && !values::is_name(inner) { text.trim() } else { inner }
}

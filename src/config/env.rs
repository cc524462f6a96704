//! Settings from environment variables.

use std::{env, io};

use rlog_sinks::Error;
use rlog_sinks::internal::environment;

use super::parsed::Parsed;
use super::settings::{Setting, Settings, Slot, Source, complaint};
use super::values;

/// Reads every variable with `prefix`, with a line for each bad one. A program that cannot trust its
/// caller gets none.
pub fn read(prefix: &str) -> Parsed<Settings> {
    let names = |&setting: &Setting| setting.names(prefix).into_iter().map(move |name| (setting, name));
    let found = Setting::ALL.iter().flat_map(names).filter_map(|(setting, name)| {
        let raw = env::var_os(&name).filter(|raw| !raw.is_empty())?;
        Some((setting, name, raw))
    });
    if !environment::is_trusted() {
        let names: Vec<_> = found.map(|(_, name, _)| name).collect();
        let errors = (!names.is_empty()).then(|| untrusted(&names.join(", ")));
        return Parsed { value: None, errors: errors.into_iter().collect() };
    }
    let (mut settings, mut errors) = (Settings::default(), Vec::new());
    for (setting, name, raw) in found {
        let (source, lossy) = (Source::Variable(name.clone()), raw.to_string_lossy());
        match (raw.to_str().map(|text| bare_value(setting, text)), setting) {
            (Some(""), _) => {}
            (Some(text), _) => errors.extend(settings.read(setting, &name, text, &source)),
            (None, Setting::File) => settings.file = Slot::new(values::path(&raw), lossy, source),
            (None, Setting::ConfFile) => settings.conf_file = Slot::new(values::path(&raw), lossy, source),
            (None, _) => errors.push(complaint(&source, &name, &lossy, "it is not UTF-8")),
        }
    }
    Parsed { value: Some(settings), errors }
}

/// Tells that `what`, which the program's caller chose, is not used.
pub fn untrusted(what: &str) -> Error {
    let text = format!("this program has rights that its caller lacks, so it ignores {what}");
    io::Error::new(io::ErrorKind::PermissionDenied, text).into()
}

/// The value without the quotes that `docker --env-file` and `set` on Windows leave in it.
fn bare_value(setting: Setting, text: &str) -> &str {
    let inner = values::unquoted(text);
    // Around a pattern or a layout they are a part of the line.
    let is_free_text = matches!(setting, Setting::Formatter | Setting::TimeFormat);
    if is_free_text && !values::is_name(inner) { text.trim() } else { inner }
}

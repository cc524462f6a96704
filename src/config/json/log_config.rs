//! The `log.config` file of goutil's log.

use std::path::Path;

use jsonc_parser::ast::Value;
use rlog_sinks::Error;

use super::document::{Document, Member};
use crate::config::contents::Contents;
use crate::config::host;
use crate::config::output::Key;
use crate::config::settings::Setting;

const KEYS: [(&str, Setting); 5] = [
    ("rootdir", Setting::File),
    ("numfiles", Setting::Generations),
    ("filenumbytes", Setting::MaxBytes),
    ("priority", Setting::LogLevel),
    ("suppressedfiles", Setting::Suppress),
];

pub fn parse(document: &Document<'_>) -> Result<Contents, Error> {
    let (object, mut contents) = (document.parse()?, Contents::default());
    for member in document.members(&object) {
        match KEYS.iter().find(|(key, _)| member.is(key)) {
            None => {
                member.ignore("RootDir, NumFiles, FileNumBytes, Priority or SuppressedFiles", &mut contents)
            }
            Some(&(_, setting)) => match value(setting, &member) {
                Ok(text) => contents.errors.extend(contents.plain.read(
                    &Key::Main(setting),
                    member.key,
                    &text,
                    &member.source,
                )),
                Err(error) => contents.errors.push(error),
            },
        }
    }
    Ok(contents)
}

/// The member's value as the setting would be written.
fn value(setting: Setting, member: &Member<'_>) -> Result<String, Error> {
    if let (Setting::Suppress, Value::Array(files)) = (setting, member.value) {
        let names: Option<Vec<_>> =
            files.elements.iter().map(|file| Some(&*file.as_string_lit()?.value)).collect();
        return names.map(|names| names.join(",")).ok_or_else(|| member.refuse("use file names in quotes"));
    }
    Ok(match (setting, member.text()?) {
        (_, "") => String::new(),
        (Setting::File, folder) => Path::new(folder).join(host::log_file_name()).display().to_string(),
        // The level at which `exit!` logs.
        (Setting::LogLevel, priority) if priority.eq_ignore_ascii_case("exit") => "ERROR".into(),
        (_, text) => text.into(),
    })
}

//! Names that are no setting's: which one was meant, and whether one was meant at all.

use rlog_sinks::Error;
use rlog_sinks::internal::spelling::{distance, nearest};

use super::complaint::invalid;
use super::settings::{PREFIX, Setting};

/// Other loggers' words for the limits. By spelling they are nearest to another limit, which would delete files.
const SYNONYMS: [(&str, &str); 7] = [
    ("TOTAL_SIZE", "MAX_TOTAL_BYTES"),
    ("MAX_SIZE", "MAX_BYTES"),
    ("FILE_SIZE", "MAX_BYTES"),
    ("MAX_FILES", "GENERATIONS"),
    ("BACKUPS", "GENERATIONS"),
    ("BACKUP_COUNT", "GENERATIONS"),
    ("_DAYS", "MAX_AGE"),
];

/// The settings' names without their prefix.
fn endings() -> impl Iterator<Item = &'static str> {
    Setting::ALL.iter().filter_map(|setting| setting.name().strip_prefix(PREFIX)?.strip_prefix('_'))
}

/// Some names have `LOG_` and some do not, and people add it or leave it out.
fn stem(ending: &str) -> &str {
    ending.strip_prefix("LOG_").unwrap_or(ending)
}

/// The fault of `name`, with the setting under `prefix` that it is most like.
pub fn unknown(name: &str, prefix: &str) -> Error {
    let name = name.to_ascii_uppercase();
    let ending = [prefix, PREFIX].iter().find_map(|prefix| name.strip_prefix(&prefix.to_ascii_uppercase()));
    let ending = stem(ending.unwrap_or(&name).trim_start_matches('_'));
    let synonym = SYNONYMS.iter().find(|(word, _)| ending.ends_with(word)).map(|(_, setting)| *setting);
    let meant = synonym.or_else(|| nearest(ending, endings().map(stem)));
    let meant = endings().find(|ending| Some(stem(ending)) == meant).unwrap_or_default();
    invalid(format_args!("there is no such setting; the nearest is {prefix}_{meant}"))
}

/// Whether `ending`, in capitals and after a program's own prefix, is a slip and not that program's own variable.
pub fn is_near_miss(ending: &str) -> bool {
    let is_about_logs = ending.starts_with("LOG");
    ending == "LEVEL"
        || endings().any(|known| {
            distance(ending, known) <= 1 + usize::from(is_about_logs)
                || (is_about_logs && stem(ending).len() > 3 && known.starts_with(stem(ending)))
        })
}

//! Conf files of `NAME = value` lines.

use std::path::Path;

use rlog_sinks::Error;

use super::complaint::{complaint, invalid, quotable};
use super::contents::Contents;
use super::output::Key;
use super::settings::{PREFIX, Setting};
use super::slot::Source;
use super::values::{QUOTES, is_name, is_quote};

/// Reads the lines of the file at `path`. Names may have `prefix` in place of `RLOG`.
pub fn parse(text: &str, path: &Path, prefix: &str) -> Contents {
    let all_names = |&setting: &Setting| {
        [prefix, PREFIX]
            .map(|prefix| setting.names(prefix))
            .concat()
            .into_iter()
            .map(move |name| (name, setting))
    };
    let known: Vec<_> = Setting::ALL.iter().flat_map(all_names).collect();
    let key_of = |name: &str| match known.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)) {
        Some(&(_, setting)) => Ok(Key::Main(setting)),
        None => {
            Key::of_output(name, prefix).or_else(|| Key::of_output(name, PREFIX)).unwrap_or_else(
                || match name.get(..5).is_some_and(|start| start.eq_ignore_ascii_case("OTEL_")) {
                    true => Err(invalid("it can only be set in the environment")),
                    false => Err(invalid("there is no such setting")),
                },
            )
        }
    };
    let (mut contents, mut in_pem) = (Contents::default(), false);
    for (number, whole) in (1..).zip(text.split_inclusive('\n')) {
        let line = whole.trim();
        // A key that was pasted in is refused at its first line, and the rest must not be quoted.
        let is_base64 = line
            .trim_end_matches('=')
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"+/".contains(&byte));
        in_pem &= is_base64 || line.starts_with("-----END");
        if in_pem || line.is_empty() || line.starts_with(['#', ';']) {
            continue;
        }
        in_pem = line.contains("-----BEGIN");
        let errors =
            read_line(line, key_of, &Source::File { path: path.to_owned(), line: number }, &mut contents);
        contents.unfinished = !whole.ends_with('\n') && (!errors.is_empty() || line.ends_with('='));
        contents.errors.extend(errors);
    }
    contents
}

fn read_line(
    line: &str,
    key_of: impl Fn(&str) -> Result<Key, Error>,
    source: &Source,
    contents: &mut Contents,
) -> Vec<Error> {
    let Some((name, value)) = line.split_once('=') else {
        let start = quotable(line, 80);
        return vec![invalid(format_args!("{source}: {start:?} is not a setting; write NAME = value"))];
    };
    let name = without_export(name);
    let (settings, name) = match name.strip_prefix('!') {
        Some(name) => (&mut contents.forced, without_export(name)),
        None => (&mut contents.plain, name),
    };
    let refuse = |fault: &str| vec![complaint(source, name, value.trim(), &fault)];
    match key_of(name) {
        Err(fault) => refuse(&fault.to_string()),
        Ok(Key::Main(Setting::ConfFile | Setting::CheckInterval)) => {
            refuse("it can only be set in the environment")
        }
        Ok(key) => match bare_value(&key, value) {
            text if text.contains(['\u{fffd}', '\0']) => refuse("it is not UTF-8; save the file as UTF-8"),
            text => settings.read(&key, name, text, source),
        },
    }
}

fn without_export(name: &str) -> &str {
    let name = name.trim();
    name.split_once(char::is_whitespace)
        .filter(|(word, _)| word.eq_ignore_ascii_case("export"))
        .map_or(name, |(_, name)| name.trim())
}

/// The value without its quotes and its trailing comment.
fn bare_value<'a>(key: &Key, written: &'a str) -> &'a str {
    let value = written.trim();
    let quoted = QUOTES.iter().find_map(|&(open, close)| {
        let inner = value.strip_prefix(open)?;
        let ends =
            |(_, mark): &(usize, &str)| matches!(mark.trim_start().chars().next(), None | Some('#' | ';'));
        let mut closings = inner.match_indices(close).map(|(at, quote)| (at, &inner[at + quote.len()..]));
        closings.find(ends).map(|(at, _)| &inner[..at])
    });
    let comment =
        written.match_indices(['#', ';']).find(|(at, _)| written[..*at].ends_with(char::is_whitespace));
    let before = comment.map_or(value, |(at, _)| written[..at].trim());
    // The main file's path, a pattern or a layout may hold ` #`. The name of a format does not.
    let is_file = *key == Key::Main(Setting::File);
    match quoted {
        Some(inner) if is_file || key.is_free_text() => inner,
        // Each of its items has quotes of its own.
        Some(inner) if *key == Key::Main(Setting::Redact) && inner.contains(is_quote) => before,
        Some(inner) => inner.trim(),
        None if is_file || (key.is_free_text() && !is_name(before)) => value,
        None => before,
    }
}

//! Conf files of `NAME = value` lines.

use std::path::Path;

use rlog_sinks::Error;

use super::complaint::{complaint, first_word, invalid};
use super::contents::Contents;
use super::misspelt;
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
                    false => Err(misspelt::unknown(name, prefix)),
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
        contents.unfinished = !whole.ends_with('\n') && line.ends_with('=');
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
    let start = without_export(line);
    let (settings, rest) = match start.strip_prefix('!') {
        Some(rest) => (&mut contents.forced, without_export(rest)),
        None => (&mut contents.plain, start),
    };
    let name = first_word(rest);
    let (key, after) = (key_of(name), rest[name.len()..].trim_start());
    let Some(value) = after.strip_prefix('=') else {
        // What follows may be a secret, and so may the first word of a line that is no setting at all.
        let name = if key.is_ok() { name } else { "NAME" };
        // A slip in this line must not put the secrets in clear.
        if let Ok(key @ Key::Main(Setting::Redact)) = &key {
            settings.read(key, name, bare_value(key, after.trim_start_matches(':')), source);
        }
        return vec![invalid(format_args!("{source}: this line is not a setting; write {name} = value"))];
    };
    let refuse = |fault: &dyn std::fmt::Display| vec![complaint(source, name, None, fault)];
    match key {
        Err(fault) => refuse(&fault),
        Ok(Key::Main(Setting::ConfFile | Setting::CheckInterval)) => {
            refuse(&"it can only be set in the environment")
        }
        Ok(key) => match bare_value(&key, value) {
            text if text.contains(['\u{fffd}', '\0']) => refuse(&"it is not UTF-8; save the file as UTF-8"),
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
    match quoted {
        Some(inner) if key.is_path() || key.is_free_text() => inner,
        // Each of its items has quotes of its own.
        Some(inner) if *key == Key::Main(Setting::Redact) && inner.contains(is_quote) => {
            without_comment(key, written)
        }
        Some(inner) => inner.trim(),
        None => without_comment(key, written),
    }
}

/// A value that is not in quotes, up to the `#` or `;` after a space that begins a comment.
pub fn without_comment<'a>(key: &Key, written: &'a str) -> &'a str {
    let is_comment = |&(at, _): &(usize, &str)| {
        let (before, after) = (&written[..at], &written[at + 1..]);
        let stands_alone = after.chars().next().is_none_or(char::is_whitespace);
        before.ends_with(char::is_whitespace)
            && match () {
                // As in `disk #1.log`.
                _ if key.is_path() => {
                    stands_alone
                        || Path::new(before.trim()).extension().is_some()
                        || !after.contains(['.', '/'])
                }
                // As in `{level} #{thread}` and `{level} ; {message}`.
                _ if key.is_free_text() && !is_name(before.trim()) => {
                    stands_alone && !after.contains(['{', '%'])
                }
                _ => true,
            }
    };
    written.match_indices(['#', ';']).find(is_comment).map_or(written, |(at, _)| &written[..at]).trim()
}

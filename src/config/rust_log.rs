//! `RUST_LOG`, as `env_logger` and `tracing` users write it.

use rlog_sinks::{Error, Level};

use super::complaint::invalid;
use super::parsed::Parsed;
use super::rules::{Name, Rules, Threshold, is_file_pattern, without_wildcard};
use super::values::unquoted;

/// The levels that both crates know, in the order of `tracing`'s numbers.
const LEVELS: [&str; 6] = ["off", "error", "warn", "info", "debug", "trace"];

/// Reads the list, leaving out each bad rule.
pub fn parse(text: &str) -> Parsed<Rules<Threshold>> {
    let (listed, pattern) = split(text);
    let has_bare_level = listed.iter().any(|rule| shared_level(rule).is_some());
    let mut rules = Rules::default();
    let mut errors: Vec<_> =
        listed.into_iter().filter_map(|rule| add(&mut rules, rule, has_bare_level).err()).collect();
    if !pattern.is_empty() {
        errors.push(invalid(format_args!("messages are not filtered by text, so /{pattern} is ignored")));
    }
    Parsed { value: (rules != Rules::default()).then_some(rules), errors }
}

/// The rules, and the pattern for messages that may follow them after a `/`.
fn split(text: &str) -> (Vec<&str>, &str) {
    let (mut rules, mut start, mut depth) = (Vec::new(), 0, 0usize);
    // A span filter has commas of its own.
    let ends = text.char_indices().filter(|(_, character)| {
        match character {
            '{' => depth += 1,
            '}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        *character == ',' && depth == 0
    });
    let mut pattern = "";
    for end in ends.map(|(at, _)| at).chain([text.len()]) {
        let rule = &text[start..end];
        let path = rule.split_once('=').filter(|(name, value)| {
            (name.trim().ends_with(".rs") || name.contains(['*', '?']))
                && level(value.split('/').next().unwrap_or(value)).is_ok()
        });
        let after_path = path.map_or(0, |(name, _)| name.len());
        if let Some(slash) = rule[after_path..].find('/').map(|at| after_path + at) {
            rules.push(unquoted(&rule[..slash]));
            pattern = &text[start + slash + 1..];
            break;
        }
        rules.push(unquoted(rule));
        start = end + 1;
    }
    rules.retain(|rule| !rule.is_empty());
    (rules, pattern)
}

fn shared_level(text: &str) -> Option<Threshold> {
    let by_number = || LEVELS.get(text.parse::<usize>().ok()?);
    LEVELS.iter().find(|name| name.eq_ignore_ascii_case(text)).or_else(by_number)?.parse().ok()
}

fn level(text: &str) -> Result<Threshold, Error> {
    shared_level(unquoted(text)).map_or_else(|| unquoted(text).parse(), Ok)
}

fn add(rules: &mut Rules<Threshold>, rule: &str, has_bare_level: bool) -> Result<(), Error> {
    // The other crates take a word such as `audit` for a module, and so does a list with one of their levels.
    if let Some(bare) = shared_level(rule).or_else(|| rule.parse().ok().filter(|_| !has_bare_level)) {
        rules.fallback = Some(bare);
        return Ok(());
    }
    let (name, value) = rule.split_once('=').map_or((rule, ""), |(name, value)| (name.trim(), value.trim()));
    let name = without_wildcard(name);
    if name.contains('[') && (name.contains('{') || !is_file_pattern(name)) {
        return Err(invalid(format_args!("{rule:?} selects by span, which rlog's rules do not")));
    }
    let is_file = is_file_pattern(name);
    if !is_file && !can_name_module(name, value) {
        return Err(invalid(format_args!(
            "{rule:?} names no module; write a level or module=level, with commas between rules"
        )));
    }
    let value = if value.is_empty() { Level::Trace.into() } else { level(value)? };
    if is_file {
        return rules.set_for_files(name, value);
    }
    rules.set(Name::prefix(name), value);
    Ok(())
}

/// With a level after it, a name may also be a target such as `http:access`.
fn can_name_module(name: &str, value: &str) -> bool {
    let is_plain = |character: char| character.is_alphanumeric() || "_-.:#".contains(character);
    let is_path = name.starts_with(|first: char| first.is_alphabetic() || first == '_')
        && !name.replace("::", "").contains(':');
    name.chars().all(is_plain) && name.contains(char::is_alphabetic) && (is_path || !value.is_empty())
}

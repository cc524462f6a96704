//! The ways in which other tools name secret keys. As a glob each would hide nothing.

use rlog_sinks::Error;

use crate::config::complaint::invalid;
use crate::config::values::is_quote;

/// Whether it stands between two keys in some list or some regular expression.
fn is_separator(character: char) -> bool {
    character.is_whitespace() || is_quote(character) || ";|{}=:&，、；".contains(character)
}

fn is_other_syntax(character: char) -> bool {
    "$%^+()\\!".contains(character)
}

/// `item` without its classes such as `[0-9]`, in which any character is plain.
fn outside_classes(item: &str) -> String {
    let mut pieces = item.split('[');
    let first = pieces.next().unwrap_or_default();
    pieces.fold(first.to_owned(), |text, piece| {
        text + "?" + piece.split_once(']').map_or(piece, |(_, rest)| rest)
    })
}

/// `item` without the indexes of lists, as in `cards[0].number` or `cards.0.number`. `pin[12]` is a class.
fn without_indexes(item: &str) -> String {
    let is_index = |part: &str| part == "#" || part.parse::<u32>().is_ok();
    let parts = item.split('.').enumerate().filter(|(at, part)| *at == 0 || !is_index(part));
    let item = Vec::from_iter(parts.map(|(_, part)| part)).join(".");
    let is_slice =
        |index: &str| index.contains(':') && index.split(':').all(|end| end.is_empty() || is_index(end));
    let mut pieces = item.split('[');
    let first = pieces.next().unwrap_or_default();
    pieces.fold(first.to_owned(), |text, piece| match piece.split_once(']') {
        Some((index, rest))
            if (is_slice(index) && (rest.is_empty() || rest.starts_with('.')))
                || (is_index(index) && (index.len() == 1 || rest.starts_with('.'))) =>
        {
            text + rest
        }
        _ => text + "[" + piece,
    })
}

/// Fails if `item` was not meant as a glob.
pub fn check(item: &str) -> Result<(), Error> {
    let plain = outside_classes(item);
    let advice = match () {
        _ if plain.starts_with(['$', '%']) && !plain.starts_with("$.") => {
            "looks like a variable, and those are not expanded; write the keys out"
        }
        _ if plain.contains(is_separator) || item.contains(is_quote) => {
            "looks like several keys; put commas between them, and ? for a space or a colon"
        }
        _ if plain.contains(is_other_syntax) || plain.split(['.', '/']).any(str::is_empty) => {
            "looks like a regular expression or a JSON path; write a glob such as *token or user.pin"
        }
        _ if without_indexes(item) != item => "picks one item of a list; write [*] for all of them",
        _ => return Ok(()),
    };
    Err(invalid(format_args!("{item:?} {advice}")))
}

/// The globs that the writer of a bad `item` may have meant.
pub fn guesses(item: &str) -> Vec<String> {
    let item = without_indexes(item.strip_suffix("/i").unwrap_or(item))
        .replace("[*]", "")
        .replace(".*", "*")
        .replace(".+", "*");
    let words = item.split(|c| is_separator(c) || is_other_syntax(c) || c == '[' || c == ']');
    let words = words.map(|word| word.trim_matches(['.', '/']));
    words.filter(|word| word.contains(char::is_alphanumeric)).map(String::from).collect()
}

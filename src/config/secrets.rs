//! The keys whose values are redacted.

use glob::Pattern;
use rlog_sinks::Error;
use rlog_sinks::internal::invalid;

use super::parsed::Parsed;
use super::{rules, values};

/// Globs for keys, in lower case.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Secrets {
    globs: Vec<Glob>,
    /// No shorter key matches any.
    shortest: usize,
}

#[derive(Clone, Debug, PartialEq)]
struct Glob {
    pattern: Pattern,
    /// The letters that a key must have, which rules out most keys at once.
    letters: u32,
    /// If it is plain text, or `*` and plain text, as most are: that text. It spares a hit the pattern.
    end: Box<[u8]>,
    /// Whether it begins with `*`.
    is_open: bool,
}

/// One bit for each letter, in either case. Other bytes set bits too, which does no harm in a key.
#[inline(always)]
fn letters(bytes: impl Iterator<Item = u8>) -> u32 {
    bytes.fold(0, |bits, byte| bits | 1 << (byte & 31))
}

impl Secrets {
    /// Reads a list. An item that looks like several is reported, and is taken both ways to be safe.
    pub fn parse(text: &str) -> Parsed<Self> {
        let (mut secrets, mut errors) = (Self::default(), Vec::new());
        let is_separator = |c: char| c.is_whitespace() || c == ';' || values::is_quote(c);
        for item in text.split(',').map(values::unquoted).filter(|item| !item.is_empty()) {
            errors.extend(secrets.add(item).err());
            if item.contains(is_separator) {
                let words = item.split(is_separator).filter(|word| !word.is_empty());
                errors.extend(words.filter_map(|word| secrets.add(word).err()));
                errors.push(invalid(format_args!(
                    "{item:?} looks like several keys; put commas between them, and ? for a space"
                )));
            }
        }
        Parsed { value: (!secrets.is_empty()).then_some(secrets), errors }
    }

    fn add(&mut self, glob: &str) -> Result<(), Error> {
        let glob = glob.to_lowercase();
        let pattern =
            rules::glob(&glob).map_err(|fault| invalid(format_args!("{glob:?} is not a glob: {fault}")))?;
        let required = glob.bytes().take_while(|&byte| byte != b'[').filter(u8::is_ascii_alphabetic);
        let end = Some(glob.trim_start_matches('*'))
            .filter(|end| !end.contains(['*', '?', '[']))
            .unwrap_or_default();
        let length = required.clone().count();
        self.shortest = if self.is_empty() { length } else { self.shortest.min(length) };
        self.globs.push(Glob {
            pattern,
            letters: letters(required),
            end: end.as_bytes().into(),
            is_open: glob.starts_with('*'),
        });
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.globs.is_empty()
    }

    #[inline(always)]
    pub fn covers(&self, key: &[u8]) -> bool {
        if key.len() < self.shortest {
            return false;
        }
        let missing = !letters(key.iter().copied());
        self.globs.iter().any(|glob| glob.letters & missing == 0 && glob.matches(key))
    }
}

impl Glob {
    /// A key with dots stands for nested ones, so its parts count, and so does what it is nested in.
    #[inline(never)]
    fn matches(&self, key: &[u8]) -> bool {
        let (before, end) = key.split_at(key.len().saturating_sub(self.end.len()));
        if !self.end.is_empty() && end.eq_ignore_ascii_case(&self.end) && (self.is_open || before.is_empty())
        {
            return true;
        }
        let mut key = String::from_utf8_lossy(key);
        if key.bytes().any(|byte| byte.is_ascii_uppercase() || !byte.is_ascii()) {
            key = key.to_lowercase().into();
        }
        let matches = |text| self.pattern.matches(text);
        matches(&key)
            || key.rsplit_once('.').is_some_and(|(outer, _)| matches(outer) || key.split('.').any(matches))
    }
}

//! The keys whose values are redacted.

use glob::Pattern;
use rlog_sinks::Error;

use super::complaint::invalid;
use super::parsed::Parsed;
use super::{rules, values};

/// Globs for keys, in lower case.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Secrets {
    globs: Vec<Glob>,
    /// No shorter key matches any.
    shortest: usize,
    /// Whether some glob may match more than one part of a path.
    may_span: bool,
}

#[derive(Clone, Debug, PartialEq)]
struct Glob {
    pattern: Pattern,
    /// Matches `.a.b.c.` if the pattern matches any run of those parts.
    in_parts: Pattern,
    /// The letters that a key must have, which rules out most keys at once.
    letters: u32,
    length: usize,
    may_span: bool,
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
    /// Reads a list. A bad item is reported, and to be safe each word in it is taken for a key.
    pub fn parse(text: &str) -> Parsed<Self> {
        let (mut secrets, mut errors) = (Self::default(), Vec::new());
        let is_separator = |c: char| c.is_whitespace() || c == ';' || values::is_quote(c);
        // The list as other languages write one.
        let listed = text
            .strip_prefix('[')
            .and_then(|text| text.strip_suffix(']'))
            .filter(|inner| !inner.contains(['[', ']']));
        for item in listed.unwrap_or(text).split(',').map(values::unquoted).filter(|item| !item.is_empty()) {
            // The end of a list whose beginning was a bad item.
            let last = item.strip_suffix(']').filter(|_| !errors.is_empty()).map(values::unquoted);
            if let Some(Ok(glob)) = last.map(Glob::new) {
                secrets.add(glob);
            }
            let fault = match Glob::new(item).map(|glob| secrets.add(glob)) {
                Err(fault) => fault,
                Ok(()) if item.contains(is_separator) => invalid(format_args!(
                    "{item:?} looks like several keys; put commas between them, and ? for a space"
                )),
                Ok(()) => continue,
            };
            errors.push(fault);
            let words =
                item.split(|c| is_separator(c) || c == '[' || c == ']').filter(|word| !word.is_empty());
            words.flat_map(Glob::new).for_each(|glob| secrets.add(glob));
        }
        Parsed { value: (!secrets.globs.is_empty()).then_some(secrets), errors }
    }

    fn add(&mut self, glob: Glob) {
        self.shortest = if self.globs.is_empty() { glob.length } else { self.shortest.min(glob.length) };
        self.may_span |= glob.may_span;
        if !self.globs.contains(&glob) {
            self.globs.push(glob);
        }
    }

    /// Returns whether any of `more` was new.
    pub fn extend(&mut self, more: &Self) -> bool {
        let before = self.globs.len();
        more.globs.iter().cloned().for_each(|glob| self.add(glob));
        self.globs.len() > before
    }

    /// Whether `key` is secret inside the maps with the `outer` keys, the innermost first.
    #[inline(always)]
    pub fn covers<'a>(&self, key: &'a [u8], outer: impl Iterator<Item = &'a [u8]> + Clone) -> bool {
        self.covers_key(key)
            || (self.may_span
                && outer.clone().next().is_some()
                && self.covers_nested(std::iter::once(key).chain(outer)))
    }

    #[inline(always)]
    fn covers_key(&self, key: &[u8]) -> bool {
        if key.len() < self.shortest {
            return false;
        }
        let missing = !letters(key.iter().copied());
        self.globs.iter().any(|glob| glob.letters & missing == 0 && glob.matches(key))
    }

    /// `user.pin` covers `pin` in the map `user`.
    #[inline(never)]
    fn covers_nested<'a>(&self, outward: impl Iterator<Item = &'a [u8]> + Clone) -> bool {
        let missing = !letters(outward.clone().flatten().copied());
        let mut globs =
            self.globs.iter().filter(|glob| glob.may_span && glob.letters & missing == 0).peekable();
        globs.peek().is_some() && {
            let mut keys: Vec<_> = outward.collect();
            keys.reverse();
            let joined = keys.join(&b'.');
            globs.any(|glob| glob.matches(&joined))
        }
    }
}

impl Glob {
    fn new(glob: &str) -> Result<Self, Error> {
        let glob = glob.to_lowercase();
        let compile = |text: &str| {
            rules::glob(text).map_err(|fault| invalid(format_args!("{glob:?} is not a glob: {fault}")))
        };
        let required = glob.bytes().take_while(|&byte| byte != b'[').filter(u8::is_ascii_alphabetic);
        let end = Some(glob.trim_start_matches('*')).filter(|end| !end.contains(['*', '?', '[']));
        Ok(Self {
            pattern: compile(&glob)?,
            in_parts: compile(&format!("*.{glob}.*"))?,
            length: required.clone().count(),
            letters: letters(required),
            may_span: glob.trim_matches('*').contains(['.', '*', '?', '[']),
            end: end.unwrap_or_default().as_bytes().into(),
            is_open: glob.starts_with('*'),
        })
    }

    /// A key with dots stands for nested ones, so any run of its parts counts too.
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
        self.pattern.matches(&key) || (key.contains('.') && self.in_parts.matches(&format!(".{key}.")))
    }
}

//! The keys whose values are redacted.

mod forms;
mod glob;

use super::parsed::Parsed;
use super::values;
use glob::{Glob, letters};

/// The keys that are secret unless `RLOG_REDACT_DEFAULTS` is off.
const USUAL: [&str; 11] = [
    "password",
    "passwd",
    "client_secret",
    "api_key",
    "apikey",
    "access_token",
    "refresh_token",
    "private_key",
    "authorization",
    "cookie",
    "set_cookie",
];

/// Globs for keys.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Secrets {
    globs: Vec<Glob>,
    /// No shorter key matches any.
    shortest: usize,
    /// Whether some glob may match more than one part of a path.
    may_span: bool,
}

impl Secrets {
    pub fn usual() -> Self {
        let mut secrets = Self::default();
        secrets.add_all(USUAL);
        secrets
    }

    /// Reads a list. An item that cannot mean what its writer meant is reported, and to be safe whatever
    /// it may have meant is hidden too.
    pub fn parse(text: &str) -> Parsed<Self> {
        let (mut secrets, mut errors) = (Self::default(), Vec::new());
        // The list as other languages write one.
        let listed = text
            .strip_prefix('[')
            .and_then(|text| text.strip_suffix(']'))
            .filter(|inner| !inner.contains(['[', ']']));
        for item in listed.unwrap_or(text).split(',').map(values::unquoted).filter(|item| !item.is_empty()) {
            // The end of a list whose beginning was a bad item.
            secrets.add_all(item.strip_suffix(']').filter(|_| !errors.is_empty()).map(values::unquoted));
            let added = Glob::new(item).map(|glob| secrets.add(glob));
            if let Err(fault) = forms::check(item).and(added) {
                errors.push(fault);
                secrets.add_all(forms::guesses(item));
            }
        }
        Parsed { value: (!secrets.globs.is_empty()).then_some(secrets), errors }
    }

    /// Adds those of `texts` that are globs.
    fn add_all(&mut self, texts: impl IntoIterator<Item = impl AsRef<str>>) {
        for glob in texts.into_iter().flat_map(|text| Glob::new(text.as_ref())) {
            self.add(glob);
        }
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

    /// Whether `key` is secret as a field of the record itself.
    #[inline(always)]
    pub fn covers_key(&self, key: &[u8]) -> bool {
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

//! One glob for secret keys. Case does not count, `-` equals `_`, and a dot stands between nested keys.

use glob::Pattern;
use rlog_sinks::Error;

use crate::config::complaint::invalid;
use crate::config::rules;

#[derive(Clone, Debug, PartialEq)]
pub struct Glob {
    /// Matches `/a/b/c/` if the glob matches any run of those parts. With slashes, `**` can stand for a
    /// list's items, which have no key.
    pattern: Pattern,
    /// The letters that a key must have, which rules out most keys at once.
    pub letters: u32,
    /// No shorter key matches.
    pub length: usize,
    /// Whether it may match more than one part of a path.
    pub may_span: bool,
    /// If it is one plain key, or `*` and plain text, as most are: that text. It spares most keys the pattern.
    end: Box<[u8]>,
    /// Whether it begins with `*`.
    is_open: bool,
}

/// One bit for each letter, in either case. Other bytes set bits too, which does no harm in a key.
#[inline(always)]
pub fn letters(bytes: impl Iterator<Item = u8>) -> u32 {
    bytes.fold(0, |bits, byte| bits | 1 << (byte & 31))
}

/// A byte of a key as the pattern has it.
#[inline(always)]
fn folded(byte: u8) -> u8 {
    match byte {
        b'-' => b'_',
        b'.' => b'/',
        _ => byte.to_ascii_lowercase(),
    }
}

/// A glob as the pattern has it. A `-` that makes a range, as in `[0-9]`, stays.
fn folded_glob(glob: &str) -> String {
    let glob = glob.to_lowercase().replace("[*]", "").replace("[]", "");
    let (mut folded, mut in_class) = (String::new(), false);
    for (at, character) in glob.char_indices() {
        in_class = character == '[' || (in_class && character != ']');
        let is_range = in_class && !folded.ends_with(['[', '!', '^']) && !glob[at..].starts_with("-]");
        folded.push(match character {
            '-' if !is_range => '_',
            '.' => '/',
            other => other,
        });
    }
    folded
}

impl Glob {
    pub fn new(written: &str) -> Result<Self, Error> {
        let glob = folded_glob(written);
        let compile = |text: &str| {
            rules::glob(text).map_err(|fault| invalid(format_args!("{written:?} is not a glob: {fault}")))
        };
        compile(&glob)?;
        let parts: Vec<_> = glob.split('/').collect();
        let is_inner = |at: usize| at > 0 && at + 1 < parts.len();
        let parts = parts.iter().enumerate().map(|(at, &part)| match part {
            "*" | "**" => ["*", "**"][usize::from(is_inner(at))],
            _ => part,
        });
        let required = glob.bytes().take_while(|&byte| byte != b'[').filter(u8::is_ascii_alphabetic);
        let end = Some(glob.trim_start_matches('*')).filter(|end| !end.contains(['*', '?', '[', '/']));
        Ok(Self {
            pattern: compile(&format!("*/{}/*", Vec::from_iter(parts).join("/")))?,
            length: required.clone().count(),
            letters: letters(required),
            may_span: glob.trim_matches('*').contains(['/', '*', '?', '[']),
            end: end.unwrap_or_default().as_bytes().into(),
            is_open: glob.starts_with('*'),
        })
    }

    /// A key with dots stands for nested ones, so any run of its parts counts too.
    #[inline(never)]
    pub fn matches(&self, key: &[u8]) -> bool {
        if !self.end.is_empty() && key.is_ascii() {
            return key.split(|&byte| folded(byte) == b'/').any(|part| {
                let (before, end) = part.split_at(part.len().saturating_sub(self.end.len()));
                (self.is_open || before.is_empty())
                    && end.iter().map(|&byte| folded(byte)).eq(self.end.iter().copied())
            });
        }
        let key = Vec::from_iter([b"/", key, b"/"].into_iter().flatten().map(|&byte| folded(byte)));
        self.pattern.matches(&String::from_utf8_lossy(&key).to_lowercase())
    }
}

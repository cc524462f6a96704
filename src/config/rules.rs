//! Lists such as `WARN,db.rs=DEBUG,app::net=ERROR`, and which of their rules applies where.

use std::cmp::Reverse;
use std::fmt;
use std::str::FromStr;

use glob::{MatchOptions, Pattern};
use rlog_sinks::{Error, Level};

use super::complaint::invalid;
use super::parsed::Parsed;

/// The lowest level shown, if any is. A greater threshold shows more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Threshold(Option<Reverse<Level>>);

impl Threshold {
    pub const NONE: Self = Self(None);
    pub fn lowest(self) -> Option<Level> {
        self.0.map(|Reverse(level)| level)
    }

    pub fn shows(self, level: Level) -> bool {
        self.lowest().is_some_and(|lowest| level >= lowest)
    }
}

impl Default for Threshold {
    fn default() -> Self {
        Level::Info.into()
    }
}

impl fmt::Display for Threshold {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.lowest().map_or("NONE", Level::as_str))
    }
}

impl From<Level> for Threshold {
    fn from(level: Level) -> Self {
        Self(Some(Reverse(level)))
    }
}

impl FromStr for Threshold {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match text.trim().to_ascii_lowercase().as_str() {
            "all" => Ok(Level::Trace.into()),
            "none" | "off" => Ok(Self::NONE),
            _ => text.parse::<Level>().map(Self::from).map_err(|_| {
                invalid(format_args!("{text:?} is not a level; use ALL, TRACE, DEBUG, INFO, AUDIT, WARN, ERROR, CRITICAL or NONE"))
            }),
        }
    }
}

/// The deepest trace shown, if any is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Depth(pub Option<u32>);

impl FromStr for Depth {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match text.parse::<i64>() {
            Ok(..0) => Ok(Self(None)),
            Ok(depth) => Ok(Self(Some(depth.try_into().unwrap_or(u32::MAX)))),
            Err(_) => {
                Err(invalid(format_args!("{text:?} is not a depth; use a whole number, or -1 for none")))
            }
        }
    }
}

/// The file or the target of a call.
#[derive(Clone, Copy, Debug)]
pub enum Known<'a> {
    Is(&'a str),
    /// Not known, so whichever would show the most.
    Any,
}

/// What rules are matched against.
#[derive(Clone, Copy, Debug)]
pub struct Subject<'a> {
    pub file: Known<'a>,
    pub target: Known<'a>,
    /// The logger's name below the root, and the root's label.
    pub path: &'a str,
    pub label: &'a str,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rules<T> {
    pub fallback: Option<T>,
    files: Vec<(Pattern, T)>,
    names: Vec<(Name, T)>,
}

/// The left side of a name rule.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Name {
    parts: Vec<Part>,
    /// From a logger tree, which knows nothing of targets or of the root's label.
    in_tree: bool,
    /// From `RUST_LOG`: the name as written, which covers every target that begins with it.
    prefix: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
struct Part {
    text: String,
    /// From a variable's name, so case, `_` and `-` do not count.
    loose: bool,
}

fn parts(name: &str) -> impl Iterator<Item = &str> {
    name.split(['.', ':']).filter(|part| !part.is_empty())
}

fn letters(text: &str) -> impl Iterator<Item = char> {
    text.chars().filter(|c| !matches!(c, '_' | '-')).flat_map(char::to_lowercase)
}

/// Crates are named with `-` and their modules with `_`.
fn dashless(text: &str) -> impl Iterator<Item = char> {
    text.chars().map(|c| if c == '-' { '_' } else { c })
}

/// Whether the left side of a rule is a glob that some file could match.
pub fn is_file_pattern(pattern: &str) -> bool {
    pattern.ends_with(".rs")
        || pattern.contains(['*', '?', '/'])
        || (pattern.contains('[') && pattern.contains('.'))
}

/// `shop::*` as `shop`, which covers all below it.
pub fn without_wildcard(name: &str) -> &str {
    name.trim_end_matches('*').strip_suffix("::").filter(|_| name.ends_with('*')).unwrap_or(name)
}

impl Name {
    fn new(name: &str) -> Self {
        let parts = parts(name).map(|text| Part { text: text.to_owned(), loose: false }).collect();
        Self { parts, in_tree: false, prefix: None }
    }

    pub fn prefix(name: &str) -> Self {
        Self { prefix: Some(name.to_owned()), ..Self::new(name) }
    }
    /// This name in a logger tree, with `child` added.
    #[cfg(feature = "json-config")]
    pub fn child(&self, child: &str, loose: bool) -> Self {
        let added = parts(child).map(|text| Part { text: text.to_owned(), loose });
        Self { parts: self.parts.iter().cloned().chain(added).collect(), in_tree: true, prefix: None }
    }

    fn length(&self) -> usize {
        let of_parts = || self.parts.iter().map(|part| letters(&part.text).count() + 1).sum();
        self.prefix.as_ref().map_or_else(of_parts, String::len)
    }

    fn begins<'a>(&self, mut candidate: impl Iterator<Item = &'a str>) -> bool {
        self.parts.iter().all(|part| {
            candidate.next().is_some_and(|other| match part.loose {
                true => letters(&part.text).eq(letters(other)),
                false => dashless(&part.text).eq(dashless(other)),
            })
        })
    }

    fn covers_target(&self, target: &str) -> bool {
        match &self.prefix {
            Some(prefix) if dashless(prefix).eq(dashless(target).take(prefix.chars().count())) => true,
            Some(prefix) if prefix.ends_with(':') => false,
            _ => self.begins(parts(target)),
        }
    }

    fn covers(&self, place: Subject<'_>) -> bool {
        let by_target = || matches!(place.target, Known::Is(target) if self.covers_target(target));
        let by_label = || self.begins(parts(place.label).chain(parts(place.path)));
        self.begins(parts(place.path)) || (!self.in_tree && (by_label() || by_target()))
    }
}

impl<T: Copy + Default + Ord + FromStr<Err = Error>> Rules<T> {
    /// Rules that give `value` for every place.
    pub fn uniform(value: T) -> Self {
        Self { fallback: Some(value), ..Self::default() }
    }

    /// Reads a list, leaving out each bad rule.
    pub fn parse(text: &str) -> Parsed<Self> {
        let mut rules = Self::default();
        let listed = text.split(',').map(str::trim).filter(|rule| !rule.is_empty());
        let errors = listed.filter_map(|rule| rules.add(rule).err()).collect();
        Parsed { value: (rules != Self::default()).then_some(rules), errors }
    }

    fn add(&mut self, rule: &str) -> Result<(), Error> {
        let Some((pattern, value)) = rule.split_once('=') else {
            self.fallback = Some(rule.parse()?);
            return Ok(());
        };
        let (pattern, value) = (without_wildcard(pattern.trim()), value.trim().parse()?);
        let run_on =
            pattern.split_once(char::is_whitespace).is_some_and(|(first, _)| first.parse::<T>().is_ok());
        let is_span = pattern.contains('[') && !is_file_pattern(pattern);
        if parts(pattern).next().is_none() || pattern.contains([';', '"', '\'']) || run_on || is_span {
            return Err(invalid(format_args!(
                "{rule:?} is not a rule; write name=value, with commas between rules"
            )));
        }
        if is_file_pattern(pattern) {
            return self.set_for_files(pattern, value);
        }
        self.set(Name::new(pattern), value);
        Ok(())
    }

    pub fn set_for_files(&mut self, pattern: &str, value: T) -> Result<(), Error> {
        if pattern.contains("::") {
            let name = pattern
                .split(['*', '?', '[', '/'])
                .map(|part| part.trim_matches(':'))
                .find(|it| !it.is_empty());
            let name = name.unwrap_or("module").trim_end_matches(".rs");
            return Err(invalid(format_args!(
                "{pattern:?} matches nothing, since wildcards are for file names; a name such as {name} covers all below it"
            )));
        }
        let refuse = |fault| invalid(format_args!("{pattern:?} is not a file pattern: {fault}"));
        self.files.push((glob(pattern.trim_start_matches("./")).map_err(refuse)?, value));
        Ok(())
    }

    /// Adds a name rule, or for the empty name sets the fallback.
    pub fn set(&mut self, name: Name, value: T) {
        if name.parts.is_empty() { self.fallback = Some(value) } else { self.names.push((name, value)) }
    }

    /// Adds the rules of `earlier` that these do not replace.
    pub fn keep_from(&mut self, earlier: &Self) {
        fn add_others<K: Clone + PartialEq, T: Copy>(rules: &mut Vec<(K, T)>, earlier: &[(K, T)]) {
            let others = earlier.iter().filter(|(key, _)| rules.iter().all(|(other, _)| other != key));
            rules.append(&mut others.cloned().collect());
        }
        self.fallback = self.fallback.or(earlier.fallback);
        add_others(&mut self.files, &earlier.files);
        add_others(&mut self.names, &earlier.names);
    }

    pub fn is_uniform(&self) -> bool {
        self.files.is_empty() && self.names.is_empty()
    }

    /// Every value that it has for some place.
    fn values(&self) -> impl Iterator<Item = T> {
        let values =
            self.files.iter().map(|(_, value)| value).chain(self.names.iter().map(|(_, value)| value));
        values.copied().chain([self.fallback.unwrap_or_default()])
    }

    pub fn most_verbose(&self) -> T {
        self.values().max().unwrap_or_default()
    }

    pub fn least_verbose(&self) -> T {
        self.values().min().unwrap_or_default()
    }

    /// The first file rule that matches, else the longest name rule, else the fallback.
    pub fn at(&self, place: Subject<'_>) -> T {
        if let Known::Is(file) = place.file
            && let Some((_, value)) = self.files.iter().find(|(pattern, _)| matches_file(pattern, file))
        {
            return *value;
        }
        let longest =
            self.names.iter().filter(|(name, _)| name.covers(place)).max_by_key(|(name, _)| name.length());
        let value = longest.map(|(_, value)| *value).or(self.fallback).unwrap_or_default();
        let by_target =
            self.names.iter().filter(|(name, _)| matches!(place.target, Known::Any) && !name.in_tree);
        let by_file = self.files.iter().filter(|_| matches!(place.file, Known::Any));
        by_target.map(|(_, value)| *value).chain(by_file.map(|(_, value)| *value)).fold(value, T::max)
    }
}

/// Fails with what is wrong with it.
pub fn glob(pattern: &str) -> Result<Pattern, &'static str> {
    // Shells take `[^` for `[!`, and `a**b` for `a*b`.
    let mut shell = pattern.replace("[^", "[!");
    if Pattern::new(&shell).is_err() {
        while shell.contains("**") {
            shell = shell.replace("**", "*");
        }
    }
    Pattern::new(&shell).map_err(|error| error.msg)
}

/// Whether `pattern` matches the end of `file`, from the start of one of its parts.
fn matches_file(pattern: &Pattern, file: &str) -> bool {
    let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
    let mut starts = file.match_indices(['/', '\\']).map(|(at, _)| at + 1).chain([0]);
    !file.is_empty() && starts.any(|start| pattern.matches_with(&file[start..], options))
}

/// The files whose DEBUG and TRACE records are hidden.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Suppressed(pub Vec<String>);

impl Suppressed {
    pub fn parse(text: &str) -> Self {
        Self(text.split(',').map(str::trim).filter(|name| !name.is_empty()).map(String::from).collect())
    }

    /// Reads a list, with a fault for each item that cannot be the name of a file.
    pub fn parse_checked(text: &str) -> Parsed<Self> {
        let files = Self::parse(text);
        let others = files.0.iter().filter(|name| name.contains("::") || name.contains(['*', '?', '=']));
        let fault = |name| {
            invalid(format_args!("{name:?} is not a file's name; for a module or a glob, write a level rule"))
        };
        Parsed { errors: others.map(fault).collect(), value: Some(files) }
    }

    pub fn covers(&self, file: &str) -> bool {
        let stem = |name| str::strip_suffix(name, ".rs").unwrap_or(name);
        let mut before = self.0.iter().filter_map(|name| stem(file).strip_suffix(stem(name)));
        before.any(|before| before.is_empty() || before.ends_with(['/', '\\']))
    }
}

//! One setting in one source, and where it came from.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use rlog_sinks::Error;

use super::parsed::Parsed;
use super::secrets::Secrets;

/// Where the value of a setting comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Source {
    /// The preset, or the built-in default.
    Preset,
    /// The environment variable of this name.
    Variable(String),
    /// A call in the program.
    Call,
    /// A line of a conf file.
    #[non_exhaustive]
    File {
        /// The file.
        path: PathBuf,
        /// The line, counted from 1.
        line: usize,
    },
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Preset => f.write_str("preset"),
            Self::Variable(name) => write!(f, "variable {name}"),
            Self::Call => f.write_str("call"),
            Self::File { path, line } => write!(f, "{}:{line}", path.display()),
        }
    }
}

/// One setting in one source. It is a shared pointer, because whole tables of them are copied at each change.
#[derive(Clone, PartialEq)]
pub struct Slot<T>(Option<Arc<Filled<T>>>);

/// Without the value, which may be a secret.
impl<T> fmt::Debug for Slot<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.as_ref().map(|filled| &filled.source).fmt(f)
    }
}

/// A value, how that was written, and where.
#[derive(Clone, PartialEq)]
struct Filled<T> {
    value: T,
    text: String,
    source: Source,
    /// It is a list of which some item was refused.
    is_partial: bool,
}

impl<T> Default for Slot<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T: Clone> Slot<T> {
    pub fn new(value: T, text: impl fmt::Display, source: Source) -> Self {
        Self(Some(Arc::new(Filled { value, text: text.to_string(), source, is_partial: false })))
    }

    pub fn value(&self) -> Option<&T> {
        self.0.as_ref().map(|filled| &filled.value)
    }

    pub fn get(&self) -> Option<T> {
        self.value().cloned()
    }

    pub fn map<U: Clone>(self, change: impl FnOnce(T) -> U) -> Slot<U> {
        let Some(Filled { value, text, source, .. }) = self.0.map(Arc::unwrap_or_clone) else {
            return Slot(None);
        };
        Slot::new(change(value), text, source)
    }

    /// Its text and its source.
    pub fn written(&self) -> Option<(&str, &Source)> {
        self.0.as_ref().map(|filled| (filled.text.as_str(), &filled.source))
    }

    pub fn source(&self) -> Option<&Source> {
        self.written().map(|(_, source)| source)
    }

    pub(super) fn overlay(&mut self, higher: &Self) {
        if higher.0.is_some() {
            self.clone_from(higher);
        }
    }

    pub fn is_preset(&self) -> bool {
        matches!(self.source(), None | Some(Source::Preset))
    }

    pub fn unless_preset(&self) -> Self {
        if self.is_preset() { Self::default() } else { self.clone() }
    }

    /// Takes what is good in `text`. If nothing is, the slot stays as it was. Empty text empties it.
    #[inline(never)]
    pub(super) fn fill<P: Into<Parsed<T>>>(
        &mut self,
        parse: fn(&str) -> P,
        text: &str,
        source: &Source,
    ) -> Vec<Error> {
        if text.is_empty() {
            *self = Self::default();
            return Vec::new();
        }
        let parsed = parse(text).into();
        if let Some(value) = parsed.value {
            let (text, source, is_partial) = (text.into(), source.clone(), !parsed.errors.is_empty());
            self.0 = Some(Arc::new(Filled { value, text, source, is_partial }));
        }
        parsed.errors
    }

    pub(super) fn is_partial(&self) -> bool {
        self.0.as_ref().is_some_and(|filled| filled.is_partial)
    }

    /// If some item of the list was refused, lets `keep` add those of the `earlier` list.
    pub(super) fn mend(&mut self, earlier: &Self, keep: fn(&mut T, &T)) {
        if let (Some(filled), Some(earlier)) = (&mut self.0, earlier.value())
            && filled.is_partial
        {
            keep(&mut Arc::make_mut(filled).value, earlier);
        }
    }

    /// Changes the value and the text that is shown for it, if it is set.
    pub(super) fn edit(&mut self, edit: impl FnOnce(&mut T, &mut String)) {
        if let Some(Filled { value, text, .. }) = self.0.as_mut().map(Arc::make_mut) {
            edit(value, text);
        }
    }

    /// Keeps the earlier value if the text is the same, so that a relative path stays where it was.
    pub(super) fn keep(&mut self, earlier: &Self) {
        if let (Some(filled), Some(earlier)) = (&mut self.0, &earlier.0)
            && filled.text == earlier.text
        {
            Arc::make_mut(filled).value.clone_from(&earlier.value);
        }
    }
}

impl Slot<Secrets> {
    /// Secrets add up: no source or line lifts another's.
    pub(super) fn add(&mut self, later: &Self) {
        let (Some(filled), Some(more)) = (&mut self.0, &later.0) else { return self.overlay(later) };
        let filled = Arc::make_mut(filled);
        if filled.value.extend(&more.value) {
            filled.text.extend([",", &more.text]);
            filled.source.clone_from(&more.source);
        }
    }
}

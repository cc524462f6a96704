//! What rlog keeps of a `tracing` span that the rules show.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use arc_swap::ArcSwap;
use rlog_sinks::{Fields, Level};

use crate::logger::default_root;
use crate::site;

/// A span with more around it than this takes the place of the innermost of them.
const DEEPEST: usize = 128;
/// What a queue keeps of the names.
const LONGEST_NAMES: usize = 255;

#[derive(Debug)]
pub struct Span {
    name: &'static str,
    file: &'static str,
    target: &'static str,
    level: Level,
    parent: Option<Arc<Self>>,
    depth: usize,
    fields: ArcSwap<Fields>,
    /// The generation of the settings, above whether they show it.
    shown: AtomicU64,
    /// How many times over it is entered. A task may leave it on another thread than the one that entered.
    entries: AtomicUsize,
    pub started: Instant,
}

impl Span {
    /// `None` if the rules hide it, and then `fields` is not called.
    pub fn new(
        [name, file, target]: [&'static str; 3],
        level: Level,
        parent: Option<Arc<Self>>,
        fields: impl FnOnce() -> Fields,
    ) -> Option<Arc<Self>> {
        let generation = site::generation();
        if !default_root().shows_span(file, target, level) {
            return None;
        }
        let parent =
            parent.and_then(|span| if span.depth < DEEPEST { Some(span) } else { span.parent.clone() });
        Some(Arc::new(Self {
            name,
            file,
            target,
            level,
            depth: parent.as_ref().map_or(0, |parent| parent.depth + 1),
            parent,
            fields: ArcSwap::from_pointee(fields()),
            shown: AtomicU64::new(generation << 1 | 1),
            entries: AtomicUsize::new(0),
            started: Instant::now(),
        }))
    }

    fn is_entered(&self) -> bool {
        self.entries.load(Relaxed) > 0
    }

    /// The one that this thread entered last, and that no thread has left since.
    pub fn current() -> Option<Arc<Self>> {
        super::look(|ambient| ambient.spans.iter().rfind(|span| span.is_entered()).cloned())
    }

    pub fn enter(self: Arc<Self>) {
        super::change(|ambient| {
            ambient.spans.retain(|span| span.is_entered());
            self.entries.fetch_add(1, Relaxed);
            ambient.spans.push(self);
        });
    }

    pub fn exit(self: &Arc<Self>) {
        let _ = self.entries.fetch_update(Relaxed, Relaxed, |entries| entries.checked_sub(1));
        super::change(|ambient| {
            let index = ambient.spans.iter().rposition(|span| Arc::ptr_eq(span, self))?;
            Some(ambient.spans.remove(index))
        });
    }

    /// Takes it off every thread. If its last exit is what closes it, `tracing` tells of that too late.
    pub fn close(self: &Arc<Self>) {
        self.entries.store(0, Relaxed);
        self.exit();
    }

    /// Adds fields, and drops the values that they replace.
    pub fn record(&self, added: &Fields) {
        self.fields.rcu(|fields| {
            let mut all = Fields::clone(fields);
            all.append_all(added);
            Fields::from(all.iter())
        });
    }

    /// Drops the fields that have been given a value which is not to be formatted.
    pub fn forget(&self, is_stale: impl Fn(&str) -> bool) {
        self.fields.rcu(|fields| {
            let kept = fields.iter().filter(|(key, _)| !is_stale(key));
            kept.fold(Fields::new(), |all, (key, value)| all.with(key, value))
        });
    }

    /// Whether the rules still show it.
    pub fn is_shown(&self) -> bool {
        let (generation, known) = (site::generation(), self.shown.load(Relaxed));
        if known >> 1 == generation {
            return known & 1 == 1;
        }
        let is_shown = default_root().shows_span(self.file, self.target, self.level);
        self.shown.store(generation << 1 | u64::from(is_shown), Relaxed);
        is_shown
    }

    /// Adds each field of it, or of a span around it, that has another value among `fields`. It comes
    /// under its span's name, as `request.id`, and of two spans with one name the outer counts.
    pub(super) fn add_hidden(&self, fields: &mut Fields) {
        let mut hidden = Fields::new();
        for span in std::iter::successors(Some(self), |span| span.parent.as_deref()) {
            if span.is_shown() {
                fields.find_hidden(&span.fields.load(), span.name, &mut hidden);
            }
        }
        fields.append_all(&hidden);
    }

    /// Appends the fields and the names of the spans around it, and then its own.
    pub(super) fn describe(&self, fields: &mut Fields, names: &mut String) {
        if let Some(parent) = &self.parent {
            parent.describe(fields, names);
        }
        if !self.is_shown() {
            return;
        }
        fields.append_all(&self.fields.load());
        if names.len() + self.name.len() < LONGEST_NAMES {
            if !names.is_empty() {
                names.push(':');
            }
            names.push_str(self.name);
        }
    }
}

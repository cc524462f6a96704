//! Has each output take its own share of the records, where their rules differ.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use rlog_sinks::internal::{LevelSet, Output, Recorder, Redactor, Sieve};
use rlog_sinks::{Level, Record};
use xxhash::XxHash3_64;

use super::plan::Entry;
use crate::config::rules::Place;
use crate::config::{Secrets, Settings};
use crate::filter::{Demand, Known};
use crate::selection::Selection;
use crate::site;

#[derive(Clone, Default)]
pub struct Routing {
    /// The levels that calls have ever been let through with against the main rules. It never
    /// shrinks, because such a call may still be on its way when the reason for it has gone.
    widened: LevelSet,
    /// The flight recorder, which starts afresh when its size or the secrets change.
    recorder: Option<Arc<Recorder>>,
    recorder_size: Option<usize>,
    pub secrets: Option<Secrets>,
    pub redactor: Option<Redactor>,
}

impl Routing {
    /// Puts a sieve before each of `outputs` that needs one, and returns what they want together.
    pub fn route(&mut self, settings: &Settings, entries: &[Entry], outputs: &mut [Output]) -> Demand {
        let size = settings
            .flight_recorder
            .get()
            .filter(|&size| size > 0 && entries.iter().any(Entry::is_main_file));
        if (size, settings.redact.value()) != (self.recorder_size, self.secrets.as_ref()) {
            (self.recorder, self.recorder_size) = (size.map(Recorder::new).map(Arc::new), size);
            self.secrets = settings.redact.get();
            self.redactor =
                settings.redact.get().map(|secrets| Redactor::new(move |path| secrets.covers(path)));
        }
        let others: Vec<_> = entries.iter().filter_map(|entry| entry.rules.clone()).collect();
        let kept = LevelSet::of(|level| level == Level::Debug && size.is_some());
        self.widened = others.iter().fold(self.widened | kept, |levels, rules| levels | rules.somewhere());

        let (main, mut main_levels) = (Selection::new(settings), LevelSet::default());
        let label = settings.label.as_deref().unwrap_or_default();
        for (index, output) in outputs.iter_mut().enumerate() {
            // A sink of the program's has none.
            let entry = entries.get(index);
            let (rules, always) = match entry.and_then(|entry| entry.rules.as_ref()) {
                Some(rules) => (rules, rules.everywhere()),
                None => {
                    main_levels = main_levels | output.possible_levels();
                    (&main, main.everywhere() | LevelSet::of(|level| !self.widened.contains(level)))
                }
            };
            let recorder = self.recorder.clone().filter(|_| entry.is_some_and(Entry::is_main_file));
            let is_needed = recorder.is_some() || always != LevelSet::of(|_| true);
            let sieve = || Sieve {
                always,
                sometimes: rules.somewhere(),
                takes: test(rules.clone(), label.into()),
                recorder,
            };
            *output = output.clone().sieved(is_needed.then(sieve));
        }
        Demand { main, main_levels, others, has_flight_recorder: size.is_some() }
    }
}

/// Tells whether `rules` show a record of the logger whose root has `label`.
fn test(rules: Selection, label: String) -> Box<dyn Fn(&Record<'_>) -> bool + Send + Sync> {
    static TESTS: AtomicU32 = AtomicU32::new(0);
    let key = TESTS.fetch_add(1, Relaxed);
    Box::new(move |record| {
        let (file, target) = (Known::Is(record.file().unwrap_or_default()), Known::Is(record.target()));
        let name = record.taker();
        let decide = || {
            let below = name.strip_prefix(&label).filter(|rest| rest.is_empty() || rest.starts_with('.'));
            rules.at(Some(Place { file, target, path: below.unwrap_or(name), label: &label }))
        };
        let place = site::hash_of(file, target) ^ XxHash3_64::oneshot(name.as_bytes()).rotate_left(42);
        !site::memoised(place, key, decide).hides(record.level(), record.depth().unwrap_or(1))
    })
}

//! Has each output take its own share of the records, where their rules differ.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use rlog_sinks::internal::masking::REDACTED;
use rlog_sinks::internal::{Output, Policy};
use rlog_sinks::{Fields, Level, Record};
use xxhash::XxHash3_64;

use super::plan::{self, Entry};
use crate::config::rules::Subject;
use crate::config::{Secrets, Settings};
use crate::filter::{Demand, Known};
use crate::selection::Selection;
use crate::site;
use crate::verdict::Verdict;

#[derive(Clone, Default)]
pub struct Routing {
    /// The levels that calls have ever been let through with against the main rules. It never
    /// shrinks, because such a call may still be on its way when the reason for it has gone.
    widened: Verdict,
    /// The secrets and the flight recorder, which starts afresh when its size or the secrets change.
    lasting: Policy,
    recorder_size: Option<usize>,
    pub secrets: Option<Secrets>,
}

impl Routing {
    /// Gives each of `outputs` its share, and returns what they want together and what holds for them all.
    pub fn route(
        &mut self,
        settings: &Settings,
        entries: &[Entry],
        outputs: &mut [Output],
    ) -> (Demand, Policy) {
        let size = settings
            .flight_recorder
            .get()
            .filter(|&size| size > 0 && entries.iter().any(Entry::is_main_file));
        let mut policy = self.policy(settings, size).with_layout(plan::layout_after_close(settings, entries));
        if settings.signals.get() == Some(false) {
            policy = policy.ignoring_signals();
        }
        let others: Vec<_> = entries.iter().filter_map(|entry| entry.rules.clone()).collect();
        let kept = Verdict::of(|level| level == Level::Debug && size.is_some());
        self.widened = others.iter().map(|rules| rules.at(None)).fold(self.widened.or(kept), Verdict::or);

        let (main, mut main_levels) = (Selection::new(settings), Verdict::NOTHING);
        let label = settings.label.as_deref().unwrap_or_default();
        for (index, output) in outputs.iter_mut().enumerate() {
            // A sink of the program's has none.
            let entry = entries.get(index);
            let admits =
                |level| entry.is_none_or(|entry| entry.threshold.is_some_and(|lowest| level >= lowest));
            let (rules, always) = match entry.and_then(|entry| entry.rules.as_ref()) {
                Some(rules) => (rules, rules.everywhere()),
                None => {
                    main_levels =
                        main_levels.or(Verdict::of(|level| admits(level) && output.may_ever_want(level)));
                    (&main, main.everywhere().or(Verdict::of(|level| self.widened.hides(level, 0))))
                }
            };
            let sometimes = rules.at(None);
            *output = output.clone().filtered(
                |level| admits(level) && !always.hides(level, u32::MAX),
                |level| admits(level) && !sometimes.hides(level, 0),
                test(rules.clone(), label.into()),
                entry.is_some_and(Entry::is_main_file).then_some(&policy),
            );
        }
        (Demand { main, main_levels, others, has_flight_recorder: size.is_some() }, policy)
    }

    fn policy(&mut self, settings: &Settings, recorder_size: Option<usize>) -> Policy {
        let secrets = settings.secrets();
        if (recorder_size, &secrets) != (self.recorder_size, &self.secrets) {
            let mut lasting = Policy::default();
            if let Some(secrets) = secrets.clone() {
                lasting = lasting.redacting(move |path| secrets.covers(path.key(), path.outer()));
            }
            if let Some(size) = recorder_size {
                lasting = lasting.recording(size);
            }
            (self.lasting, self.recorder_size, self.secrets) = (lasting, recorder_size, secrets);
        }
        let is_secret = |key: &str| self.secrets.as_ref().is_some_and(|it| it.covers_key(key.as_bytes()));
        let pairs = settings.fields.value().into_iter().flatten();
        let fields = pairs.fold(Fields::new(), |fields, (key, value)| {
            fields.with(key, if is_secret(key) { REDACTED } else { value })
        });
        let policy = self.lasting.clone().with_fields(fields);
        match settings.rate_limit.get().flatten() {
            Some(rate) => policy.limiting(rate.burst, rate.window),
            None => policy,
        }
    }
}

/// Tells whether `rules` show a record of the logger whose root has `label`.
fn test(rules: Selection, label: String) -> impl Fn(&Record<'_>) -> bool {
    static TESTS: AtomicU32 = AtomicU32::new(0);
    let key = TESTS.fetch_add(1, Relaxed);
    move |record| {
        let (file, target) = (Known::Is(record.file().unwrap_or_default()), Known::Is(record.target()));
        let name = record.taker();
        let decide = || {
            let below = name.strip_prefix(&label).filter(|rest| rest.is_empty() || rest.starts_with('.'));
            rules.at(Some(Subject { file, target, path: below.unwrap_or(name), label: &label }))
        };
        let place = site::hash_of(file, target) ^ XxHash3_64::oneshot(name.as_bytes()).rotate_left(42);
        !site::memoised(place, key, decide).hides(record.level(), record.depth().unwrap_or(1))
    }
}

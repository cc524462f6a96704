//! Tells `tracing` which of its call sites can be skipped, and has it ask again after a change.

use std::sync::{Arc, Mutex};

use arc_swap::ArcSwapOption;
use tracing_core::dispatcher::WeakDispatch;
use tracing_core::subscriber::NoSubscriber;
use tracing_core::{Dispatch, Interest, Metadata};
use tracing_subscriber::layer::{Context, Filter};

use super::tracing::{is_from_log, level};
use rlog_sinks::internal::Lock;

use crate::filter::Known;
use crate::logger;

/// The subscribers that have rlog's layer.
static SUBSCRIBERS: ArcSwapOption<Vec<WeakDispatch>> = ArcSwapOption::const_empty();

#[derive(Debug)]
pub struct Rules;

impl<S> Filter<S> for Rules {
    /// The layer decides for itself. A no from here that no event follows, as after `enabled!`, would
    /// be taken for the answer to the next event.
    fn enabled(&self, _: &Metadata<'_>, _: &Context<'_, S>) -> bool {
        true
    }

    fn callsite_enabled(&self, metadata: &'static Metadata<'static>) -> Interest {
        // Asking for a default before the preset has run would set up one that is not wanted.
        let may_show = logger::existing_default().is_none_or(|logger| {
            let (file, target) =
                (metadata.file().map_or(Known::Any, Known::Is), Known::Is(metadata.target()));
            let level = level(metadata);
            if metadata.is_span() {
                !logger.span_verdict(file, target).hides(level, 1) || logger.keeps_spans_of(level)
            } else {
                is_from_log(metadata) || !logger.verdict(file, target).hides(level, 1)
            }
        });
        if may_show { Interest::always() } else { Interest::never() }
    }
}

pub fn note_subscriber(subscriber: &Dispatch) {
    SUBSCRIBERS.rcu(|known| {
        Some(Arc::new(alive(known).iter().chain([subscriber]).map(Dispatch::downgrade).collect()))
    });
}

fn alive(known: &Option<Arc<Vec<WeakDispatch>>>) -> Vec<Dispatch> {
    known.iter().flat_map(|known| known.iter()).filter_map(WeakDispatch::upgrade).collect()
}

/// While `tracing` knows of one subscriber it asks only the calling thread's, and if that has none it
/// silences every site. Once it has seen two together, it asks all that are alive.
pub fn rebuild() {
    // While these live, a subscriber that is made meanwhile cannot be the only one.
    let _alive = alive(&SUBSCRIBERS.load());
    Lock::as_if_held(|| {
        // Of two rebuilds at once, the one that saw the earlier settings could store last.
        static REBUILDING: Mutex<()> = Mutex::new(());
        let _rebuilding = REBUILDING.lock();
        drop(Dispatch::new(NoSubscriber::new()));
        tracing_core::callsite::rebuild_interest_cache();
    });
}

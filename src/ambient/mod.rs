//! What is in force on a thread, and so goes onto its records: a [`Context`], and `tracing`'s spans.

mod context;
#[cfg(feature = "tracing")]
mod span;

use std::cell::{Cell, RefCell};

use rlog_sinks::Fields;

pub use context::{Context, ContextGuard};
#[cfg(feature = "tracing")]
pub use span::Span;

#[derive(Default)]
struct Ambient {
    contexts: context::Stack,
    /// Those that have been entered, the latest last.
    #[cfg(feature = "tracing")]
    spans: Vec<std::sync::Arc<Span>>,
}

thread_local! {
    static AMBIENT: RefCell<Ambient> = RefCell::default();
    /// Whether it holds anything. This has no destructor, so a look at it is one load.
    static IS_SET: Cell<bool> = const { Cell::new(false) };
}

/// `None` while the thread is ending.
fn change<T>(change: impl FnOnce(&mut Ambient) -> T) -> Option<T> {
    let change = |ambient: &RefCell<Ambient>| {
        let mut ambient = ambient.try_borrow_mut().ok()?;
        let result = change(&mut ambient);
        IS_SET.set(!ambient.contexts.is_empty());
        #[cfg(feature = "tracing")]
        IS_SET.set(IS_SET.get() || !ambient.spans.is_empty());
        Some(result)
    };
    AMBIENT.try_with(change).ok().flatten()
}

#[inline]
fn look<T>(look: impl FnOnce(&Ambient) -> Option<T>) -> Option<T> {
    AMBIENT.try_with(|ambient| look(&*ambient.try_borrow().ok()?)).ok().flatten()
}

/// What surrounds a record.
#[derive(Clone, Copy)]
pub enum Around<'a> {
    /// The thread's context and its current span.
    Thread,
    /// The thread's context, and a span that the call names.
    #[cfg(feature = "tracing")]
    Span(Option<&'a Span>),
    /// Only these names of spans, for a record that was made elsewhere.
    Elsewhere(&'a str),
}

impl Around<'_> {
    #[inline(always)]
    pub fn may_add(self) -> bool {
        !matches!(self, Self::Thread) || IS_SET.get()
    }

    /// Appends the fields, the outermost first, and the names of the spans.
    #[inline(never)]
    pub fn add(self, fields: &mut Fields, spans: &mut String) {
        if let Self::Elsewhere(names) = self {
            return spans.push_str(names);
        }
        look(|ambient| {
            fields.append_all(ambient.contexts.current()?);
            Some(())
        });
        #[cfg(feature = "tracing")]
        self.with_span(|span| span.describe(fields, spans));
    }

    /// Appends the spans' fields that later ones with the same key have hidden.
    #[cold]
    pub fn add_hidden(self, _fields: &mut Fields) {
        #[cfg(feature = "tracing")]
        self.with_span(|span| span.add_hidden(_fields));
    }

    #[cfg(feature = "tracing")]
    fn with_span(self, visit: impl FnOnce(&Span)) {
        match self {
            Self::Span(Some(span)) => visit(span),
            Self::Span(None) | Self::Elsewhere(_) => {}
            Self::Thread => {
                if let Some(span) = Span::current() {
                    visit(&span);
                }
            }
        }
    }
}

//! What holds for all of a logger's outputs.

use std::sync::Arc;
use std::time::Duration;

use crate::format::Layout;
use crate::record::{Fields, KeyPath, Redactor};
use crate::wrapper::{Rate, Recorder};

/// It changes together with the outputs, so that no record reaches a new one under the old secrets.
/// The default has no secrets, no flight recorder and no limit. Clones share the recorder.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Policy {
    pub(super) rate: Option<Rate>,
    pub(super) redactor: Option<Redactor>,
    pub(super) recorder: Option<Arc<Recorder>>,
    pub(super) fields: Fields,
    pub(super) layout: Option<Layout>,
    pub(super) ignores_signals: bool,
}

impl Policy {
    /// Redacts the keys for which `is_secret` holds. That runs no code of the user's.
    pub fn redacting(self, is_secret: impl Fn(&KeyPath<'_>) -> bool + Send + Sync + 'static) -> Self {
        Self { redactor: Some(Redactor::new(is_secret)), ..self }
    }

    /// Has an empty flight recorder for up to `capacity` records.
    pub fn recording(self, capacity: usize) -> Self {
        Self { recorder: Some(Arc::new(Recorder::new(capacity))), ..self }
    }

    /// Lets `burst` records through from each call site in each `window`.
    pub fn limiting(self, burst: u32, window: Duration) -> Self {
        Self { rate: Some(Rate { burst, window }), ..self }
    }

    /// Gives `fields`, which are redacted already, to rlog's own records.
    pub fn with_fields(self, fields: Fields) -> Self {
        Self { fields, ..self }
    }

    /// Has the warnings that come after the logger's close written to stderr in `layout`.
    pub fn with_layout(self, layout: Layout) -> Self {
        Self { layout: Some(layout), ..self }
    }

    /// Keeps the logger, as the default, from having its queues drained before a signal ends the process.
    pub fn ignoring_signals(self) -> Self {
        Self { ignores_signals: true, ..self }
    }

    /// Those fields. The other records must come with them.
    pub fn fields(&self) -> &Fields {
        &self.fields
    }
}

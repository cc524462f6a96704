//! A field whose value the user's code computes.

use std::fmt;
use std::sync::Arc;

use super::{FAILED_MARKER, Fields, ToValue};
use crate::guard::UserCode;
use crate::os::keeping_errno;
use crate::runtime::reentry::{Activity, unless_within};

/// Adds one field whose value is computed for each record.
#[derive(Clone)]
pub struct LazyField {
    key: Arc<str>,
    add: Arc<dyn Fn(&mut Fields) + Send + Sync>,
}

impl LazyField {
    /// A record that `value` itself logs has no lazy fields, so it cannot call itself without end.
    pub fn new<V: ToValue>(key: &str, value: impl Fn() -> V + Send + Sync + 'static) -> Self {
        let (key, value) = (Arc::<str>::from(key), UserCode::new(value));
        Self {
            key: key.clone(),
            add: Arc::new(move |fields| {
                let push = || value.call(|value| fields.push(&key, value()));
                if let Some(Err(_)) = keeping_errno(|| unless_within(Activity::LazyField, push)) {
                    fields.push(&key, FAILED_MARKER);
                }
            }),
        }
    }

    /// The field's key.
    pub fn key(&self) -> &str {
        &self.key
    }

    /// Computes the value, and adds the field.
    #[inline]
    pub fn add_to(&self, fields: &mut Fields) {
        (self.add)(fields);
    }
}

impl fmt::Debug for LazyField {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("LazyField")
    }
}

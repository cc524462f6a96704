//! What a logger adds to each of its records.

use std::fmt;
use std::sync::Arc;

use rlog_sinks::internal::{Callback, FAILED_MARKER, Message, UserCode, call_back, keeping_errno};
use rlog_sinks::{Fields, ToValue};

use super::names::Node;

/// A name below the root, and what it adds to each record.
#[derive(Clone, Debug)]
pub struct Scope {
    pub node: Arc<Node>,
    pub prefix: String,
    /// The fields that were attached up to the last lazy one, in order.
    earlier: Vec<(Fields, LazyField)>,
    /// Those attached after it.
    pub fields: Fields,
}

/// Adds one field whose value is computed for each record.
#[derive(Clone)]
pub struct LazyField(Arc<dyn Fn(&mut Fields) + Send + Sync>);

impl LazyField {
    /// A record that `value` itself logs has no lazy fields, so it cannot call itself without end.
    pub fn new<V: ToValue>(key: &str, value: impl Fn() -> V + Send + Sync + 'static) -> Self {
        let (key, value) = (key.to_owned(), UserCode::new(value));
        Self(Arc::new(move |fields| {
            let push = || value.call(|value| fields.push(&key, value()));
            if let Some(Err(_)) = keeping_errno(|| call_back(Callback::LazyField, push)) {
                fields.push(&key, FAILED_MARKER);
            }
        }))
    }
}

impl fmt::Debug for LazyField {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("LazyField")
    }
}

impl Scope {
    pub fn root() -> Self {
        Self { node: Node::root(), prefix: String::new(), fields: Fields::new(), earlier: Vec::new() }
    }

    pub fn attach_lazy(&mut self, lazy: LazyField) {
        self.earlier.push((std::mem::take(&mut self.fields), lazy));
    }

    pub fn has_lazy_fields(&self) -> bool {
        !self.earlier.is_empty()
    }

    pub fn is_bare(&self) -> bool {
        !self.has_lazy_fields() && self.prefix.is_empty() && self.fields.iter().is_empty()
    }

    /// Begins a record with the prefix and the fields.
    #[inline]
    pub fn begin(&self, message: &mut Message, fields: &mut Fields) {
        if !self.prefix.is_empty() {
            message.push_str(&self.prefix);
        }
        for (before, lazy) in &self.earlier {
            fields.append_all(before);
            lazy.0(fields);
        }
        fields.append_all(&self.fields);
    }

    /// `inner` as a scope inside this one.
    pub fn nest(&self, inner: &Self) -> Self {
        let mut nested = Self { node: self.node.descend(&inner.node.path), ..self.clone() };
        nested.prefix += &inner.prefix;
        for (before, lazy) in &inner.earlier {
            nested.fields.append(before.iter());
            nested.attach_lazy(lazy.clone());
        }
        nested.fields.append(inner.fields.iter());
        nested
    }
}

//! What a logger adds to each of its records.

use std::sync::Arc;

use rlog_sinks::internal::{LazyField, Message};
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

impl Scope {
    pub fn root() -> Self {
        Self { node: Node::root(), prefix: String::new(), fields: Fields::new(), earlier: Vec::new() }
    }

    pub fn add(&mut self, key: &str, value: impl ToValue) {
        self.forget_lazy(key);
        self.fields.push(key, value);
    }

    /// Drops the lazy field with `key`, whose value a later field would hide.
    fn forget_lazy(&mut self, key: &str) {
        let Some(at) = self.earlier.iter().position(|(_, lazy)| lazy.key() == key) else { return };
        let (mut before, _) = self.earlier.remove(at);
        let after = self.earlier.get_mut(at).map_or(&mut self.fields, |(after, _)| after);
        before.append_all(after);
        *after = before;
    }

    pub fn add_lazy<V: ToValue>(&mut self, key: &str, value: impl Fn() -> V + Send + Sync + 'static) {
        self.attach_lazy(LazyField::new(key, value));
    }

    fn attach_lazy(&mut self, lazy: LazyField) {
        self.forget_lazy(lazy.key());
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
            lazy.add_to(fields);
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

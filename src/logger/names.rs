//! The tree of named loggers.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

use crate::table::Table;

/// A named logger. Every handle with that name shares it.
#[derive(Debug)]
pub struct Node {
    /// Unique in the process, so that a call site can tell whose verdict it remembers.
    pub key: u32,
    /// The names from below the root down to this one, joined by dots.
    pub path: String,
    /// Whether each ancestor, and last this node, is switched off.
    switches: Vec<Arc<AtomicBool>>,
    children: Table<Arc<Node>>,
}

impl Node {
    pub fn root() -> Arc<Self> {
        Self::new(String::new(), Vec::new())
    }

    fn new(path: String, mut switches: Vec<Arc<AtomicBool>>) -> Arc<Self> {
        static KEYS: AtomicU32 = AtomicU32::new(1);
        switches.push(Arc::default());
        Arc::new(Self { key: KEYS.fetch_add(1, SeqCst), path, switches, children: Table::new() })
    }

    /// The node at a dotted path below this one, made if need be.
    pub fn descend(self: &Arc<Self>, path: &str) -> Arc<Self> {
        path.split('.').filter(|name| !name.is_empty()).fold(self.clone(), |parent, name| {
            let is_it = |child: &Arc<Self>| child.path.rsplit('.').next() == Some(name);
            let make = || Self::new(join(&parent.path, name), parent.switches.clone());
            parent.children.get_or_insert(name, is_it, make).clone()
        })
    }

    pub fn children(&self) -> Vec<Arc<Self>> {
        let mut children = Vec::new();
        self.children.for_each(&mut |child| children.push(child.clone()));
        children.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        children
    }

    pub fn is_off(&self) -> bool {
        self.switches.iter().any(|switch| switch.load(SeqCst))
    }

    pub fn switch(&self, on: bool) {
        if let Some(switch) = self.switches.last() {
            switch.store(!on, SeqCst);
        }
    }
}

/// Two dotted names as one. Either may be empty.
pub fn join(first: &str, second: &str) -> String {
    if first.is_empty() || second.is_empty() { [first, second].concat() } else { [first, second].join(".") }
}

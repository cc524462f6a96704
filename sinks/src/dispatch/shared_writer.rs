//! A writer of the program's. One sink after another has it, so that its format can change.

use std::io::{self, Write};
use std::sync::{Arc, Weak};

use crate::guard::UserCode;
use crate::runtime::Lock;

type Slot = Lock<Option<UserCode<Box<dyn Write + Send>>>>;

pub(super) struct SharedWriter(Arc<Slot>);

/// Refers to the writer for as long as some sink has it.
#[derive(Clone, Debug)]
pub(super) struct WeakWriter(Weak<Slot>);

impl SharedWriter {
    pub fn new(writer: impl Write + Send + 'static) -> Self {
        Self(Arc::new(Lock::with(Some(UserCode::new(Box::new(writer))))))
    }

    pub fn downgrade(&self) -> WeakWriter {
        WeakWriter(Arc::downgrade(&self.0))
    }

    fn with<T>(&self, call: impl FnOnce(&mut Box<dyn Write + Send>) -> io::Result<T>) -> io::Result<T> {
        match &mut *self.0.lock() {
            Some(writer) => writer.call_mut(call)?,
            None => Err(io::Error::other("another thread was using the writer when the process forked")),
        }
    }
}

impl Write for SharedWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.with(|writer| writer.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.with(Write::flush)
    }
}

impl WeakWriter {
    pub fn upgrade(&self) -> SharedWriter {
        SharedWriter(self.0.upgrade().unwrap_or_default())
    }
}

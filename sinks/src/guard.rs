//! Keeps a panic in the user's code from unwinding through rlog's.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{fmt, io};

/// Runs code that the user may have written, turning a panic into an error.
#[inline(always)]
pub(crate) fn guarded<T>(run: impl FnOnce() -> T) -> io::Result<T> {
    catch_unwind(AssertUnwindSafe(run)).map_err(caught)
}

#[derive(Debug)]
struct Panicked(String);

impl fmt::Display for Panicked {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a sink panicked: {}", self.0)
    }
}

impl std::error::Error for Panicked {}

pub(crate) fn is_panic(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|inner| inner.is::<Panicked>())
}

#[cold]
fn caught(payload: Box<dyn Any + Send>) -> io::Error {
    let error = io::Error::other(Panicked(panic_message(&*payload).to_owned()));
    // The payload is the user's too.
    let _ = catch_unwind(AssertUnwindSafe(|| drop(payload))).map_err(std::mem::forget);
    error
}

pub(crate) fn panic_message(payload: &(dyn Any + Send)) -> &str {
    let text = payload.downcast_ref::<&str>().copied();
    text.or(payload.downcast_ref::<String>().map(String::as_str)).unwrap_or("no message")
}

/// A closure or writer of the user's, which can be neither used nor dropped unguarded.
#[derive(Debug)]
pub(crate) struct UserCode<T>(Option<T>);

impl<T> UserCode<T> {
    /// Takes charge of `value`.
    pub fn new(value: T) -> Self {
        Self(Some(value))
    }

    /// Calls `run` with the value.
    #[inline]
    pub fn call<R>(&self, run: impl FnOnce(&T) -> R) -> io::Result<R> {
        guarded(|| self.0.as_ref().map(run))?.ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    /// Calls `run` with the value, which it may change.
    pub fn call_mut<R>(&mut self, run: impl FnOnce(&mut T) -> R) -> io::Result<R> {
        guarded(|| self.0.as_mut().map(run))?.ok_or_else(|| io::ErrorKind::NotFound.into())
    }
}

impl<T> Drop for UserCode<T> {
    fn drop(&mut self) {
        let _ = guarded(|| self.0 = None);
    }
}

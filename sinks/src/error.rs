//! What can go wrong: [`Error`] for a call, [`Loss`] for a batch of records.

use std::{fmt, io};

use crate::guard::guarded;

/// A failure, with the path or setting it concerns and its cause in the text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    kind: io::ErrorKind,
    text: String,
}

impl Error {
    /// The kind of the underlying I/O error, or `InvalidInput` for a refused value.
    pub fn kind(&self) -> io::ErrorKind {
        self.kind
    }

    /// `cause`, told after what was being attempted.
    pub(crate) fn io(attempt: impl fmt::Display, cause: &io::Error) -> Self {
        Self {
            kind: cause.kind(),
            text: guarded(|| format!("{attempt}: {cause}")).unwrap_or_else(|_| attempt.to_string()),
        }
    }

    pub(crate) fn new(kind: io::ErrorKind, text: impl fmt::Display) -> Self {
        Self { kind, text: text.to_string() }
    }
}

/// An error for a value that was refused.
pub(crate) fn invalid(text: impl fmt::Display) -> Error {
    Error::new(io::ErrorKind::InvalidInput, text)
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl std::error::Error for Error {}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        // The error may be the user's, and so may the code that shows and drops it.
        let kind = error.kind();
        Self::new(kind, guarded(move || error.to_string()).unwrap_or_else(|panic| panic.to_string()))
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        io::Error::new(error.kind, error)
    }
}

/// The part of a batch that a sink could not take.
#[derive(Debug)]
#[non_exhaustive]
pub struct Loss {
    /// How many records of the batch were not written.
    pub records: usize,
    /// Why the first of them was not.
    pub cause: io::Error,
}

impl Loss {
    /// `records` records were not written because of `cause`.
    pub fn new(records: usize, cause: impl Into<io::Error>) -> Self {
        Self { records, cause: cause.into() }
    }

    /// How many of its records no `CountingSink` has counted.
    fn uncounted(&self) -> usize {
        Counted::of(&self.cause).map_or(self.records, |counted| counted.except)
    }

    /// Adds up two outcomes, keeping the earlier cause unless only the later is still to be reported.
    pub(crate) fn combine(earlier: Result<(), Loss>, later: Result<(), Loss>) -> Result<(), Loss> {
        match (earlier, later) {
            (Err(first), Err(second)) => {
                let (records, except) =
                    (first.records + second.records, first.uncounted() + second.uncounted());
                let cause = if first.uncounted() == 0 && except > 0 { second.cause } else { first.cause };
                let cause =
                    if except == records { cause } else { Counted { error: cause.into(), except }.into() };
                Err(Loss::new(records, cause))
            }
            (earlier, later) => earlier.and(later),
        }
    }
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} records were not written: {}", self.records, self.cause)
    }
}

impl std::error::Error for Loss {}

impl From<Loss> for io::Error {
    fn from(loss: Loss) -> Self {
        loss.cause
    }
}

/// An error whose records a `CountingSink` has counted and reported, so that none above it does so again.
#[derive(Debug)]
pub(crate) struct Counted {
    pub error: Error,
    /// How many were lost beside those, where no `CountingSink` saw it.
    pub except: usize,
}

impl Counted {
    pub fn of(error: &io::Error) -> Option<&Self> {
        error.get_ref()?.downcast_ref()
    }
}

impl fmt::Display for Counted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl std::error::Error for Counted {}

impl From<Counted> for io::Error {
    fn from(counted: Counted) -> Self {
        Self::new(counted.error.kind(), counted)
    }
}

//! Finds the causes of whatever `key:err = value` is given.
//!
//! The macro calls `failure` on a [`Probe`] behind five references. The compiler takes them off one
//! by one, and so picks the first of these traits whose bound the value meets.

use std::error::Error;
use std::ops::Deref;

use rlog_sinks::internal::Failure;

/// An error that a bridge brings, with its causes.
#[cfg(any(feature = "log", feature = "tracing"))]
pub(crate) fn of<'a>(error: &'a (dyn Error + 'static)) -> Failure<'a, dyn Error> {
    Failure(error, error.source())
}

/// The value of a field.
#[derive(Debug)]
pub struct Probe<'a, T: ?Sized>(pub &'a T);

macro_rules! ways {
    ($($(#[$meta:meta])* $name:ident for [$($references:tt)*] where [$($bounds:tt)*] |$value:ident| $source:expr;)+) => {$(
        $(#[$meta])*
        pub trait $name<'a, T: ?Sized> {
            /// The value, with its first cause.
            fn failure(&self) -> Failure<'a, T>;
        }

        #[allow(clippy::extra_unused_lifetimes)]
        impl<'a, 'e: 'a, T: ?Sized> $name<'a, T> for $($references)* Probe<'a, T> where $($bounds)* {
            fn failure(&self) -> Failure<'a, T> {
                let $value = self.0;
                Failure($value, $source)
            }
        }
    )+};
}

ways! {
    /// An error.
    IsError for [&&&&] where [T: Error] |value| value.source();
    /// `anyhow::Error` and `Box<dyn Error>`.
    HoldsError for [&&&] where [T: AsRef<dyn Error + 'e>] |value| value.as_ref().source();
    /// `Box<dyn Error + Send + Sync>`.
    HoldsSharedError for [&&] where [T: AsRef<dyn Error + Send + Sync + 'e>] |value| value.as_ref().source();
    /// `Box<dyn Error + Send>`, and any other pointer to an error.
    PointsToError for [&] where [T: Deref<Target: Error>] |value| (**value).source();
    /// Anything else has no causes.
    IsText for [] where [] |value| None;
}

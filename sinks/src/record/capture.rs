//! Values that are taken apart only when their field is added: lists, paths, times and errors.

use std::borrow::Cow;
use std::error::Error;
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::encoding::{DEEPEST, LIST, Slot};
use super::{CUT_MARKER, ToValue, Value};

/// After an error's key, the key of its causes.
pub(crate) const SOURCES_SUFFIX: &str = ".sources";

/// A value that encodes itself.
pub trait Capture {
    /// Gives `slot` the value.
    fn capture(&self, slot: &mut Slot<'_>);

    /// The first cause, if it is an error.
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        None
    }
}

macro_rules! captured {
    ($([$($generics:tt)*] $type:ty),+ => |$this:ident, $slot:ident| $capture:expr) => {$(
        impl<$($generics)*> Capture for $type {
            fn capture(&self, $slot: &mut Slot<'_>) {
                let $this = self;
                $capture
            }
        }

        impl<$($generics)*> ToValue for $type {
            fn to_value(&self) -> Value<'_> {
                Value::Capture(self)
            }
        }
    )+};
}

captured!(
    [T: ToValue] Vec<T>, [T: ToValue, const N: usize] [T; N], [T: ToValue] &[T], [T: ToValue] &mut [T],
    [T: ToValue] Box<[T]>, [T: ToValue] Rc<[T]>, [T: ToValue] Arc<[T]>, [T: ToValue + Clone] Cow<'_, [T]>
    => |items, slot| slot.set_list(items.iter().map(T::to_value))
);
captured!(
    [] PathBuf, [] &Path, [] Box<Path>, [] Rc<Path>, [] Arc<Path>, [] Cow<'_, Path>
    => |path, slot| slot.set_text(format_args!("{}", path.display()))
);
captured!([] Duration => |time, slot| slot.set_text(format_args!("{time:?}")));

/// An error's own text, and its first cause.
#[derive(Debug)]
pub struct Failure<'a, T: ?Sized>(pub &'a T, pub Option<&'a (dyn Error + 'static)>);

impl<T: Display + ?Sized> Capture for Failure<'_, T> {
    fn capture(&self, slot: &mut Slot<'_>) {
        slot.set_text(format_args!("{}", self.0));
    }

    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.1
    }
}

/// The texts of an error and of all its causes. A chain that loops or has no end is cut.
pub(super) struct Sources<'a>(pub &'a (dyn Error + 'static));

impl Capture for Sources<'_> {
    fn capture(&self, slot: &mut Slot<'_>) {
        slot.open(LIST);
        let mut seen: Vec<&dyn Error> = Vec::new();
        for cause in std::iter::successors(Some(self.0), |cause| (*cause).source()) {
            let Some(mut entry) = slot.entry("") else { return };
            // With the type, since an error and the one that it holds can have one address.
            if seen.len() == DEEPEST || seen.iter().any(|earlier| std::ptr::eq(*earlier, cause)) {
                return entry.set_marker(CUT_MARKER.trim());
            }
            entry.set_text(format_args!("{cause}"));
            seen.push(cause);
        }
    }
}

//! The Unix side. Every call into `libc` is in this folder.
#![allow(unsafe_code)]

mod errno;
mod files;
mod mapping;
#[cfg(target_os = "linux")]
mod memfd;
mod process;
mod signals;
mod sigpipe;
mod sockets;
mod streams;
mod threads;

use std::io;

pub use errno::*;
pub use files::*;
pub use mapping::MappingGuard;
#[cfg(target_os = "linux")]
pub use memfd::*;
pub use process::*;
pub use signals::*;
pub use sigpipe::*;
pub use sockets::*;
pub use streams::*;
pub use threads::*;

/// The result of a call that returns a negative number and sets `errno` on failure.
fn checked<T: Default + PartialOrd>(returned: T) -> io::Result<T> {
    if returned < T::default() { Err(io::Error::last_os_error()) } else { Ok(returned) }
}

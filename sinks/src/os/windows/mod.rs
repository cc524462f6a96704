//! The Windows side. Every call into `windows-sys` is in this folder.
#![allow(unsafe_code)]

mod exit;
mod files;
mod owner;
mod process;
mod streams;

use std::io;

pub use super::forkless::*;
pub use exit::*;
pub use files::*;
pub use owner::*;
pub use process::*;
pub use streams::*;

/// The result of a call that returns zero and sets the last error on failure.
fn checked(returned: windows_sys::core::BOOL) -> io::Result<()> {
    if returned == 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

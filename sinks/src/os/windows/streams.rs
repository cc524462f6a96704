//! The standard streams, which may be consoles, pipes, files or nothing.

use std::fs::File;
use std::io::{self, Write};
use std::mem::ManuallyDrop;
use std::os::windows::io::{AsRawHandle, FromRawHandle, RawHandle};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use windows_sys::Win32::Foundation::ERROR_INVALID_HANDLE;
use windows_sys::Win32::System::Console::{
    CONSOLE_MODE, ENABLE_PROCESSED_OUTPUT, ENABLE_VIRTUAL_TERMINAL_PROCESSING, GetConsoleMode,
    SetConsoleMode, WriteConsoleW,
};

use super::checked;
use crate::os::Stream;

/// How long one of rlog's own messages waits for stderr.
const STDERR_TIMEOUT: Duration = Duration::from_secs(1);

/// Null in a service or a windowed program.
fn handle(stream: Stream) -> RawHandle {
    match stream {
        Stream::Stdout => io::stdout().as_raw_handle(),
        Stream::Stderr => io::stderr().as_raw_handle(),
    }
}

/// `None` unless it is a console.
fn console_mode(handle: RawHandle) -> Option<CONSOLE_MODE> {
    let mut mode = 0;
    // SAFETY: the call writes only to `mode`, and any other handle is only an error.
    checked(unsafe { GetConsoleMode(handle, &mut mode) }).ok().map(|()| mode)
}

/// Has a console obey ANSI colours. False for an old one, which would print them.
pub fn enable_colour(stream: Stream) -> bool {
    let wanted = ENABLE_PROCESSED_OUTPUT | ENABLE_VIRTUAL_TERMINAL_PROCESSING;
    // SAFETY: the call takes no pointer.
    console_mode(handle(stream))
        .is_none_or(|mode| unsafe { SetConsoleMode(handle(stream), mode | wanted) } != 0)
}

/// Writes to a standard stream without the standard library's lock, which the program may be holding.
pub fn write_stream(stream: Stream, bytes: &[u8]) -> io::Result<usize> {
    let handle = handle(stream);
    if handle.is_null() {
        return Ok(bytes.len());
    }
    if console_mode(handle).is_none() {
        // SAFETY: the handle is only borrowed, since the file is never dropped.
        return match ManuallyDrop::new(unsafe { File::from_raw_handle(handle) }).write(bytes) {
            // The program has left its console.
            Err(error) if error.raw_os_error() == Some(ERROR_INVALID_HANDLE.cast_signed()) => Ok(bytes.len()),
            outcome => outcome,
        };
    }
    // A console reads bytes by its code page, which is seldom UTF-8.
    let text: Vec<u16> = String::from_utf8_lossy(bytes).encode_utf16().collect();
    let mut rest = &text[..];
    while !rest.is_empty() {
        let (length, mut written) = (rest.len().try_into().unwrap_or(u32::MAX), 0);
        // SAFETY: the call reads `length` units of `rest`.
        checked(unsafe { WriteConsoleW(handle, rest.as_ptr(), length, &mut written, std::ptr::null()) })?;
        rest = rest.get(written as usize..).filter(|_| written > 0).ok_or(io::ErrorKind::WriteZero)?;
    }
    Ok(bytes.len())
}

/// Writes one line to stderr, or gives up if stderr is broken or full. Only a write can tell, so another thread makes it.
pub fn try_write_stderr(line: &[u8]) {
    static IS_STUCK: AtomicBool = AtomicBool::new(false);
    if IS_STUCK.load(SeqCst) {
        return;
    }
    let ((done, heard), line) = (crossbeam_channel::bounded(1), line.to_vec());
    let write = move || {
        let _ = write_stream(Stream::Stderr, &line);
        let _ = done.send(());
        IS_STUCK.store(false, SeqCst);
    };
    super::spawn("rlog-stderr", write.clone()).unwrap_or_else(|_| write());
    if heard.recv_timeout(STDERR_TIMEOUT).is_err() {
        IS_STUCK.store(true, SeqCst);
        // The write may have ended just before that.
        if heard.try_recv().is_ok() {
            IS_STUCK.store(false, SeqCst);
        }
    }
}

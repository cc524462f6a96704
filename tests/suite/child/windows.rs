//! What the tests need of Windows.

use std::ffi::OsString;
use std::process::{Command, Stdio};

use windows_sys::Win32::System::Console::{GetStdHandle, STD_INPUT_HANDLE, STD_OUTPUT_HANDLE, SetStdHandle};
use windows_sys::Win32::System::Threading::{GetCurrentProcess, TerminateProcess};

/// Sockets and temporary folders do not work without these.
pub fn needed_variables() -> Vec<(OsString, OsString)> {
    ["SystemRoot", "TMP"]
        .into_iter()
        .filter_map(|name| Some((name.into(), std::env::var_os(name)?)))
        .collect()
}

/// The child's stdout waits in the place of its stdin while the harness prints its heading.
pub(super) fn set_stdout(command: &mut Command, stdout: Stdio) {
    command.stdin(stdout);
}

pub(super) fn prepare(command: &mut Command) {
    command.stdout(Stdio::null());
}

pub(super) fn take_stdout() {
    unsafe { SetStdHandle(STD_OUTPUT_HANDLE, GetStdHandle(STD_INPUT_HANDLE)) };
}

/// Ends the process well, and runs no exit hook.
pub fn exit_at_once() -> ! {
    unsafe { TerminateProcess(GetCurrentProcess(), 0) };
    unreachable!()
}

pub fn kill_self() {
    unsafe { TerminateProcess(GetCurrentProcess(), 9) };
}

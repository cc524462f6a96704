//! What the tests need of Windows.

use std::ffi::OsString;
use std::process::{Command, Stdio};
use std::ptr::null;

use windows_sys::Win32::System::Console::{GetStdHandle, STD_INPUT_HANDLE, STD_OUTPUT_HANDLE, SetStdHandle};
use windows_sys::Win32::System::JobObjects::{
    AssignProcessToJobObject, CreateJobObjectW, TerminateJobObject,
};
use windows_sys::Win32::System::Threading::GetCurrentProcess;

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
    terminate(0)
}

pub fn kill_self() {
    terminate(9)
}

/// Through a job, which ends this thread with the others. In Wine's `TerminateProcess` it outlives them, and
/// may wait for ever for a lock that one of them held.
fn terminate(status: u32) -> ! {
    unsafe {
        let job = CreateJobObjectW(null(), null());
        assert_ne!(AssignProcessToJobObject(job, GetCurrentProcess()), 0);
        assert_ne!(TerminateJobObject(job, status), 0);
    }
    crate::evidence::hang()
}

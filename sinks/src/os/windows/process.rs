//! The names of things, the last error, and what sockets lack.

use std::ffi::OsString;
use std::os::windows::ffi::OsStringExt;
use std::path::PathBuf;

use windows_sys::Win32::Foundation::{GetLastError, SetLastError};
use windows_sys::Win32::Networking::WinSock::WSAEMSGSIZE;
use windows_sys::Win32::System::SystemInformation::{
    ComputerNameDnsHostname, GetComputerNameExW, GetSystemDirectoryW,
};

pub fn hostname() -> Option<String> {
    let mut name = [0; 256];
    let mut length = name.len() as u32;
    // SAFETY: the call writes at most `length` units.
    super::checked(unsafe { GetComputerNameExW(ComputerNameDnsHostname, name.as_mut_ptr(), &mut length) })
        .ok()?;
    String::from_utf16(name.get(..length as usize)?).ok()
}

/// The folder of the hosts file, which only an administrator can write to. Anyone can create `\etc`,
/// or a folder in `ProgramData`, and so steer a service that runs with more rights.
pub fn settings_folder() -> Option<PathBuf> {
    let mut path = [0; 1024];
    // SAFETY: the call writes at most as many units as it is told.
    let length = unsafe { GetSystemDirectoryW(path.as_mut_ptr(), path.len() as u32) };
    let system = OsString::from_wide(path.get(..length as usize).filter(|path| !path.is_empty())?);
    Some(PathBuf::from(system).join(r"drivers\etc"))
}

/// Runs `work`, and puts the thread's last error back as it was.
#[inline(always)]
pub fn keeping_errno<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the call only reads a value of this thread's.
    let before = unsafe { GetLastError() };
    let result = work();
    // SAFETY: the call only sets that value.
    unsafe { SetLastError(before) };
    result
}

/// Whether a send failed because of the datagram's size.
pub fn is_too_large(error: &std::io::Error) -> bool {
    error.raw_os_error() == Some(WSAEMSGSIZE)
}

/// Returns as soon as a read of `stream` would not block, and after `time` at the latest.
#[cfg(any(feature = "otlp", feature = "tls"))]
pub fn wait_for_input(stream: &std::net::TcpStream, time: std::time::Duration) {
    use std::os::windows::io::AsRawSocket;
    use windows_sys::Win32::Networking::WinSock::{POLLRDNORM, WSAPOLLFD, WSAPoll};

    let mut request = WSAPOLLFD { fd: stream.as_raw_socket() as _, events: POLLRDNORM, revents: 0 };
    // SAFETY: the call is given one valid request.
    unsafe { WSAPoll(&mut request, 1, time.as_millis().try_into().unwrap_or(i32::MAX)) };
}

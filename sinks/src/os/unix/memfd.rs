//! Sends data that is too large for a datagram as a sealed file in memory.

use std::fs::File;
use std::io::{self, Write};
use std::mem;
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::os::unix::net::UnixDatagram;

use super::checked;

/// Sends an empty datagram that carries one descriptor, from which `bytes` can be read.
pub fn send_as_memfd(socket: &UnixDatagram, bytes: &[u8]) -> io::Result<()> {
    // SAFETY: the name ends in NUL, and nothing else owns the new descriptor.
    let mut file = unsafe {
        let flags = libc::MFD_CLOEXEC | libc::MFD_ALLOW_SEALING;
        // glibc has had a function for this call only since 2.27.
        File::from_raw_fd(checked(libc::syscall(libc::SYS_memfd_create, c"rlog".as_ptr(), flags))? as RawFd)
    };
    file.write_all(bytes)?;
    let seals = libc::F_SEAL_SHRINK | libc::F_SEAL_GROW | libc::F_SEAL_WRITE | libc::F_SEAL_SEAL;
    let mut control = [0u64; 4];
    // SAFETY: `control` is aligned for a `cmsghdr` and has room for one with a descriptor, and it
    // outlives the call that reads it through `message`.
    unsafe {
        checked(libc::fcntl(file.as_raw_fd(), libc::F_ADD_SEALS, seals))?;
        let payload = size_of::<RawFd>() as u32;
        let mut message: libc::msghdr = mem::zeroed();
        message.msg_control = control.as_mut_ptr().cast();
        message.msg_controllen = libc::CMSG_SPACE(payload) as _;
        let header = libc::CMSG_FIRSTHDR(&message);
        (*header).cmsg_level = libc::SOL_SOCKET;
        (*header).cmsg_type = libc::SCM_RIGHTS;
        (*header).cmsg_len = libc::CMSG_LEN(payload) as _;
        libc::CMSG_DATA(header).cast::<RawFd>().write_unaligned(file.as_raw_fd());
        checked(libc::sendmsg(socket.as_raw_fd(), &message, libc::MSG_NOSIGNAL)).map(drop)
    }
}

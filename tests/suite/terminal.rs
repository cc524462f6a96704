//! Pseudo-terminals for children to write to.

use std::fs::File;
use std::io::Read;
use std::os::fd::FromRawFd;
use std::{ptr, thread};

pub const SIZE: (u16, u16) = (40, 120);

/// Gives `run` a terminal, and returns what was written to it by the time that every copy is closed.
pub fn written(run: impl FnOnce(File)) -> String {
    let (mut master, mut slave) = (0, 0);
    let mut size = libc::winsize { ws_row: SIZE.0, ws_col: SIZE.1, ws_xpixel: 0, ws_ypixel: 0 };
    assert_eq!(
        unsafe { libc::openpty(&mut master, &mut slave, ptr::null_mut(), ptr::null_mut(), &raw mut size) },
        0
    );
    for descriptor in [master, slave] {
        unsafe { libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) };
    }
    let (mut master, slave) = unsafe { (File::from_raw_fd(master), File::from_raw_fd(slave)) };
    let reader = thread::spawn(move || {
        let mut bytes = Vec::new();
        // Linux reports the end as an error.
        let _ = master.read_to_end(&mut bytes);
        bytes
    });
    run(slave);
    String::from_utf8(reader.join().unwrap()).unwrap()
}

//! Whom a file belongs to.

use std::fs::OpenOptions;
use std::os::windows::{fs::OpenOptionsExt, io::AsRawHandle};
use std::path::Path;
use std::ptr;

use windows_sys::Win32::Security::{
    CheckTokenMembership, EqualSid, GetKernelObjectSecurity, GetSecurityDescriptorOwner,
    OWNER_SECURITY_INFORMATION, PSID,
};
use windows_sys::Win32::Storage::FileSystem::READ_CONTROL;

/// Shows `look` the owner of a file, which is valid for that call. False if it has none that can be read.
fn with_owner(path: &Path, look: impl FnOnce(PSID) -> bool) -> bool {
    let Ok(file) = OpenOptions::new().access_mode(READ_CONTROL).open(path) else { return false };
    // A descriptor with only an owner takes less than 100 bytes.
    let (mut descriptor, mut owner) = ([0u64; 64], ptr::null_mut());
    let (size, descriptor) = (size_of_val(&descriptor) as u32, descriptor.as_mut_ptr().cast());
    // SAFETY: the first call writes at most `size` bytes, and the second reads those.
    let is_known = unsafe {
        GetKernelObjectSecurity(file.as_raw_handle(), OWNER_SECURITY_INFORMATION, descriptor, size, &mut 0)
            != 0
            && GetSecurityDescriptorOwner(descriptor, &mut owner, &mut 0) != 0
    };
    is_known && !owner.is_null() && look(owner)
}

/// Whether a spool belongs to this user or to the owner of its log, and so was not planted.
pub fn is_trusted(spool: &Path, log: &Path) -> bool {
    with_owner(spool, |owner| {
        let mut is_ours = 0;
        // SAFETY: `owner` is valid, and with no token the call goes by the thread's.
        unsafe { CheckTokenMembership(ptr::null_mut(), owner, &mut is_ours) };
        // SAFETY: both owners are valid.
        is_ours != 0 || with_owner(log, |other| unsafe { EqualSid(owner, other) } != 0)
    })
}

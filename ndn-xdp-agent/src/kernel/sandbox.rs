//! Looking at the file system as the systemd unit does: with no home or temporary folders, and with root's user id but not
//! its power to read any file.

use std::{ffi::CStr, io, path::Path, ptr, thread};

use nix::{
    errno::Errno,
    libc,
    sched::{CloneFlags, unshare},
};

/// What `ProtectHome` and `PrivateTmp` hide.
const HIDDEN: [&CStr; 5] = [c"/home", c"/root", c"/run/user", c"/tmp", c"/var/tmp"];

/// Runs `work` on a thread with that view. Making it needs CAP_SYS_ADMIN.
pub fn as_the_service<T: Send>(work: impl FnOnce() -> T + Send) -> io::Result<T> {
    thread::scope(|scope| {
        let thread = scope.spawn(|| confine_this_thread().map(|()| work()));
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

fn confine_this_thread() -> io::Result<()> {
    const CAPABILITY_VERSION_3: u32 = 0x2008_0522;
    unshare(CloneFlags::CLONE_NEWNS)?;
    // So that the mounts below stay in this thread's namespace.
    mount(c"/", libc::MS_REC | libc::MS_PRIVATE)?;
    for folder in HIDDEN.into_iter().filter(|folder| Path::new(&*folder.to_string_lossy()).is_dir()) {
        mount(folder, libc::MS_RDONLY)?;
    }
    let mut this_thread = [CAPABILITY_VERSION_3, 0];
    let none = [0_u32; 6];
    // SAFETY: the call reads a header of two words, and two sets of three.
    Errno::result(unsafe { libc::syscall(libc::SYS_capset, this_thread.as_mut_ptr(), none.as_ptr()) })?;
    Ok(())
}

/// Mounts an empty tmpfs, unless the flags only change the propagation.
fn mount(target: &CStr, flags: libc::c_ulong) -> io::Result<()> {
    let kind = c"tmpfs".as_ptr();
    // SAFETY: each pointer is to a string that ends in a zero, or is null where that is allowed.
    Errno::result(unsafe { libc::mount(kind, target.as_ptr(), kind, flags, ptr::null()) })?;
    Ok(())
}

//! The nice values of threads.
#![allow(unsafe_code, reason = "nix has no getpriority or setpriority")]

use anyhow::Result;
use nix::{errno::Errno, libc, unistd::Pid};

/// Leaves a thread a fifth of a core that an ordinary one wants.
const YIELDING: i32 = 6;

/// What the thread starts later inherits it.
pub fn set(thread: Pid, nice: i32) -> nix::Result<()> {
    // SAFETY: the call takes and gives only numbers.
    Errno::result(unsafe { libc::setpriority(libc::PRIO_PROCESS, thread.as_raw() as libc::id_t, nice) }).map(drop)
}

fn of_this_thread() -> i32 {
    // SAFETY: the call takes and gives only numbers. It cannot fail for the caller's own thread.
    unsafe { libc::getpriority(libc::PRIO_PROCESS, 0) }
}

/// Lets other threads go before a new `process` until `wait` returns. It does nothing if we may not raise it again.
pub(crate) fn lowered_during(process: Pid, wait: impl FnOnce() -> Result<()>) -> Result<()> {
    let usual = of_this_thread();
    if set(process, usual - 1).is_err() {
        return wait();
    }
    _ = set(process, usual + YIELDING);
    wait()?;
    // The first thread first, so that no thread that it starts meanwhile is missed.
    set(process, usual)?;
    for thread in std::fs::read_dir(format!("/proc/{process}/task"))? {
        // It may have ended.
        _ = set(Pid::from_raw(thread?.file_name().to_string_lossy().parse()?), usual);
    }
    Ok(())
}

//! Someone else's TC program.
#![allow(unsafe_code, reason = "the bpf system call")]

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use nix::libc;

use super::*;

pub const TCX_NEXT: i32 = -1;
pub const TCX_PASS: i32 = 0;
pub const INGRESS: u64 = 46;
pub const EGRESS: u64 = 47;

fn bpf(command: libc::c_long, attributes: &[u64]) -> OwnedFd {
    // SAFETY: the two commands that we use read only `attributes` and what they point to, and give a new descriptor.
    unsafe {
        let descriptor = libc::syscall(libc::SYS_bpf, command, attributes.as_ptr(), size_of_val(attributes));
        assert!(descriptor >= 0, "{}", std::io::Error::last_os_error());
        OwnedFd::from_raw_fd(descriptor as i32)
    }
}

/// Puts a program that only returns `verdict` ahead of all others, for as long as the result lives.
pub fn attach_first(netns: &Netns, interface: &str, hook: u64, verdict: i32) -> OwnedFd {
    const PROG_LOAD: libc::c_long = 5;
    const LINK_CREATE: libc::c_long = 28;
    const SCHED_CLS: u64 = 3;
    const BEFORE: u64 = 1 << 3;
    const MOVE_TO_R0: u64 = 0xb7;
    const EXIT: u64 = 0x95;
    let instructions = [MOVE_TO_R0 | u64::from(verdict as u32) << 32, EXIT];
    let pointers = [instructions.as_ptr().expose_provenance() as u64, c"MIT".as_ptr().expose_provenance() as u64];
    let program = bpf(PROG_LOAD, &[SCHED_CLS | 2 << 32, pointers[0], pointers[1]]);
    let attach = || {
        let index = u64::from(nix::net::if_::if_nametoindex(interface)?);
        Ok(bpf(LINK_CREATE, &[program.as_raw_fd() as u64 | index << 32, hook | BEFORE << 32]))
    };
    netns.enter(attach).unwrap()
}

//! A link without Ethernet headers.
#![allow(unsafe_code, reason = "an ioctl")]

use std::{
    fs::File,
    io::{Read, Write},
    os::{
        fd::{AsFd, AsRawFd},
        unix::fs::OpenOptionsExt,
    },
};

use nix::{
    libc,
    poll::{PollFd, PollFlags, poll},
};

use super::*;

fn open(netns: &Netns, name: &str) -> File {
    let options = File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).clone();
    let file = netns.enter(|| Ok(options.open("/dev/net/tun")?)).unwrap();
    let mut request = [0_u8; size_of::<libc::ifreq>()];
    request[..name.len()].copy_from_slice(name.as_bytes());
    request[libc::IFNAMSIZ..][..2].copy_from_slice(&((libc::IFF_TUN | libc::IFF_NO_PI) as u16).to_ne_bytes());
    // SAFETY: the request has the size of an `ifreq`.
    assert_eq!(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) }, 0);
    run_all(netns, &format!("ip link set {name} up mtu 1420"));
    file
}

/// Gives each namespace a tun device of that name, and carries packets between the two.
pub fn join(near: &Netns, far: &Netns, name: &str) -> Worker {
    let ends = [open(near, name), open(far, name)];
    let mut buffer = [0; 2048];
    Worker::start(move || {
        poll(&mut ends.each_ref().map(|end| PollFd::new(end.as_fd(), PollFlags::POLLIN)), 20_u8)?;
        for (mut from, mut to) in [(&ends[0], &ends[1]), (&ends[1], &ends[0])] {
            if let Ok(len) = from.read(&mut buffer) {
                assert!(len <= 1420, "a packet of {len} bytes");
                // The other end may not be up yet.
                _ = to.write(&buffer[..len]);
            }
        }
        Ok(())
    })
}

//! Waiting until a UDP port is really closed.
//!
//! A process that another test is starting holds a copy of each of our sockets until it runs its program. Meanwhile the
//! port cannot be bound again, and draws no ICMP error.

use std::{
    fs::File,
    io::{Seek, read_to_string},
    net::UdpSocket,
};

use super::{Netns, wait_for};

/// Drop it after its socket.
pub struct PortRelease {
    /// The kernel's list of the namespace's UDP sockets.
    sockets: File,
    inode: String,
}

impl PortRelease {
    pub fn of(netns: &Netns, socket: &UdpSocket) -> Self {
        let list = if socket.local_addr().unwrap().is_ipv4() { "udp" } else { "udp6" };
        let sockets = netns.enter(|| Ok(File::open(format!("/proc/thread-self/net/{list}"))?)).unwrap();
        let mut release = Self { sockets, inode: nix::sys::stat::fstat(socket).unwrap().st_ino.to_string() };
        assert!(release.is_open());
        release
    }

    fn is_open(&mut self) -> bool {
        const INODE_COLUMN: usize = 9;
        self.sockets.rewind().unwrap();
        let list = read_to_string(&self.sockets).unwrap();
        list.lines().any(|line| line.split_whitespace().nth(INODE_COLUMN) == Some(&self.inode))
    }
}

impl Drop for PortRelease {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            wait_for("the port to close", || Ok((!self.is_open()).then_some(()))).unwrap();
        }
    }
}

//! This host's addresses, and notices of changes to its network.

use std::{net::IpAddr, os::fd::AsRawFd};

use nix::{
    libc,
    sys::socket::{self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType},
};

use super::{Doing, Doorbell, Result};

pub fn local_addresses() -> Result<Vec<IpAddr>> {
    let addresses = nix::ifaddrs::getifaddrs().doing("list this host's addresses")?.filter_map(|entry| {
        let address = entry.address?;
        address.as_sockaddr_in().map(|v4| v4.ip().into()).or_else(|| Some(address.as_sockaddr_in6()?.ip().into()))
    });
    Ok(addresses.collect())
}

/// Tells when an interface or an address changes.
pub struct Changes(Doorbell);

impl Changes {
    pub fn watch() -> Result<Self> {
        const ACTION: &str = "watch the interfaces";
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let socket =
            socket::socket(AddressFamily::Netlink, SockType::Raw, flags, SockProtocol::NetlinkRoute).doing(ACTION)?;
        let groups = libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR;
        socket::bind(socket.as_raw_fd(), &NetlinkAddr::new(0, groups as u32)).doing(ACTION)?;
        Doorbell::new(socket).map(Self)
    }

    /// Waits for notices and discards them. The caller reads everything afresh, so an overrun loses
    /// nothing.
    pub async fn next(&self) {
        self.0.rung().await;
        while let Ok(_) | Err(nix::Error::ENOBUFS) = socket::recv(self.0.descriptor(), &mut [0], MsgFlags::empty()) {}
    }
}

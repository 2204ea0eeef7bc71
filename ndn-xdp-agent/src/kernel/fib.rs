//! Asking the kernel which way it would send to an address.

use std::{io, net::IpAddr};

use nix::{libc, sys::socket::SockProtocol};

use super::{
    netlink::{Socket, attribute},
    network::ROUTE_HEADER,
};

pub struct Fib(Socket);

impl Fib {
    pub fn open() -> io::Result<Self> {
        Socket::open(SockProtocol::NetlinkRoute, 0).map(Self)
    }

    /// The interface that a datagram from `from` to `to` leaves by, if there is a route.
    pub fn exit(&self, from: IpAddr, to: IpAddr) -> Option<u32> {
        let octets = |address: IpAddr| match address {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        };
        let (family, bits) = if to.is_ipv4() { (libc::AF_INET, 32) } else { (libc::AF_INET6, 128) };
        let mut request = vec![family as u8, bits, bits];
        request.resize(ROUTE_HEADER, 0);
        request.extend([attribute(libc::RTA_DST, &octets(to)), attribute(libc::RTA_SRC, &octets(from))].concat());
        self.0.ask(libc::RTM_GETROUTE, &request).ok()?.attributes(ROUTE_HEADER).get(libc::RTA_OIF).number()
    }
}

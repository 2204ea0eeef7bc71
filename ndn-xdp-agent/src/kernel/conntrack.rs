//! Asking the kernel's connection tracker who is behind a translated UDP flow.

use std::{
    io,
    net::{IpAddr, SocketAddr},
};

use netlink_packet_core::NLA_F_NESTED;
use nix::{libc, sys::socket::SockProtocol};

use super::netlink::{Attributes, Socket, attribute};

const GET_CONNECTION: u16 = (libc::NFNL_SUBSYS_CTNETLINK as u16) << 8 | 1;
const HEADER: usize = 4;
const CTA_TUPLE_ORIG: u16 = 1;
const CTA_TUPLE_REPLY: u16 = 2;
const CTA_TUPLE_IP: u16 = 1;
const CTA_TUPLE_PROTO: u16 = 2;
const CTA_IP_V4_SRC: u16 = 1;
const CTA_IP_V6_SRC: u16 = 3;
const CTA_PROTO_NUM: u16 = 1;
const CTA_PROTO_SRC_PORT: u16 = 2;
const CTA_PROTO_DST_PORT: u16 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Translation {
    /// The address behind the NAT.
    pub inside: IpAddr,
    /// Whether the peer spoke first, so that the host's own rules chose `inside` for that port.
    pub is_inbound: bool,
}

pub struct Conntrack(Socket);

impl Conntrack {
    pub fn open() -> io::Result<Self> {
        Socket::open(SockProtocol::NetlinkNetFilter, 0).map(Self)
    }

    /// For the flow that `peer` sees as coming from `local`.
    pub fn translation(&self, peer: SocketAddr, local: SocketAddr) -> Option<Translation> {
        let (family, source) =
            if peer.is_ipv4() { (libc::AF_INET, CTA_IP_V4_SRC) } else { (libc::AF_INET6, CTA_IP_V6_SRC) };
        let addresses = [attribute(source, &octets(peer.ip())), attribute(source + 1, &octets(local.ip()))];
        let ports = [
            attribute(CTA_PROTO_NUM, &[libc::IPPROTO_UDP as u8]),
            attribute(CTA_PROTO_SRC_PORT, &peer.port().to_be_bytes()),
            attribute(CTA_PROTO_DST_PORT, &local.port().to_be_bytes()),
        ];
        let nested = |kind: u16, parts: &[Vec<u8>]| attribute(kind | NLA_F_NESTED, &parts.concat());
        let tuple = nested(CTA_TUPLE_ORIG, &[nested(CTA_TUPLE_IP, &addresses), nested(CTA_TUPLE_PROTO, &ports)]);
        // The kernel finds a connection by the tuple of either direction.
        let connection = self.0.ask(GET_CONNECTION, &[vec![family as u8, 0, 0, 0], tuple].concat()).ok()?;
        let [first, second] =
            [CTA_TUPLE_ORIG, CTA_TUPLE_REPLY].map(|direction| sender(connection.attributes(HEADER).get(direction)));
        let is_inbound = first? == peer.ip();
        Some(Translation { inside: if is_inbound { second? } else { first? }, is_inbound })
    }
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

fn sender(tuple: Attributes<'_>) -> Option<IpAddr> {
    let addresses = tuple.get(CTA_TUPLE_IP);
    let v4 = addresses.get(CTA_IP_V4_SRC).number::<[u8; 4]>().map(IpAddr::from);
    v4.or_else(|| addresses.get(CTA_IP_V6_SRC).number::<[u8; 16]>().map(IpAddr::from))
}

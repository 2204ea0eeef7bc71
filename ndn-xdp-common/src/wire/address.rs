//! MAC and IP addresses, and the transports that use them.

use bytemuck::{Pod, Zeroable};

use super::bytes::Bytes;

pub const IPV4_HEADER: usize = 20;
pub const IPV6_HEADER: usize = 40;
pub const UDP_HEADER: usize = 8;

/// A MAC address, its first byte in the lowest bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct Mac(pub u64);

impl Mac {
    pub const BITS: u64 = (1 << 48) - 1;

    pub const fn new([a, b, c, d, e, f]: [u8; 6]) -> Self {
        Self(u64::from_le_bytes([a, b, c, d, e, f, 0, 0]))
    }

    pub const fn octets(self) -> [u8; 6] {
        let [a, b, c, d, e, f, ..] = self.0.to_le_bytes();
        [a, b, c, d, e, f]
    }

    #[inline(always)]
    pub const fn is_group(self) -> bool {
        self.0 & 1 == 1
    }
}

/// An IP address in memory order. IPv4 takes the first four bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct Ip(pub u64, pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Endpoint {
    pub mac: Mac,
    pub ip: Ip,
    pub port: u64,
}

/// How NDN packets travel on a face.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct Transport(pub u64);

impl Transport {
    // Each value is the size of the headers that the transport adds.
    pub const ETHERNET: Self = Self(0);
    pub const UDP4: Self = Self((IPV4_HEADER + UDP_HEADER) as u64);
    pub const UDP6: Self = Self((IPV6_HEADER + UDP_HEADER) as u64);

    #[inline(always)]
    pub const fn overhead(self) -> usize {
        self.0 as usize
    }

    #[inline(always)]
    pub const fn is_udp(self) -> bool {
        self.0 != 0
    }
}

impl core::fmt::Display for Mac {
    fn fmt(&self, out: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        let [a, b, c, d, e, f] = self.octets();
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

impl Ip {
    /// Multicast, or IPv4's broadcast to all.
    #[inline(always)]
    pub fn is_group(&self, transport: Transport) -> bool {
        self.0 as u8 >= if transport == Transport::UDP4 { 224 } else { 0xff }
    }

    #[inline(always)]
    pub fn is_link_local(&self, transport: Transport) -> bool {
        transport == Transport::UDP6 && self.0 & 0xc0ff == 0x80fe
    }
}

impl From<core::net::IpAddr> for Ip {
    fn from(address: core::net::IpAddr) -> Self {
        match address {
            core::net::IpAddr::V4(address) => Self(address.octets().word(0), 0),
            core::net::IpAddr::V6(address) => bytemuck::cast(address.octets()),
        }
    }
}

impl Endpoint {
    /// The UDP address, unless the transport is Ethernet.
    pub fn socket_address(&self, transport: Transport) -> Option<core::net::SocketAddr> {
        let ip = match transport {
            Transport::UDP4 => (self.ip.0 as u32).to_le_bytes().into(),
            Transport::UDP6 => core::net::IpAddr::from(bytemuck::cast::<Ip, [u8; 16]>(self.ip)),
            _ => return None,
        };
        Some((ip, self.port as u16).into())
    }
}

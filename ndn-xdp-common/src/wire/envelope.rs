//! What surrounds an NDN packet: Ethernet, a VLAN tag, IP and UDP.

use bytemuck::{Pod, Zeroable};

pub use super::address::{Endpoint, IPV4_HEADER, IPV6_HEADER, Ip, Mac, Transport, UDP_HEADER};
use super::{
    bytes::{Bytes, BytesMut, Extent, Writer},
    checksum::Sum,
};
use crate::{
    Reason::{Malformed, NotNdn},
    barrier::verifier_barrier,
    reason::{Reason, require},
};

pub const ETHERTYPE_NDN: u16 = 0x8624;
pub const ETHERTYPE_IPV4: u16 = 0x0800;
pub const ETHERTYPE_IPV6: u16 = 0x86dd;
pub const ETHERTYPE_VLAN: u16 = 0x8100;
pub const PROTOCOL_UDP: u8 = 17;
pub const PROTOCOL_IPV6_FRAGMENT: u8 = 44;

pub const ETHERNET_HEADER: usize = 14;
pub const VLAN_TAG: usize = 4;
pub const IPV6_FRAGMENT_HEADER: usize = 8;
/// NFD rejects shorter frames.
pub const MIN_FRAME: usize = 60;

pub const IPV4_LENGTH_AT: usize = 2;
pub const IPV4_PROTOCOL_AT: usize = 9;
pub const IPV4_CHECKSUM_AT: usize = 10;
pub const IPV6_LENGTH_AT: usize = 4;
pub const IPV6_PROTOCOL_AT: usize = 6;
pub const UDP_LENGTH_AT: usize = 4;
pub const UDP_CHECKSUM_AT: usize = 6;

/// As many as a frame of 1,500 bytes can hold.
const MAX_EXTENSION_HEADERS: usize = 184;

/// Whether it is the number of hop-by-hop options, a routing header or destination options.
#[inline(always)]
pub fn is_ipv6_option(protocol: u8) -> bool {
    matches!(protocol, 0 | 43 | 60)
}

/// A VLAN tag as on the wire, or zero for none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct VlanTag(pub u64);

impl VlanTag {
    pub const NONE: Self = Self(0);

    #[inline(always)]
    pub const fn new(protocol: u16, control: u16) -> Self {
        Self(protocol.swap_bytes() as u64 | (control.swap_bytes() as u64) << 16)
    }

    #[inline(always)]
    pub const fn protocol(self) -> u16 {
        (self.0 as u16).swap_bytes()
    }

    #[inline(always)]
    pub const fn control(self) -> u16 {
        ((self.0 >> 16) as u16).swap_bytes()
    }

    #[inline(always)]
    pub const fn id(self) -> u16 {
        self.control() & 0xfff
    }
}

/// All that it takes to address a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct FlowKey {
    pub from: Endpoint,
    pub to: Endpoint,
    pub transport: Transport,
    /// The tag inside the frame. One that the NIC or the kernel took out is not here.
    pub tag: VlanTag,
}

/// What a sender chooses in an IP header: the traffic class and flow label as they lie in its first four bytes,
/// and above those the hop limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct IpMarks(u64);

impl IpMarks {
    /// Linux's defaults for unicast.
    pub const PLAIN: Self = Self(64 << 32);
    /// And for multicast.
    pub const ONE_HOP: Self = Self(1 << 32);

    /// Leaves out the ECN bits, which belong to one packet.
    #[inline(always)]
    pub fn read<B: Bytes + ?Sized>(frame: &B, flow: &FlowKey) -> Self {
        let at = flow.network_at();
        let (class, hops_at) = if flow.transport == Transport::UDP4 { (0xfc00, 8) } else { (0xffff_cf0f, 7) };
        Self(frame.word(at) & class | (frame.word(at + hops_at) & 0xff) << 32)
    }
}

/// The rest of an IP header that we write.
#[derive(Clone, Copy)]
pub struct IpFields {
    pub marks: IpMarks,
    pub id: u32,
    /// The frame carries at most `most` bytes of the datagram, from `offset`.
    pub offset: usize,
    pub most: usize,
}

impl IpFields {
    #[inline(always)]
    pub fn whole(marks: IpMarks, id: u32) -> Self {
        Self { marks, id, offset: 0, most: usize::MAX }
    }
}

/// This frame's place in a fragmented IP datagram; all zero if the datagram is whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct IpFragment {
    pub id: u64,
    pub offset: usize,
    pub more: u64,
    /// Where its share of the datagram starts in the frame.
    pub at: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Envelope {
    pub flow: FlowKey,
    pub fragment: IpFragment,
    pub payload: Extent,
}

impl Envelope {
    /// Fails with `Fragment` on any fragment of an IP datagram but the first, having recorded all but
    /// the ports.
    #[inline(always)]
    pub fn parse<B: Bytes + ?Sized>(&mut self, frame: &B, len: usize) -> Result<(), Reason> {
        let endpoint = |at| Endpoint { mac: Mac(frame.word(at) & Mac::BITS), ip: Ip(0, 0), port: 0 };
        self.flow.to = endpoint(0);
        self.flow.from = endpoint(6);
        self.flow.tag = VlanTag::NONE;
        self.fragment = IpFragment { id: 0, offset: 0, more: 0, at: 0 };
        let mut ethertype = frame.be16(12);
        let mut at = ETHERNET_HEADER;
        if ethertype == ETHERTYPE_VLAN {
            self.flow.tag = VlanTag::new(ethertype, frame.be16(14));
            ethertype = frame.be16(16);
            at += VLAN_TAG;
        }
        require(at <= len, NotNdn)?;
        let (transport, length_at, uncounted) = match ethertype {
            ETHERTYPE_NDN => {
                self.flow.transport = Transport::ETHERNET;
                self.payload = Extent { at, seen: len, end: len };
                return Ok(());
            }
            ETHERTYPE_IPV4 => (Transport::UDP4, IPV4_LENGTH_AT, 0),
            ETHERTYPE_IPV6 => (Transport::UDP6, IPV6_LENGTH_AT, IPV6_HEADER),
            _ => return Err(NotNdn),
        };
        let udp = self.parse_ip(frame, transport, at, len)?;
        self.parse_udp(frame, udp, at + uncounted + usize::from(frame.be16(at + length_at)), len)
    }

    /// Call after [`Self::parse`] has failed. Finds a datagram that Linux delivers all the same: one behind IPv4
    /// options or IPv6 extension headers, or one that is shorter than its IP packet. We count those, and answer none.
    #[inline(always)]
    pub fn parse_unusual<B: Bytes + ?Sized>(&mut self, frame: &B, len: usize) -> Result<(), Reason> {
        let at = self.flow.network_at();
        let (udp, seen) = match frame.be16(at - 2) {
            ETHERTYPE_IPV4 => {
                let first = frame.word(at) as u8;
                let fragment = frame.be16(at + 6);
                let is_udp = frame.word(at + IPV4_PROTOCOL_AT) as u8 == PROTOCOL_UDP;
                require(is_udp && (0x45..=0x4f).contains(&first) && fragment & 0x1fff == 0, NotNdn)?;
                self.flow.transport = Transport::UDP4;
                self.flow.from.ip = Ip(frame.word(at + 12) & 0xffff_ffff, 0);
                self.flow.to.ip = Ip(frame.word(at + 12) >> 32, 0);
                (at + 4 * usize::from(first & 0xf), at + usize::from(frame.be16(at + IPV4_LENGTH_AT)))
            }
            ETHERTYPE_IPV6 => {
                let seen = at + IPV6_HEADER + usize::from(frame.be16(at + IPV6_LENGTH_AT));
                self.skip_extension_headers(frame, at)?;
                verifier_barrier(self);
                (self.payload.at, seen)
            }
            _ => return Err(NotNdn),
        };
        require(udp + UDP_HEADER <= seen && seen <= len, NotNdn)?;
        self.flow.from.port = frame.be16(udp).into();
        self.flow.to.port = frame.be16(udp + 2).into();
        let end = udp + usize::from(frame.be16(udp + UDP_LENGTH_AT)).max(UDP_HEADER);
        self.payload = Extent { at: udp + UDP_HEADER, seen: seen.min(end), end };
        Ok(())
    }

    /// Makes `payload.at` the place of the UDP header. [`Self::parse`] has read the addresses.
    #[inline(always)]
    fn skip_extension_headers<B: Bytes + ?Sized>(&mut self, frame: &B, at: usize) -> Result<(), Reason> {
        // The state lies in `self`, so that the verifier can forget it.
        self.fragment.id = frame.word(at + IPV6_PROTOCOL_AT) & 0xff;
        self.payload.at = at + IPV6_HEADER;
        frame.walk(MAX_EXTENSION_HEADERS, || {
            let header = frame.be64(self.payload.at);
            self.payload.at += match self.fragment.id as u8 {
                PROTOCOL_IPV6_FRAGMENT if header >> 32 & 0xfff8 == 0 => IPV6_FRAGMENT_HEADER,
                protocol if is_ipv6_option(protocol) => 8 + 8 * (header >> 48 & 0xff) as usize,
                _ => return false,
            };
            self.fragment.id = header >> 56;
            true
        });
        require(self.fragment.id == PROTOCOL_UDP.into(), NotNdn)
    }

    /// Reads the IP header of a UDP datagram, and gives where it ends.
    #[inline(always)]
    pub(super) fn parse_ip<B: Bytes + ?Sized>(
        &mut self,
        frame: &B,
        transport: Transport,
        at: usize,
        len: usize,
    ) -> Result<usize, Reason> {
        self.flow.transport = transport;
        if transport == Transport::UDP4 { self.parse_ipv4(frame, at, len) } else { self.parse_ipv6(frame, at, len) }
    }

    #[inline(always)]
    fn parse_ipv4<B: Bytes + ?Sized>(&mut self, frame: &B, at: usize, len: usize) -> Result<usize, Reason> {
        let without_options = frame.word(at) as u8 == 0x45;
        let is_udp = frame.word(at + IPV4_PROTOCOL_AT) as u8 == PROTOCOL_UDP;
        require(at + IPV4_HEADER <= len && without_options && is_udp, NotNdn)?;
        let addresses = frame.word(at + 12);
        self.flow.from.ip.0 = addresses & 0xffff_ffff;
        self.flow.to.ip.0 = addresses >> 32;
        let fragment = u64::from(frame.be16(at + 6) & 0x3fff);
        if fragment != 0 {
            self.fragment = IpFragment {
                id: frame.be16(at + 4).into(),
                offset: (fragment as usize & 0x1fff) * 8,
                more: fragment >> 13,
                at: at + IPV4_HEADER,
            };
        }
        Ok(at + IPV4_HEADER)
    }

    #[inline(always)]
    fn parse_ipv6<B: Bytes + ?Sized>(&mut self, frame: &B, at: usize, len: usize) -> Result<usize, Reason> {
        self.flow.from.ip = Ip(frame.word(at + 8), frame.word(at + 16));
        self.flow.to.ip = Ip(frame.word(at + 24), frame.word(at + 32));
        let mut protocol = frame.word(at + IPV6_PROTOCOL_AT) as u8;
        let mut udp = at + IPV6_HEADER;
        if protocol == PROTOCOL_IPV6_FRAGMENT {
            let header = frame.be64(udp);
            protocol = (header >> 56) as u8;
            udp += IPV6_FRAGMENT_HEADER;
            self.fragment = IpFragment {
                id: header & 0xffff_ffff,
                offset: (header >> 32) as usize & 0xfff8,
                more: header >> 32 & 1,
                at: udp,
            };
        }
        require(udp <= len && frame.word(at) as u8 >> 4 == 6 && protocol == PROTOCOL_UDP, NotNdn)?;
        Ok(udp)
    }

    #[inline(always)]
    fn parse_udp<B: Bytes + ?Sized>(&mut self, frame: &B, at: usize, seen: usize, len: usize) -> Result<(), Reason> {
        require(at <= seen && seen <= len, Malformed)?;
        if self.fragment.offset != 0 {
            self.payload = Extent { at, seen, end: seen };
            return Err(Reason::Fragment);
        }
        require(at + UDP_HEADER <= seen, Malformed)?;
        self.flow.from.port = frame.be16(at).into();
        self.flow.to.port = frame.be16(at + 2).into();
        let end = at + usize::from(frame.be16(at + UDP_LENGTH_AT));
        self.payload = Extent { at: at + UDP_HEADER, seen, end };
        require(if self.fragment.more == 0 { end == seen } else { end > seen }, Malformed)
    }

    #[inline(always)]
    pub const fn is_ip_fragment(&self) -> bool {
        self.fragment.at != 0
    }
}

impl FlowKey {
    /// Where the Ethernet header ends.
    #[inline(always)]
    pub fn network_at(&self) -> usize {
        ETHERNET_HEADER + if self.tag == VlanTag::NONE { 0 } else { VLAN_TAG }
    }

    /// Whether the destination is an IP multicast group, under the MAC that belongs to it.
    #[inline(always)]
    pub fn is_to_ip_group(&self) -> bool {
        let Endpoint { mac, ip, .. } = self.to;
        if self.transport == Transport::UDP4 {
            ip.0 & 0xf0 == 0xe0 && mac.0 == 0x5e_0001 | (ip.0 & 0xffff_7f00) << 16
        } else {
            ip.0 & 0xff == 0xff && mac.0 == 0x3333 | ip.1 >> 32 << 16
        }
    }

    /// The sum of the pseudo-header of a UDP datagram that carries `len` bytes.
    #[inline(always)]
    pub fn pseudo_header(&self, len: usize) -> Sum {
        let sum = |Ip(high, low)| Sum::of_word(high).plus(Sum::of_word(low));
        let rest = Sum::of_be16(PROTOCOL_UDP.into()).plus(Sum::of_be16((UDP_HEADER + len) as u16));
        sum(self.from.ip).plus(sum(self.to.ip)).plus(rest)
    }

    /// The UDP header for a payload of `len` bytes, with a checksum of zero.
    #[inline(always)]
    pub fn udp_header(&self, len: usize) -> u64 {
        (self.from.port << 48 | self.to.port << 32 | ((UDP_HEADER + len) as u64) << 16).swap_bytes()
    }

    /// Writes the headers for a payload of `len` bytes, leaving the UDP checksum zero. Only the first fragment of
    /// a datagram gets a UDP header.
    #[inline(always)]
    pub fn write(&self, out: &mut Writer<'_, impl BytesMut>, len: usize, ip: &IpFields) {
        out.put(self.to.mac.0, 6);
        out.put(self.from.mac.0, 6);
        out.put(self.tag.0, self.network_at() - ETHERNET_HEADER);
        if !self.transport.is_udp() {
            return out.put_be16(ETHERTYPE_NDN);
        }
        let udp_len = UDP_HEADER + len;
        let share = ip.most.min(udp_len - ip.offset);
        let more = u64::from(ip.offset + share < udp_len);
        let class = ip.marks.0 & 0xffff_ffff;
        let hops = ip.marks.0 >> 32;
        if self.transport == Transport::UDP4 {
            // Don't Fragment stays clear, as in NFD's own datagrams.
            let place = (more << 13) | (ip.offset as u64 / 8);
            let rest = ((IPV4_HEADER + share) as u64) << 32 | u64::from(ip.id as u16) << 16 | place;
            let first = 0x45 | class & 0xff00 | rest.swap_bytes();
            let second = hops | u64::from(PROTOCOL_UDP) << 8;
            let addresses = self.from.ip.0 | self.to.ip.0 << 32;
            let sum = Sum::of_word(first).plus(Sum::of_word(second)).plus(Sum::of_word(addresses));
            out.put_be16(ETHERTYPE_IPV4);
            out.put(first, 8);
            out.put(second | u64::from(!sum.fold()) << 16, 4);
            out.put(addresses, 8);
        } else {
            let (protocol, extension) =
                if share == udp_len { (PROTOCOL_UDP, 0) } else { (PROTOCOL_IPV6_FRAGMENT, IPV6_FRAGMENT_HEADER) };
            out.put_be16(ETHERTYPE_IPV6);
            out.put(0x60 | class & !0xf0, 4);
            out.put_be16((extension + share) as u16);
            out.put(u64::from(protocol) | hops << 8, 2);
            out.put(self.from.ip.0, 8);
            out.put(self.from.ip.1, 8);
            out.put(self.to.ip.0, 8);
            out.put(self.to.ip.1, 8);
            let fragment = u64::from(PROTOCOL_UDP) << 56 | (ip.offset as u64 | more) << 32 | u64::from(ip.id);
            out.put(fragment.swap_bytes(), extension);
        }
        out.put(self.udp_header(len), if ip.offset == 0 { UDP_HEADER } else { 0 });
    }
}

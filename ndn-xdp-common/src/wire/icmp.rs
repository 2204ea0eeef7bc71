//! ICMP errors about a datagram that this host sent.

use super::{
    bytes::Bytes,
    envelope::{ETHERTYPE_IPV4, ETHERTYPE_IPV6, Envelope, FlowKey, IPV4_HEADER, IPV6_HEADER, Transport},
};

pub const PROTOCOL_ICMP: u8 = 1;
pub const PROTOCOL_ICMPV6: u8 = 58;
pub const UNREACHABLE: u8 = 3;
pub const V6_UNREACHABLE: u8 = 1;
pub const V6_TOO_BIG: u8 = 2;
const FRAGMENTATION_NEEDED: u8 = 4;
const HEADER: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Complaint {
    Unreachable,
    TooBig,
}

/// Reads a frame whose Ethernet header is in `envelope`, and puts the quoted datagram's addresses and ports there.
#[inline(always)]
pub fn parse<B: Bytes + ?Sized>(envelope: &mut Envelope, frame: &B, len: usize) -> Option<Complaint> {
    let at = envelope.flow.network_at();
    let byte = |at: usize| frame.word(at) as u8;
    let (transport, icmp) = match frame.be16(at - 2) {
        ETHERTYPE_IPV4 if byte(at) == 0x45 && byte(at + 9) == PROTOCOL_ICMP => (Transport::UDP4, at + IPV4_HEADER),
        ETHERTYPE_IPV6 if byte(at + 6) == PROTOCOL_ICMPV6 => (Transport::UDP6, at + IPV6_HEADER),
        _ => return None,
    };
    let complaint = match (transport, byte(icmp)) {
        (Transport::UDP4, UNREACHABLE) if byte(icmp + 1) == FRAGMENTATION_NEEDED => Complaint::TooBig,
        (Transport::UDP4, UNREACHABLE) | (Transport::UDP6, V6_UNREACHABLE) => Complaint::Unreachable,
        (Transport::UDP6, V6_TOO_BIG) => Complaint::TooBig,
        _ => return None,
    };
    let udp = envelope.parse_ip(frame, transport, icmp + HEADER, len).ok()?;
    if envelope.fragment.offset != 0 || udp + 4 > len {
        return None;
    }
    let FlowKey { from, to, .. } = &mut envelope.flow;
    from.port = frame.be16(udp).into();
    to.port = frame.be16(udp + 2).into();
    Some(complaint)
}

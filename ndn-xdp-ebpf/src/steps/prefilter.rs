//! A first look at a frame, in place, so that other traffic costs next to nothing.

use ndn_xdp_common::wire::{
    envelope::{
        ETHERNET_HEADER, ETHERTYPE_IPV4, ETHERTYPE_IPV6, ETHERTYPE_NDN, ETHERTYPE_VLAN, PROTOCOL_IPV6_FRAGMENT,
        PROTOCOL_UDP, VLAN_TAG, is_ipv6_option,
    },
    icmp,
    icmp::{PROTOCOL_ICMP, PROTOCOL_ICMPV6},
    lp,
};

use super::handover;
use crate::sys::{buffer::Linear, maps::config};

/// What a program looks for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sought {
    /// NDN, any fragment of a datagram, an ICMP error, and what TC has given back.
    Arriving,
    /// What XDP has handed over. During an upgrade that may be a datagram that still says it is UDP.
    Handed,
    /// NDN, and any fragment of a datagram.
    Leaving,
}

/// False only if the Ethernet frame is certainly not what is `sought`.
#[inline(always)]
pub fn may_match_frame(frame: Linear, sought: Sought) -> bool {
    let Some([.., ethertype, _, tagged_type]) = frame.pairs::<9>() else { return true };
    match u16::from_be(ethertype) {
        ETHERTYPE_VLAN => may_match_packet(frame.skip(ETHERNET_HEADER + VLAN_TAG), u16::from_be(tagged_type), sought),
        ethertype => may_match_packet(frame.skip(ETHERNET_HEADER), ethertype, sought),
    }
}

/// The same for what follows the Ethernet header.
#[inline(always)]
pub fn may_match_packet(packet: Linear, ethertype: u16, sought: Sought) -> bool {
    let has_our_port = |ports: [u16; 2]| {
        let listed = |port| config().ports.contains(u16::from_be(port).into());
        listed(ports[0]) || listed(ports[1])
    };
    let is_udp = |protocol| protocol == PROTOCOL_UDP || sought == Sought::Handed && protocol == handover::HANDED_UDP;
    let is_error = |protocol, icmp_protocol, kind: u16, kinds: [u8; 2]| {
        let kind = kind.to_ne_bytes()[0];
        sought == Sought::Arriving && protocol == icmp_protocol && (kind == kinds[0] || kind == kinds[1])
    };
    match ethertype {
        ETHERTYPE_IPV4 => packet.pairs::<12>().is_none_or(|header| {
            let protocol = u16::from_be(header[4]) as u8;
            if !is_udp(protocol) {
                return is_error(protocol, PROTOCOL_ICMP, header[10], [icmp::UNREACHABLE; 2]);
            }
            let is_fragment = u16::from_be(header[3]) & 0x3fff != 0;
            let has_options = header[0].to_ne_bytes()[0] != 0x45;
            sought != Sought::Handed && (is_fragment || has_options) || has_our_port([header[10], header[11]])
        }),
        ETHERTYPE_IPV6 => packet.pairs::<22>().is_none_or(|header| {
            let protocol = (u16::from_be(header[3]) >> 8) as u8;
            protocol == PROTOCOL_IPV6_FRAGMENT
                || sought == Sought::Arriving && is_ipv6_option(protocol)
                || is_udp(protocol) && has_our_port([header[20], header[21]])
                || is_error(protocol, PROTOCOL_ICMPV6, header[20], [icmp::V6_UNREACHABLE, icmp::V6_TOO_BIG])
        }),
        handover::HANDED => sought == Sought::Handed,
        handover::RETURNED => sought == Sought::Arriving,
        _ => ethertype == ETHERTYPE_NDN,
    }
}

/// Whether an Ethernet frame at TC starts with a Sequence, as each one does under link reliability.
#[inline(always)]
pub fn may_be_reliable(frame: Linear) -> bool {
    frame.pairs::<10>().is_some_and(|[.., ethertype, outer, after_short, after_long]| {
        let [kind, len] = outer.to_ne_bytes();
        let first_field = if len < 0xfd { after_short } else { after_long }.to_ne_bytes()[0];
        u16::from_be(ethertype) == ETHERTYPE_NDN
            && u64::from(kind) == lp::LP_PACKET
            && u64::from(first_field) == lp::SEQUENCE
    })
}

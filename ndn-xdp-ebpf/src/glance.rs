//! A first look at a frame, in place, so that other traffic costs next to nothing.

use ndn_xdp_common::wire::envelope::{
    ETHERNET_HEADER, ETHERTYPE_IPV4, ETHERTYPE_IPV6, ETHERTYPE_NDN, ETHERTYPE_VLAN, PROTOCOL_IPV6_FRAGMENT,
    PROTOCOL_UDP, VLAN_TAG,
};
use ndn_xdp_common::wire::lp;

use crate::{buffer::Linear, maps::config};

/// False only if the frame is certainly not NDN. `also` is one more EtherType to look at. IP
/// fragments without ports count only if `wants_fragments`.
#[inline(always)]
pub fn may_be_ndn(frame: Linear, also: u16, wants_fragments: bool) -> bool {
    let Some(&mut [.., ethertype, _, tagged_type]) = frame.first_mut::<[u16; 9]>() else { return true };
    let (ethertype, packet) = match u16::from_be(ethertype) {
        ETHERTYPE_VLAN => (u16::from_be(tagged_type), frame.skip(ETHERNET_HEADER + VLAN_TAG)),
        ethertype => (ethertype, frame.skip(ETHERNET_HEADER)),
    };
    let has_our_port = |ports: [u16; 2]| {
        let listed = |port| config().ports.contains(u16::from_be(port).into());
        listed(ports[0]) || listed(ports[1])
    };
    match ethertype {
        ETHERTYPE_IPV4 => packet.first_mut::<[u16; 12]>().is_none_or(|header| {
            let is_fragment = u16::from_be(header[3]) & 0x3fff != 0;
            u16::from_be(header[4]) as u8 == PROTOCOL_UDP
                && (wants_fragments && is_fragment || has_our_port([header[10], header[11]]))
        }),
        ETHERTYPE_IPV6 => packet.first_mut::<[u16; 22]>().is_none_or(|header| {
            let protocol = (u16::from_be(header[3]) >> 8) as u8;
            protocol == PROTOCOL_IPV6_FRAGMENT || protocol == PROTOCOL_UDP && has_our_port([header[20], header[21]])
        }),
        _ => ethertype == ETHERTYPE_NDN || ethertype == also,
    }
}

/// Whether an Ethernet frame at TC starts with a Sequence, as each one does under link reliability.
#[inline(always)]
pub fn may_be_reliable(frame: Linear) -> bool {
    frame.first_mut::<[u16; 10]>().is_some_and(|&mut [.., ethertype, outer, after_short, after_long]| {
        let [kind, len] = outer.to_ne_bytes();
        let first_field = if len < 0xfd { after_short } else { after_long }.to_ne_bytes()[0];
        u16::from_be(ethertype) == ETHERTYPE_NDN
            && u64::from(kind) == lp::LP_PACKET
            && u64::from(first_field) == lp::SEQUENCE
    })
}

//! How XDP hands a frame to TC, and how TC gives one back.
//!
//! XDP marks the frame by XORing a secret onto its destination, so nobody else can make such a frame. A datagram also
//! changes its IP protocol, so that GRO does not merge it with the next. An Ethernet frame changes its EtherType
//! instead, because NFD's packet tap sees frames before TC does.
//!
//! TC gives an Ethernet frame back by having the interface receive it again. Generic XDP then sees it a second time, so
//! there it is marked `RETURNED`, and XDP only removes the mark.

use ndn_xdp_common::{
    Reason,
    barrier::verifier_barrier,
    face::is_for_us,
    iface::{IfaceConfig, IfaceState},
    require,
    wire::{
        Bytes, BytesMut, MAX_FRAME, Span,
        checksum::Sum,
        envelope::{
            ETHERNET_HEADER, ETHERTYPE_IPV4, ETHERTYPE_IPV6, ETHERTYPE_NDN, ETHERTYPE_VLAN, IPV4_PROTOCOL_AT,
            IPV6_PROTOCOL_AT, PROTOCOL_UDP, UDP_CHECKSUM_AT, UDP_HEADER, VLAN_TAG,
        },
    },
};

use super::parse;
use crate::sys::{
    buffer::Buffer,
    maps::{Access, config},
    skb::{Skb, SkbContext},
    state::Input,
    xdp::XdpBuffer,
};

// The two EtherTypes that IEEE 802 sets aside for local use.
pub const HANDED: u16 = 0x88b5;
pub const RETURNED: u16 = 0x88b6;
/// An IP protocol that RFC 3692 sets aside likewise.
pub const HANDED_UDP: u8 = 253;
/// A datagram is summed in chunks of this size, which spares the verifier one long loop.
const CHUNK: usize = 256;

/// In XDP. It fails if frames that are handed over have lately not arrived.
#[inline(always)]
pub fn hand_to_tc(buffer: XdpBuffer, input: &mut Input, iface_states: &mut Access<IfaceState>) -> Result<(), Reason> {
    let state = iface_states.get(input.iface.state);
    require(state.is_some_and(|state| state.begin_handover(input.now)), Reason::NoHandover)?;
    mark(input, HANDED);
    store_header(buffer, input)
}

/// In TC, before the frame is copied.
#[inline(always)]
pub fn may_be_marked(skb: Skb, iface: &IfaceConfig) -> bool {
    skb.destination().is_some_and(|mac| !iface.has(mac)) && skb.len() <= MAX_FRAME
}

/// In TC. Gives nothing unless XDP has handed this frame over. The input's copy is then as the frame arrived, and the
/// result is whether it has been parsed as the usual Interest.
#[inline(always)]
pub fn receive_from_xdp(input: &mut Input, iface_states: &mut Access<IfaceState>) -> Option<bool> {
    remove_mark(input, HANDED);
    verifier_barrier(input);
    let is_usual = parse::parse_usual_interest(input);
    if !is_usual && !is_addressed_to_us(input) {
        return None;
    }
    iface_states.get(input.iface.state)?.end_handover();
    Some(is_usual)
}

global_fn! {
    /// In TC. Puts the frame back into the buffer as it arrived, for the forwarder.
    pub fn give_back(context: SkbContext, input: &mut Input, has_lost_offload: bool) -> Result<(), Reason> {
        if has_lost_offload {
            finish_offloaded_checksum(input);
        }
        if input.iface.is_generic != 0 && !input.is_udp() {
            mark(input, RETURNED);
        }
        let skb = Skb::on(context, &input.iface);
        skb.set_vlan(input.tag)?;
        skb.restore(input)
    }
}

/// In XDP. True if the frame has the EtherType of one that TC has given back.
#[inline(always)]
pub fn take_back(buffer: XdpBuffer, input: &mut Input) -> bool {
    let is_returned = ethertype(input).0 == RETURNED;
    if is_returned {
        remove_mark(input, RETURNED);
        if is_addressed_to_us(input) {
            // The header lies within the frame, so this cannot fail.
            _ = store_header(buffer, input);
        }
    }
    is_returned
}

global_fn! {
    /// Does what a NIC was to do for the datagram, if its checksum field holds only the pseudo-header's sum.
    fn finish_offloaded_checksum(input: &mut Input) -> () {
        let payload = input.frame.envelope.payload;
        let udp = payload.at - UDP_HEADER;
        if input.copy.word(udp + UDP_CHECKSUM_AT) as u16 != input.flow().pseudo_header(payload.end - payload.at).fold() {
            return;
        }
        let mut sum = Sum::default();
        for chunk in 0..MAX_FRAME / CHUNK {
            add_chunk(input, udp + chunk * CHUNK, &mut sum);
        }
        input.copy.set_pair(udp + UDP_CHECKSUM_AT, sum.udp_field());
    }
}

global_fn! {
    /// Adds as much of the chunk at `at` as is within the datagram.
    fn add_chunk(input: &Input, at: usize, sum: &mut Sum) -> () {
        let len = input.frame.envelope.payload.end.saturating_sub(at).min(CHUNK);
        *sum = sum.plus(Sum::of_span::<{ CHUNK / 8 }, _>(&input.copy, Span { at, len }));
    }
}

#[inline(always)]
fn mark(input: &mut Input, ethertype: u16) {
    toggle_mark(input, (ETHERTYPE_NDN, ethertype), (PROTOCOL_UDP, HANDED_UDP));
}

#[inline(always)]
fn remove_mark(input: &mut Input, ethertype: u16) {
    toggle_mark(input, (ethertype, ETHERTYPE_NDN), (HANDED_UDP, PROTOCOL_UDP));
}

global_fn! {
    /// After a mark has been removed, this shows that the frame had it.
    fn is_addressed_to_us(input: &mut Input) -> bool {
        input.frame.envelope.parse(&input.copy, input.len).is_ok() && is_for_us(input.flow(), &input.iface, config())
    }
}

/// Writes the part that a mark changes from the copy to the frame.
#[inline(always)]
fn store_header(buffer: XdpBuffer, input: &Input) -> Result<(), Reason> {
    const MOST: usize = (ETHERNET_HEADER + VLAN_TAG + IPV4_PROTOCOL_AT + 1).next_multiple_of(8);
    buffer.store_first::<MOST>(input.copy.as_slice())
}

/// The frame's EtherType, and where it is.
#[inline(always)]
fn ethertype(input: &Input) -> (u16, usize) {
    let at = if input.copy.be16(12) == ETHERTYPE_VLAN { 12 + VLAN_TAG } else { 12 };
    (input.copy.be16(at), at)
}

/// Each pair is what the field holds now, and what it is to hold.
#[inline(always)]
fn toggle_mark(input: &mut Input, ethertypes: (u16, u16), protocols: (u8, u8)) {
    let (found, at) = ethertype(input);
    let copy = &mut input.copy;
    copy.set_word(0, copy.word(0) ^ config().handover_mask);
    let protocol_at = match found {
        ETHERTYPE_IPV4 => at + 2 + IPV4_PROTOCOL_AT,
        ETHERTYPE_IPV6 => at + 2 + IPV6_PROTOCOL_AT,
        _ if found == ethertypes.0 => return copy.set_pair(at, ethertypes.1.to_be()),
        _ => return,
    };
    let word = copy.word(protocol_at);
    if word as u8 == protocols.0 {
        copy.set_word(protocol_at, word & !0xff | u64::from(protocols.1));
    }
}

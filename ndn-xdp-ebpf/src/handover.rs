//! How XDP hands an Interest to the TC reply program, and how TC gives one back.
//!
//! A handed frame has a secret XORed onto its destination, so only XDP can make one. A datagram also
//! changes its IP protocol, so that GRO does not merge it with the next. An Ethernet frame changes its
//! EtherType instead, because NFD's packet tap sees frames before TC does. TC gives such a frame back by
//! having the link receive it again. Generic XDP then sees it a second time, so there it stays
//! disguised, as `RETURNED`, and XDP only takes the disguise off.

use ndn_xdp_common::{
    Outcome,
    face::is_for_us,
    layout::Scratch,
    wire::{
        Bytes, BytesMut,
        envelope::{
            ETHERNET_HEADER, ETHERTYPE_IPV4, ETHERTYPE_IPV6, ETHERTYPE_NDN, ETHERTYPE_VLAN, IPV4_PROTOCOL_AT,
            IPV6_PROTOCOL_AT, PROTOCOL_UDP, VLAN_TAG,
        },
    },
};

use crate::{buffer::Buffer, maps::config, memory::Masked};

// The two EtherTypes that IEEE 802 sets aside for local use.
pub const HANDED: u16 = 0x88b5;
pub const RETURNED: u16 = 0x88b6;
/// An IP protocol that RFC 3692 sets aside likewise.
pub const HANDED_UDP: u8 = 253;

/// Disguises the window's frame.
#[inline(always)]
pub fn disguise(scratch: &mut Scratch, ethertype: u16) {
    toggle(scratch, (ETHERTYPE_NDN, ethertype), (PROTOCOL_UDP, HANDED_UDP));
}

/// Takes the disguise off the window's frame. Fails if it wore none.
#[inline(always)]
pub fn reveal(scratch: &mut Scratch, ethertype: u16) -> Result<(), Outcome> {
    toggle(scratch, (ethertype, ETHERTYPE_NDN), (HANDED_UDP, PROTOCOL_UDP));
    parse_envelope(scratch)?;
    if is_for_us(&scratch.frame.envelope.route, &scratch.link, config()) { Ok(()) } else { Err(Outcome::NotNdn) }
}

stage! {
    fn parse_envelope(scratch) {
        scratch.frame.envelope.parse(Masked::of(&scratch.window), scratch.len)
    }
}

/// Copies the part that a disguise changes from the window to the frame.
#[inline(always)]
pub fn store_header(buffer: impl Buffer, scratch: &Scratch) -> Result<(), Outcome> {
    const MOST: usize = ETHERNET_HEADER + VLAN_TAG + IPV4_PROTOCOL_AT + 1;
    buffer.store_head::<MOST>(0, &scratch.window, scratch.len.min(MOST))
}

/// The EtherType of the window's frame, and where it is.
#[inline(always)]
pub fn ethertype(scratch: &Scratch) -> (u16, usize) {
    let window = Masked::of(&scratch.window);
    let at = if window.be16(12) == ETHERTYPE_VLAN { 12 + VLAN_TAG } else { 12 };
    (window.be16(at), at)
}

/// Each pair is what the field holds now, and what it is to hold.
#[inline(always)]
fn toggle(scratch: &mut Scratch, ethertypes: (u16, u16), protocols: (u8, u8)) {
    let (found, at) = ethertype(scratch);
    let window = Masked::of_mut(&mut scratch.window);
    window.set_word(0, window.word(0) ^ config().handover_mask);
    let protocol_at = match found {
        ETHERTYPE_IPV4 => at + 2 + IPV4_PROTOCOL_AT,
        ETHERTYPE_IPV6 => at + 2 + IPV6_PROTOCOL_AT,
        _ if found == ethertypes.0 => return window.set_pair(at, ethertypes.1.to_be()),
        _ => return,
    };
    let word = window.word(protocol_at);
    if word as u8 == protocols.0 {
        window.set_word(protocol_at, word & !0xff | u64::from(protocols.1));
    }
}

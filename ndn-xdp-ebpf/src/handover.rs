//! How XDP hands an Interest to the TC reply program, and how TC gives one back.
//!
//! A handed frame has a secret XORed onto its destination, so only XDP can make one. An Ethernet
//! frame also changes its EtherType, because NFD's packet tap sees frames before TC does. TC gives
//! such a frame back by having the link receive it again. Generic XDP then sees it a second time,
//! so there it stays disguised, as `RETURNED`, and XDP only takes the disguise off.

use ndn_xdp_common::{
    Outcome,
    decide::face::is_for_us,
    layout::Scratch,
    wire::{
        Bytes, BytesMut,
        envelope::{ETHERNET_HEADER, ETHERTYPE_NDN, ETHERTYPE_VLAN, VLAN_TAG},
    },
};

use crate::{buffer::Buffer, maps::config, memory::Masked};

// The two EtherTypes that IEEE 802 sets aside for local use.
pub const HANDED: u16 = 0x88b5;
pub const RETURNED: u16 = 0x88b6;

/// Disguises the window's frame.
#[inline(always)]
pub fn disguise(scratch: &mut Scratch, ethertype: u16) {
    toggle(scratch, ETHERTYPE_NDN, ethertype);
}

/// Takes the disguise off the window's frame. Fails if it wore none.
#[inline(always)]
pub fn reveal(scratch: &mut Scratch, ethertype: u16) -> Result<(), Outcome> {
    toggle(scratch, ethertype, ETHERTYPE_NDN);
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
    buffer.store(0, &scratch.window[..ETHERNET_HEADER + VLAN_TAG])
}

/// The EtherType of the window's frame, and where it is.
#[inline(always)]
pub fn ethertype(scratch: &Scratch) -> (u16, usize) {
    let window = Masked::of(&scratch.window);
    let at = if window.be16(12) == ETHERTYPE_VLAN { 12 + VLAN_TAG } else { 12 };
    (window.be16(at), at)
}

#[inline(always)]
fn toggle(scratch: &mut Scratch, from: u16, to: u16) {
    let (found, at) = ethertype(scratch);
    let window = Masked::of_mut(&mut scratch.window);
    window.set_word(0, window.word(0) ^ config().handover_mask);
    if found == from {
        window.set_pair(at, to.to_be());
    }
}

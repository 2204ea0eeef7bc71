//! Parsing the window's frame.

use ndn_xdp_common::{
    Outcome,
    face::{check_inbound, check_outbound, check_sender, is_delivered_anyway},
    hash::NameHash,
    layout::Scratch,
    wire::{MAX_FRAME, Span, envelope::Tag, forget, lp::HAS_TX_SEQUENCE, require, tlv::Element},
};

use crate::{maps::config, memory::Masked};

pub const ARRIVING: u32 = 0;
pub const LEAVING: u32 = 1;
/// Data is tried as the answer to its prefixes of up to this many components.
pub const MAX_PREFIXES: usize = 12;

stage! {
    /// Fills `frame` and `name`, and turns `tag` from the offloaded tag into the frame's tag.
    /// `frame.lp.flags` stays zero unless the link header is valid and meant for the forwarder.
    pub fn read_frame(scratch, direction: u32) {
        let (window, frame) = (Masked::of(&scratch.window), &mut scratch.frame);
        (frame.lp.flags, scratch.is_for_forwarder) = (0, 0);
        if let Err(outcome) = frame.envelope.parse(window, scratch.len.min(MAX_FRAME)) {
            let is_unusual = direction == ARRIVING && outcome != Outcome::Fragment && read_unusual(scratch).is_ok();
            return Err(if is_unusual && outcome == Outcome::NotNdn { Outcome::Unsupported } else { outcome });
        }
        forget(frame);
        read_payload::inlined(scratch, direction)
    }
}

stage! {
    /// Fails unless the frame has an unusual envelope, and is for the forwarder.
    fn read_unusual(scratch) {
        scratch.frame.envelope.parse_unusual(Masked::of(&scratch.window), scratch.len.min(MAX_FRAME))?;
        _ = read_payload(scratch, ARRIVING);
        // No reply or rewrite can be made from such a frame.
        scratch.frame.lp.flags &= !HAS_TX_SEQUENCE;
        scratch.frame.lp.acks.len = 0;
        require(scratch.is_for_forwarder != 0, Outcome::NotNdn)
    }
}

stage! {
    fn read_payload(scratch, direction: u32) {
        let (window, frame, config) = (Masked::of(&scratch.window), &mut scratch.frame, config());
        let route = &frame.envelope.route;
        if route.tag != Tag::NONE && scratch.tag != Tag::NONE {
            return Err(Outcome::OtherVlan);
        }
        scratch.tag.0 |= route.tag.0;
        if direction == ARRIVING {
            if let Err(outcome) = check_inbound(route, scratch.tag, &scratch.link, config) {
                scratch.is_for_forwarder = is_delivered_anyway(route, scratch.tag, &scratch.link, config).into();
                return Err(outcome);
            }
            scratch.is_for_forwarder = 1;
            check_sender(route, &scratch.link)?;
        } else {
            check_outbound(route, scratch.tag, config)?;
        }
        forget(frame);

        let envelope = &frame.envelope;
        frame.lp.parse(window, &envelope.payload, envelope.route.carrier).inspect_err(|_| frame.lp.flags = 0)?;
        forget(frame);
        frame.packet.parse(window, &frame.lp)?;
        forget(frame);
        scratch.name = config.secret.name(window, frame.packet.name);
        Ok(())
    }
}

/// Moves `cursor` past the next component of the packet's name.
#[inline(always)]
pub fn next_prefix(scratch: &mut Scratch) -> Result<(), Outcome> {
    forget(scratch);
    let end = scratch.frame.packet.name.end();
    scratch.cursor = Element::read(Masked::of(&scratch.window), scratch.cursor, end)?.value.end();
    Ok(())
}

/// The hash of the packet's name up to `cursor`.
#[inline(always)]
pub fn hash_of_prefix(scratch: &Scratch) -> NameHash {
    let at = scratch.frame.packet.name.at;
    config().secret.name(Masked::of(&scratch.window), Span { at, len: scratch.cursor - at })
}

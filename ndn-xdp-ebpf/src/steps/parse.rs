//! Parsing the input's copy of the frame.

use ndn_xdp_common::{
    Reason,
    barrier::verifier_barrier,
    config::{MAX_NEVER_PREFIX, PrefixKey},
    face::{check_inbound, check_outbound, check_sender, is_delivered_anyway},
    set_hash::SetHash,
    wire::{Bytes, MAX_FRAME, Span, envelope::VlanTag, lp::HAS_TX_SEQUENCE, tlv, tlv::Element},
};

use crate::sys::{maps::config, state::Input};

const ARRIVING: bool = true;
const LEAVING: bool = false;
/// Data is tried as the answer to its prefixes of up to this many components.
pub const MAX_PREFIXES: usize = 12;

global_fn! {
    /// Fills `frame`, `set_hash` and for Data `name`, and turns `tag` from the offloaded tag into the frame's tag.
    /// `frame.lp.flags` stays zero unless the link header is valid and meant for the forwarder.
    pub fn parse_arriving(input: &mut Input) -> Result<(), Reason> {
        parse_addresses(input, ARRIVING)?;
        parse_payload(input, ARRIVING)
    }
}

global_fn! {
    /// The same for a frame that this host sends.
    pub fn parse_leaving(input: &mut Input) -> Result<(), Reason> {
        parse_addresses(input, LEAVING)?;
        parse_payload(input, LEAVING)
    }
}

/// Does the same as [`parse_arriving`] for the usual Interest that we may answer, with no call, but leaves out
/// [`hash_interest`]. False for any other frame.
#[inline(always)]
pub fn parse_usual_interest(input: &mut Input) -> bool {
    if !input.frame.read_usual_interest(input.copy.fixed(), &input.copy, input.len.min(MAX_FRAME)) {
        return false;
    }
    verifier_barrier(input);
    input.is_for_forwarder = true;
    check_inbound(input.flow(), input.tag, &input.iface, config()).is_ok()
        && check_sender(input.flow(), &input.iface).is_ok()
}

#[inline(always)]
pub fn hash_interest(input: &mut Input) {
    input.set_hash = config().set_hasher.name(&input.copy, input.frame.packet.name);
}

/// The same by a call, which the verifier reads only once.
#[inline(always)]
pub fn hash_for_sets(input: &mut Input) {
    input.set_hash = hash_of_prefix(input, input.frame.packet.name.end());
}

global_fn! {
    /// Fills `name`, which is the key to the agent's lists.
    pub fn hash_name(input: &mut Input) -> () {
        input.name = config().secret.name(&input.copy, input.frame.packet.name);
    }
}

global_fn! {
    fn hash_prefix(input: &Input, end: usize, hash: &mut SetHash) -> () {
        let at = input.frame.packet.name.at;
        *hash = config().set_hasher.name(&input.copy, Span { at, len: end.wrapping_sub(at) });
    }
}

#[inline(always)]
fn parse_addresses(input: &mut Input, is_arriving: bool) -> Result<(), Reason> {
    input.frame.lp.flags = 0;
    input.is_for_forwarder = false;
    if let Err(reason) = input.frame.envelope.parse(&input.copy, input.len.min(MAX_FRAME)) {
        let is_unusual = is_arriving && reason != Reason::Fragment && parse_unusual_datagram(input);
        return Err(if is_unusual && reason == Reason::NotNdn { Reason::Unsupported } else { reason });
    }
    verifier_barrier(&mut input.frame);
    Ok(())
}

global_fn! {
    /// True if the frame is for the forwarder, behind IP options or the like. We count such a frame, and never answer it.
    fn parse_unusual_datagram(input: &mut Input) -> bool {
        if parse_unusual_envelope(input).is_err() {
            return false;
        }
        _ = parse_payload(input, ARRIVING);
        // No Ack can be made from it either.
        input.frame.lp.flags &= !HAS_TX_SEQUENCE;
        input.frame.lp.acks.len = 0;
        input.is_for_forwarder
    }
}

global_fn! {
    fn parse_unusual_envelope(input: &mut Input) -> Result<(), Reason> {
        input.frame.envelope.parse_unusual(&input.copy, input.len.min(MAX_FRAME))
    }
}

global_fn! {
    fn parse_payload(input: &mut Input, is_arriving: bool) -> Result<(), Reason> {
        let copy = &input.copy;
        let frame = &mut input.frame;
        let config = config();
        let flow = &frame.envelope.flow;
        if flow.tag != VlanTag::NONE && input.tag != VlanTag::NONE {
            return Err(Reason::OtherVlan);
        }
        input.tag.0 |= flow.tag.0;
        if is_arriving {
            if let Err(reason) = check_inbound(flow, input.tag, &input.iface, config) {
                input.is_for_forwarder = is_delivered_anyway(flow, input.tag, &input.iface, config);
                return Err(reason);
            }
            input.is_for_forwarder = true;
            check_sender(flow, &input.iface)?;
        } else {
            check_outbound(flow, input.tag, config)?;
        }
        verifier_barrier(frame);

        let envelope = &frame.envelope;
        frame.lp.parse(copy, &envelope.payload, envelope.flow.transport).inspect_err(|_| frame.lp.flags = 0)?;
        verifier_barrier(frame);
        frame.packet.parse(copy, &frame.lp)?;
        hash_for_sets(input);
        if input.frame.packet.kind == tlv::DATA {
            hash_name(input);
        }
        Ok(())
    }
}

global_fn! {
    pub fn parse_nacked_name(input: &mut Input) -> Result<(), Reason> {
        input.frame.packet.read_name(&input.copy, &input.frame.lp)?;
        hash_for_sets(input);
        hash_name(input);
        Ok(())
    }
}

/// Moves `prefix_end` past the next component of the packet's name. False if there is none.
#[inline(always)]
pub fn extend_prefix(input: &Input, prefix_end: &mut usize) -> bool {
    verifier_barrier(prefix_end);
    let next = Element::read(&input.copy, *prefix_end, input.frame.packet.name.end());
    next.map(|component| *prefix_end = component.value.end()).is_ok()
}

#[inline(always)]
pub fn hash_of_prefix(input: &Input, prefix_end: usize) -> SetHash {
    let mut hash = SetHash(0);
    hash_prefix(input, prefix_end, &mut hash);
    hash
}

/// The hash of the name that Data for the input's Interest would have. Data does not show its digest.
#[inline(always)]
pub fn hash_without_digest(input: &Input) -> SetHash {
    input.frame.packet.name_before_digest(&input.copy).map_or(input.set_hash, |name| hash_of_prefix(input, name.end()))
}

/// Makes `key` the packet's name, as a key to a prefix trie.
#[inline(always)]
pub fn make_prefix_key(input: &Input, key: &mut PrefixKey) {
    let name = input.frame.packet.name;
    for (index, quad) in key.bytes.iter_mut().enumerate() {
        *quad = input.copy.word(name.at + 4 * index) as u32;
    }
    key.bits = 8 * name.len.min(MAX_NEVER_PREFIX) as u32;
}

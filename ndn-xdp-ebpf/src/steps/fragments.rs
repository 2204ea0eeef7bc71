//! Which of the forwarder's later fragments the agent is sent.
//!
//! A later fragment has no name to judge. It goes to the agent, in whatever order it comes, unless it directly follows
//! a first fragment that did not.

use ndn_xdp_common::hash::scramble;

use crate::sys::state::{Faces, Input, UnwantedFragments};

/// What the frame has in common with the other fragments of its IP datagram.
#[inline(always)]
fn datagram_id(input: &Input) -> u64 {
    let to = &input.flow().to.ip;
    !(input.frame.envelope.fragment.id ^ (to.0 ^ to.1).rotate_left(32))
}

/// The same for its NDNLPv2 packet.
#[inline(always)]
fn packet_id(input: &Input, faces: &Faces) -> u64 {
    input.frame.lp.first_sequence() ^ scramble(faces.key.peer)
}

#[inline(always)]
pub fn is_wanted(input: &Input, faces: &Faces, unwanted: &UnwantedFragments) -> bool {
    if input.frame.envelope.fragment.offset != 0 {
        datagram_id(input) != unwanted.datagram
    } else {
        input.frame.lp.index != 0 && packet_id(input, faces) != unwanted.packet
    }
}

#[inline(always)]
pub fn remember_first(input: &Input, faces: &Faces, unwanted: &mut UnwantedFragments, is_wanted: bool) {
    let fragment = &input.frame.envelope.fragment;
    let lp = &input.frame.lp;
    if fragment.offset == 0 && fragment.more != 0 {
        unwanted.datagram = if is_wanted { 0 } else { datagram_id(input) };
    }
    if lp.flags != 0 && lp.index == 0 && lp.count > 1 {
        unwanted.packet = if is_wanted { !packet_id(input, faces) } else { packet_id(input, faces) };
    }
}

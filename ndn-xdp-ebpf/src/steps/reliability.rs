//! NDNLPv2 link reliability. The forwarder sends its Acks late, so a reply of ours carries those that it still owes.
//! Otherwise the peer would take the earlier frames for lost.

use ndn_xdp_common::wire::{Bytes, lp::HAS_TX_SEQUENCE};

use super::{faces, parse};
use crate::sys::{
    helpers::read_clock,
    state::{Faces, Input},
};

/// Call for each frame that is left to the forwarder. An Ethernet face depends on a VLAN tag that
/// XDP may not see, so those frames are left to [`note_passed_ethernet_frame`].
#[inline(always)]
pub fn note_passed_datagram(input: &mut Input, faces: &mut Faces) {
    if input.frame.lp.has(HAS_TX_SEQUENCE) && input.is_udp() {
        note_unacked(input, faces);
    }
}

/// Call from TC, for a frame on its way to the forwarder.
#[inline(always)]
pub fn note_passed_ethernet_frame(input: &mut Input, faces: &mut Faces) {
    // The link header counts even if the packet in it is of no use to us.
    _ = parse::parse_arriving(input);
    if input.frame.lp.has(HAS_TX_SEQUENCE) {
        note_unacked(input, faces);
    }
}

global_fn! {
    fn note_unacked(input: &mut Input, faces: &mut Faces) -> () {
        read_clock(input);
        if let Ok(face) = face_of_sender!(input, faces) {
            face.unacked.passed_up(input.frame.lp.tx_sequence);
        }
    }
}

global_fn! {
    /// Call for a frame that the forwarder sends to the identified face.
    pub fn note_forwarders_acks(input: &Input, faces: &mut Faces) -> () {
        let acks = input.frame.lp.acks;
        if acks.len != 0 && let Some(face) = faces::existing(faces) {
            face.unacked.acknowledged_up_to(input.copy.be64(acks.end() - 8));
        }
    }
}

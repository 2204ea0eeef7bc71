//! The table of faces.

use ndn_xdp_common::{
    Outcome,
    decide::face::{Direction, Face, FaceKey, FaceSet},
    layout::Scratch,
    wire::lp::HAS_TX_SEQUENCE,
};

use crate::{
    maps::{FACES, config, read_clock, value},
    read::{ARRIVING, read_frame},
};

/// Fills `face`.
#[inline(always)]
pub fn identify(scratch: &mut Scratch, direction: Direction) {
    let route = &scratch.frame.envelope.route;
    scratch.face = FaceKey::new(route, direction, scratch.ifindex, scratch.tag, &config().secret);
}

#[inline(always)]
fn set(scratch: &Scratch) -> Option<&'static mut FaceSet> {
    value(FACES.get_ptr_mut(scratch.face.set(&config().secret)))
}

#[inline(always)]
pub fn existing(scratch: &Scratch) -> Option<&'static mut Face> {
    set(scratch)?.find(&scratch.face)
}

/// The face of an arriving frame. Anyone may open an Ethernet face, but only the forwarder's Data
/// opens a UDP one.
#[inline(always)]
pub fn of_sender(scratch: &mut Scratch) -> Result<&'static mut Face, Outcome> {
    identify(scratch, Direction::In);
    if let Some(face) = existing(scratch) {
        return Ok(face);
    }
    if scratch.frame.envelope.route.carrier.is_udp() {
        return Err(Outcome::NoAllowance);
    }
    open_ethernet_face(scratch)?;
    existing(scratch).ok_or(Outcome::NoBuffer)
}

stage! {
    fn open_ethernet_face(scratch) {
        let face = set(scratch).ok_or(Outcome::NoBuffer)?.open(scratch.face);
        face.renew(&scratch.frame.envelope.route, Direction::In, scratch.tag, scratch.now);
        Ok(())
    }
}

stage! {
    /// Notes that the forwarder has sent Data to the identified face.
    pub fn renew_face(scratch) {
        let face = match existing(scratch) {
            Some(face) => face,
            None => set(scratch).ok_or(Outcome::NoBuffer)?.open(scratch.face),
        };
        face.renew(&scratch.frame.envelope.route, Direction::Out, scratch.tag, scratch.now);
        Ok(())
    }
}

/// Call for each frame that is left to the forwarder. An Ethernet face depends on a VLAN tag that
/// XDP may not see, so those frames are left to [`note_ethernet_frame`].
#[inline(always)]
pub fn note_passed(scratch: &mut Scratch) {
    if scratch.frame.lp.has(HAS_TX_SEQUENCE) && scratch.frame.envelope.route.carrier.is_udp() {
        _ = note_unacked(scratch);
    }
}

/// Call from TC, for the window's frame on its way to the forwarder.
#[inline(always)]
pub fn note_ethernet_frame(scratch: &mut Scratch) {
    // The link header counts even if the packet in it is of no use to us.
    _ = read_frame(scratch, ARRIVING);
    if scratch.frame.lp.has(HAS_TX_SEQUENCE) {
        _ = note_unacked(scratch);
    }
}

stage! {
    fn note_unacked(scratch) {
        read_clock(scratch);
        of_sender(scratch)?.unacked.passed_up(scratch.frame.lp.tx_sequence);
        Ok(())
    }
}

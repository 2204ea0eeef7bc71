//! The table of faces: learning from the forwarder's answers, and finding the face of an Interest.

use ndn_xdp_common::{
    Outcome,
    face::{self, Answerer, Direction, Exit, Face, FaceKey, FaceSet},
    layout::Scratch,
    wire::{
        envelope::IpMarks,
        icmp::{self, Complaint},
        lp::HAS_TX_SEQUENCE,
        require,
    },
};

use crate::{
    maps::{self, ADDRESSES, FACES, config, count, host, link_state, read_clock, value},
    memory::Masked,
    observe,
    read::{ARRIVING, read_frame},
};

/// Fills `face` and `is_link_scoped`.
#[inline(always)]
pub fn identify(scratch: &mut Scratch, direction: Direction) {
    let route = &scratch.frame.envelope.route;
    scratch.face = FaceKey::new(route, direction, scratch.ifindex, scratch.tag, &config().secret);
    scratch.is_link_scoped = face::is_link_scoped(route, direction).into();
}

#[inline(always)]
fn set(scratch: &Scratch, key: &FaceKey) -> Option<&'static mut FaceSet> {
    value(FACES.get_ptr_mut(FaceSet::place(key, scratch.is_link_scoped != 0, &config().secret)))
}

#[inline(always)]
pub fn existing(scratch: &Scratch) -> Option<&'static mut Face> {
    set(scratch, &scratch.face)?.find(&scratch.face)
}

/// The face of an arriving frame.
#[inline(always)]
pub fn of_sender(scratch: &mut Scratch) -> Result<&'static mut Face, Outcome> {
    identify(scratch, Direction::In);
    if let Some(face) = existing(scratch) {
        return Ok(face);
    }
    open_new_neighbour(scratch)?;
    existing(scratch).ok_or(Outcome::NoBuffer)
}

#[inline(always)]
fn is_ethernet_neighbour(scratch: &Scratch) -> bool {
    let route = &scratch.frame.envelope.route;
    !route.carrier.is_udp() && !route.to.mac.is_group()
}

stage! {
    fn open_new_neighbour(scratch) {
        require(config().serves_new_neighbours != 0 && is_ethernet_neighbour(scratch), Outcome::NoAllowance)?;
        let key = FaceKey { peer: FaceKey::ANY_NEIGHBOUR, ..scratch.face };
        let others = set(scratch, &key).and_then(|set| set.find(&key)).filter(|others| others.is_known());
        let others = others.ok_or(Outcome::NoAllowance)?;
        let face = set(scratch, &scratch.face).ok_or(Outcome::NoBuffer)?.open(&scratch.face);
        face.take_after(others, &scratch.frame.envelope.route.from, scratch.now);
        Ok(())
    }
}

stage! {
    /// Call for Data that answers an Interest which came by `approach`. `face` must name that Interest's interface.
    pub fn learn_answer(scratch, is_translated: u32) {
        let (route, approach, link) = (&scratch.frame.envelope.route, &scratch.approach, &scratch.link);
        let asked_on = maps::link(approach.ifindex).ok_or(Outcome::OtherAddress)?;
        // A reply is made from the Interest's buffer, which cannot gain or lose an Ethernet header.
        require(link.serves != 0 && asked_on.missing_header == link.missing_header, Outcome::OtherAddress)?;
        // The peer may have asked another host behind this one for the same name.
        let was_for_forwarder = route.to.mac.is_group()
            || if route.carrier.is_udp() {
                approach.address == route.from.ip || ADDRESSES.get_ptr(&approach.address).is_some()
            } else {
                approach.to == route.from.mac
            };
        require(was_for_forwarder, Outcome::OtherAddress)?;
        if existing(scratch).is_none_or(|face| !face.is_known()) {
            link_state(asked_on).ok_or(Outcome::NoBuffer)?.unserved.end();
        }
        // A bridge may flood the answer to all its ports, and a bond may use any member. Another gateway may be
        // behind another port.
        let is_to_asker = route.to.mac.is_group() || route.to.mac == approach.from;
        let ifindex = if is_to_asker && asked_on.segment == link.segment { approach.ifindex } else { link.ifindex };
        let marks = IpMarks::read(Masked::of(&scratch.window), route);
        scratch.exit = Exit { ifindex: ifindex.into(), tag: scratch.tag, marks };
        renew_face(scratch, scratch.face.peer, is_translated)?;
        if is_ethernet_neighbour(scratch) { renew_face(scratch, FaceKey::ANY_NEIGHBOUR, 0) } else { Ok(()) }
    }
}

stage! {
    fn renew_face(scratch, peer: u64, is_translated: u32) {
        let key = FaceKey { peer, ..scratch.face };
        let face = match set(scratch, &key).and_then(|set| set.find(&key)) {
            Some(face) => face,
            None => set(scratch, &key).ok_or(Outcome::NoBuffer)?.open(&key),
        };
        let (route, least_mtu) = (&scratch.frame.envelope.route, scratch.link.least_mtu as usize);
        face.note_answerer(is_translated != 0);
        if face.hits == 0 && route.carrier.is_udp() && let Some(host) = host(&route.to.ip) {
            face.held_until = face.held_until.max(host.held_until);
        }
        face.on_answer(&scratch.approach, route, &scratch.exit, least_mtu, scratch.now);
        face.framing.learn(&scratch.frame);
        if face.answerer == Answerer::UNCHECKED { observe::unchecked_face(scratch) } else { Ok(()) }
    }
}

stage! {
    /// Call for Data whose Interest we have no note of. It opens no face, but still shows the size of frames.
    pub fn learn_framing(scratch) {
        let face = existing(scratch).filter(|face| face.exit.ifindex == scratch.ifindex);
        face.ok_or(Outcome::NoAllowance)?.framing.learn(&scratch.frame);
        Ok(())
    }
}

stage! {
    /// Call for a frame that is not NDN. Fails unless it is an ICMP error.
    pub fn on_icmp_error(scratch) {
        let window = Masked::of(&scratch.window);
        let complaint = icmp::parse(&mut scratch.frame.envelope, window, scratch.len).ok_or(Outcome::NotNdn)?;
        _ = heed_complaint(scratch, (complaint == Complaint::Unreachable).into());
        Ok(())
    }
}

stage! {
    /// The peer's face on any interface is learned anew, with the path's new MTU. An unreachable one is also held.
    fn heed_complaint(scratch, is_unreachable: u32) {
        identify(scratch, Direction::Out);
        read_clock(scratch);
        let host = host(&scratch.frame.envelope.route.to.ip).ok_or(Outcome::NoBuffer)?;
        for face in &mut set(scratch, &scratch.face).ok_or(Outcome::NoBuffer)?.0 {
            if face.key.peer == scratch.face.peer {
                face.forget();
                if is_unreachable != 0 {
                    host.on_unreachable(face, scratch.now);
                }
                count(scratch, Outcome::IcmpError);
            }
        }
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

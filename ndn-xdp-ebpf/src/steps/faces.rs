//! The table of faces: finding the face of an Interest, and learning from the forwarder's answers.

use ndn_xdp_common::{
    Reason,
    face::{Answerer, Approach, Direction, Exit, Face, FaceKey, FaceSet, Host, is_link_scoped},
    iface::IfaceState,
    require,
    wire::{envelope::IpMarks, icmp, icmp::Complaint},
};

use super::events;
use crate::sys::{
    helpers::read_clock,
    maps,
    maps::{ADDRESSES, Access, config},
    memory::copy_words,
    state::{Counters, Faces, Input},
};

/// The face of an arriving frame, as a `Result`. It is a macro because the borrow checker refuses a function that
/// returns a reference on one path and borrows again on the other.
macro_rules! face_of_sender {
    ($input:expr, $faces:expr) => {{
        use $crate::steps::faces;
        faces::identify($input, $faces, ndn_xdp_common::face::Direction::In);
        match faces::existing($faces) {
            Some(face) => Ok(face),
            None => faces::new_neighbour($input, $faces),
        }
    }};
}

/// Makes the key that of the input's face.
#[inline(always)]
pub fn identify(input: &Input, faces: &mut Faces, direction: Direction) {
    faces.key = FaceKey::new(input.flow(), direction, input.ifindex, input.tag, &config().set_hasher);
    faces.is_link_scoped = is_link_scoped(input.flow(), direction);
}

#[inline(always)]
pub fn existing(faces: &mut Faces) -> Option<&mut Face> {
    set_of(&mut faces.table, &faces.key, faces.is_link_scoped)?.find(&faces.key)
}

#[inline(always)]
pub fn new_neighbour<'a>(input: &Input, faces: &'a mut Faces) -> Result<&'a mut Face, Reason> {
    open_new_neighbour(input, faces)?;
    existing(faces).ok_or(Reason::NoBuffer)
}

#[inline(always)]
fn set_of<'a>(table: &'a mut Access<FaceSet>, key: &FaceKey, is_link_scoped: bool) -> Option<&'a mut FaceSet> {
    table.get(FaceSet::place(key, is_link_scoped, &config().secret))
}

#[inline(always)]
fn is_ethernet_neighbour(input: &Input) -> bool {
    !input.is_udp() && !input.is_multicast()
}

global_fn! {
    /// An Ethernet neighbour that the forwarder has not answered yet is served as the others on its interface are.
    fn open_new_neighbour(input: &Input, faces: &mut Faces) -> Result<(), Reason> {
        require(config().serves_new_neighbours != 0 && is_ethernet_neighbour(input), Reason::NoAllowance)?;
        let key = faces.key;
        let any = FaceKey { peer: FaceKey::ANY_NEIGHBOUR, ..faces.key };
        let others = set_of(&mut faces.table, &any, faces.is_link_scoped).and_then(|set| set.find(&any)).filter(|others| others.is_known());
        copy_words(&mut faces.template, others.ok_or(Reason::NoAllowance)?);
        let face = set_of(&mut faces.table, &key, faces.is_link_scoped).ok_or(Reason::NoBuffer)?.open(&key);
        face.take_after(&faces.template, &input.flow().from, input.now);
        Ok(())
    }
}

/// Call for Data that answers an Interest which came by `approach`. The key must name that Interest's interface.
#[inline(always)]
pub fn learn_answer(
    input: &mut Input,
    faces: &mut Faces,
    approach: &Approach,
    (hosts, iface_states): (&mut Access<Host>, &mut Access<IfaceState>),
    is_translated: bool,
) {
    if learn_exit(input, faces, approach, iface_states)
        && renew_face(input, faces, approach, hosts, is_translated)
        && is_ethernet_neighbour(input)
    {
        renew_any_neighbour(input, faces, approach, hosts);
    }
}

global_fn! {
    /// Fills `exit`. False if we could not reply as this answer goes.
    fn learn_exit(input: &Input, faces: &mut Faces, approach: &Approach, iface_states: &mut Access<IfaceState>) -> bool {
        let flow = input.flow();
        let iface = &input.iface;
        let Some(asked_on) = maps::iface(approach.ifindex) else { return false };
        // A reply is made from the Interest's buffer, which cannot gain or lose an Ethernet header.
        if iface.serves == 0 || asked_on.missing_header != iface.missing_header {
            return false;
        }
        // The peer may have asked another host behind this one for the same name.
        let was_for_forwarder = input.is_multicast()
            || if input.is_udp() {
                approach.address == flow.from.ip || ADDRESSES.get_ptr(&approach.address).is_some()
            } else {
                approach.to == flow.from.mac
            };
        if !was_for_forwarder {
            return false;
        }
        if existing(faces).is_none_or(|face| !face.is_known()) && let Some(state) = iface_states.get(asked_on.state) {
            state.unserved.end();
        }
        // A bridge may flood the answer to all its ports, and a bond may use any member. Another gateway may be
        // behind another port.
        let is_to_asker = input.is_multicast() || flow.to.mac == approach.from;
        let ifindex = if is_to_asker && asked_on.segment == iface.segment { approach.ifindex } else { iface.ifindex };
        faces.exit = Exit { ifindex: ifindex.into(), tag: input.tag, marks: IpMarks::read(&input.copy, flow) };
        true
    }
}

global_fn! {
    fn renew_face(input: &mut Input, faces: &mut Faces, approach: &Approach, hosts: &mut Access<Host>, is_translated: bool) -> bool {
        match renew(input, faces, faces.key.peer, approach, hosts, is_translated) {
            Some(Answerer::UNCHECKED) => events::report_unchecked_face(input, faces).is_ok(),
            answerer => answerer.is_some(),
        }
    }
}

global_fn! {
    fn renew_any_neighbour(input: &Input, faces: &mut Faces, approach: &Approach, hosts: &mut Access<Host>) -> () {
        renew(input, faces, FaceKey::ANY_NEIGHBOUR, approach, hosts, false);
    }
}

#[inline(always)]
fn renew(
    input: &Input,
    faces: &mut Faces,
    peer: u64,
    approach: &Approach,
    hosts: &mut Access<Host>,
    is_translated: bool,
) -> Option<Answerer> {
    let key = FaceKey { peer, ..faces.key };
    let set = set_of(&mut faces.table, &key, faces.is_link_scoped)?;
    let face = match set.find(&key) {
        Some(face) => face,
        None => set.open(&key),
    };
    face.note_answerer(is_translated);
    if face.hits == 0
        && input.is_udp()
        && let Some(host) = hosts.of(&input.flow().to.ip)
    {
        face.held_until = face.held_until.max(host.held_until);
    }
    face.on_answer(approach, input.flow(), &faces.exit, input.iface.least_mtu as usize, input.now);
    face.framing.learn(&input.frame);
    Some(face.answerer)
}

global_fn! {
    /// Call for Data whose Interest we have no note of. It opens no face, but still shows the size of frames.
    pub fn learn_framing(input: &Input, faces: &mut Faces) -> () {
        if let Some(face) = existing(faces).filter(|face| face.exit.ifindex == input.ifindex) {
            face.framing.learn(&input.frame);
        }
    }
}

global_fn! {
    /// Call for a frame that is not NDN. True if it is an ICMP error.
    pub fn on_icmp_error(input: &mut Input, faces: &mut Faces, hosts: &mut Access<Host>, counters: &mut Counters) -> bool {
        let Some(complaint) = icmp::parse(&mut input.frame.envelope, &input.copy, input.len) else { return false };
        forget_peer(input, faces, hosts, counters, complaint == Complaint::Unreachable);
        true
    }
}

global_fn! {
    /// The peer's face on any interface is learned anew, with the path's new MTU. An unreachable one is also held.
    fn forget_peer(input: &mut Input, faces: &mut Faces, hosts: &mut Access<Host>, counters: &mut Counters, is_unreachable: bool) -> () {
        identify(input, faces, Direction::Out);
        read_clock(input);
        let key = faces.key;
        let (Some(host), Some(set)) = (hosts.of(&input.flow().to.ip), set_of(&mut faces.table, &key, faces.is_link_scoped)) else { return };
        for face in &mut set.0 {
            if face.key.peer == key.peer {
                face.forget();
                if is_unreachable {
                    host.on_unreachable(face, input.now);
                }
                counters.count(Reason::IcmpError);
            }
        }
    }
}

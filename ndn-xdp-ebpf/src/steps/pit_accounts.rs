//! Finding the account of a frame's neighbour, and letting a new address in.

use ndn_xdp_common::{
    Reason, barrier::verifier_barrier, config::FaceRoles, face::Direction, pit::Peer, require, time::Time,
};

use super::roles;
use crate::sys::{
    maps::config,
    state::{Input, Pit},
};

#[inline(always)]
pub fn identify(input: &Input, pit: &mut Pit, direction: Direction) {
    pit.lookup.peer =
        Peer::of(input.flow(), direction, (input.ifindex as u32, input.iface.segment), &config().set_hasher);
}

/// Fills the `account` of the lookup's `peer`. It fails with `NewFace` if the forwarder is to hear nothing from this
/// address, and for any other reason if the frame is not to be counted.
#[inline(always)]
pub fn find_senders_account(input: &Input, pit: &mut Pit) -> Result<(), Reason> {
    // What this host only routes never reaches the forwarder, and would never be answered.
    require(is_for_this_host(input, pit) || input.flow().to.ip.is_group(input.flow().transport), Reason::OtherAddress)?;
    verifier_barrier(pit);
    if !pit.maps.tables().ok_or(Reason::NoBuffer)?.has_face(&mut pit.lookup, input.now)? {
        admit_new_face(input, pit)?;
        note_face(input, pit);
    }
    verifier_barrier(pit);
    require(has_account(pit) || open_account(input, pit, true), Reason::NoBuffer)
}

/// Remembers a yes, because the lookup in a hash map would be a tenth of a miss.
#[inline(always)]
fn is_for_this_host(input: &Input, pit: &mut Pit) -> bool {
    const BELIEVED_FOR_NS: u64 = 10_000_000;
    let address = input.flow().to.ip;
    if !input.is_udp() || address == pit.own_address && input.now < pit.own_address_until {
        return true;
    }
    let is_ours = input.is_for_this_host();
    if is_ours && !input.is_multicast() {
        pit.own_address = address;
        pit.own_address_until = Time(input.now.0 + BELIEVED_FOR_NS);
    }
    is_ours
}

global_fn! {
    /// The same for a frame that the forwarder sends, which shows that it has the face.
    pub fn find_recipients_account(input: &Input, pit: &mut Pit) -> bool {
        identify(input, pit, Direction::Out);
        note_face(input, pit);
        has_account(pit) || open_account(input, pit, false)
    }
}

global_fn! {
    fn admit_new_face(input: &Input, pit: &mut Pit) -> Result<(), Reason> {
        if !roles::has(input, FaceRoles::EXEMPT) {
            pit.maps.tables().ok_or(Reason::NoBuffer)?.admit_new_face(&pit.lookup, input.now)?;
        }
        Ok(())
    }
}

global_fn! {
    fn note_face(input: &Input, pit: &mut Pit) -> () {
        if let Some(mut tables) = pit.maps.tables() {
            tables.note_face(&pit.lookup.peer, input.now);
        }
    }
}

#[inline(always)]
fn has_account(pit: &mut Pit) -> bool {
    pit.maps.tables().is_some_and(|mut tables| tables.find_account(&mut pit.lookup))
}

global_fn! {
    fn open_account(input: &Input, pit: &mut Pit, is_arriving: bool) -> bool {
        let Some(mut tables) = pit.maps.tables() else { return false };
        let Some(account) = tables.open_account(&mut pit.lookup, input.now) else { return false };
        let (peer, local) = Peer::ends(input.flow(), if is_arriving { Direction::In } else { Direction::Out });
        account.peer = *peer;
        account.local = *local;
        account.vlan = input.tag.id().into();
        true
    }
}

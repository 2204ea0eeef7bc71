//! Finding the account of a frame's neighbour, and letting a new address in.

use ndn_xdp_common::{Reason, barrier::verifier_barrier, config::FaceRoles, face::Direction, pit::Peer, require};

use super::roles;
use crate::sys::{
    maps::config,
    state::{Input, Pit},
};

#[inline(always)]
fn identify(input: &Input, pit: &mut Pit, direction: Direction) {
    pit.lookup.peer = Peer::of(input.flow(), direction, (input.ifindex as u32, input.iface.segment), &config().secret);
}

global_fn! {
    /// Fills the lookup's `peer` and `account`. It fails with `NewFace` if the forwarder is to hear nothing from this
    /// address, and for any other reason if the frame is not to be counted.
    pub fn find_senders_account(input: &Input, pit: &mut Pit) -> Result<(), Reason> {
        // What this host only routes never reaches the forwarder, and would never be answered.
        require(input.is_for_this_host() || input.flow().to.ip.is_group(input.flow().transport), Reason::OtherAddress)?;
        identify(input, pit, Direction::In);
        verifier_barrier(pit);
        if !pit.maps.tables().ok_or(Reason::NoBuffer)?.has_face(&mut pit.lookup, input.now)? {
            admit_new_face(input, pit)?;
        }
        verifier_barrier(pit);
        require(has_account(pit) || open_account(input, pit, true), Reason::NoBuffer)
    }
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
        note_face(input, pit);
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

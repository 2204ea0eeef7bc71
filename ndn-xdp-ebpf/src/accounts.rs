//! Finding the account of a frame's neighbour, and letting a new address in.

use ndn_xdp_common::{
    face::Direction,
    flood::Peer,
    layout::{FaceRoles, Scratch},
    wire::{forget, require},
};

use crate::{
    maps::{ADDRESSES, config, flood_tables},
    roles,
};

#[inline(always)]
fn identify(scratch: &mut Scratch, direction: Direction) {
    let link = (scratch.ifindex as u32, scratch.link.segment);
    scratch.charge.peer = Peer::of(&scratch.frame.envelope.route, direction, link, &config().secret);
}

stage! {
    /// Fills the charge's `peer` and `account`. It fails with `NewFace` if the forwarder is to hear nothing from this address.
    pub fn find_senders_account(scratch) {
        let route = &scratch.frame.envelope.route;
        // What this host only routes never reaches the forwarder, and would never be answered.
        let is_transit = route.carrier.is_udp() && !route.to.mac.is_group() && !route.to.ip.is_group(route.carrier) && ADDRESSES.get_ptr(&route.to.ip).is_none();
        require(!is_transit, Outcome::OtherAddress)?;
        identify(scratch, Direction::In);
        forget(scratch);
        match flood_tables()?.has_face(&mut scratch.charge, scratch.now) {
            Ok(true) => {}
            Ok(false) => admit_new_face(scratch)?,
            Err(refusal) => return Err(refusal),
        }
        forget(scratch);
        if !flood_tables()?.find_account(&mut scratch.charge) {
            open_account(scratch, 1)?;
        }
        Ok(())
    }
}

stage! {
    fn admit_new_face(scratch) {
        if !roles::has(scratch, FaceRoles::EXEMPT) {
            flood_tables()?.admit_new_face(&scratch.charge, scratch.now)?;
        }
        note_face(scratch)
    }
}

stage! {
    fn note_face(scratch) {
        flood_tables()?.note_face(&scratch.charge.peer, scratch.now);
        Ok(())
    }
}

stage! {
    /// The same for a frame that the forwarder sends, which shows that it has the face.
    pub fn find_recipients_account(scratch) {
        identify(scratch, Direction::Out);
        note_face(scratch)?;
        if flood_tables()?.find_account(&mut scratch.charge) { Ok(()) } else { open_account(scratch, 0) }
    }
}

stage! {
    fn open_account(scratch, is_arriving: u32) {
        let mut tables = flood_tables()?;
        let account = tables.open_account(&mut scratch.charge, scratch.now).ok_or(Outcome::NoBuffer)?;
        let direction = if is_arriving != 0 { Direction::In } else { Direction::Out };
        let (peer, local) = Peer::ends(&scratch.frame.envelope.route, direction);
        account.peer = *peer;
        account.local = *local;
        account.vlan = scratch.tag.id().into();
        Ok(())
    }
}

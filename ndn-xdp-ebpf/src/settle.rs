//! Crediting a face with the Data and Nacks that the forwarder sends it.

use ndn_xdp_common::{
    flood::Claim,
    wire::{forget, lp::HAS_NACK, require, tlv},
};

use crate::{
    accounts,
    maps::flood_tables,
    read::{self, MAX_PREFIXES},
};

stage! {
    /// Call for each frame that leaves with a valid link header.
    /// `now` must be filled, and a Nack's name read.
    pub fn settle(scratch) {
        accounts::find_recipients_account(scratch)?;
        let mut tables = flood_tables()?;
        let account = tables.account(&scratch.charge).ok_or(Outcome::NoBuffer)?;
        let (is_nack, frame) = (scratch.frame.lp.has(HAS_NACK), &mut scratch.frame);
        let route = &frame.envelope.route;
        (account.last_active, account.vlan, account.is_known) = (scratch.now, scratch.tag.id().into(), 1);
        if scratch.charge.peer.is_group != 0 {
            (account.local, account.is_established) = (route.from, 1);
        }
        if is_nack && frame.lp.index == 0 {
            account.nacks += 1;
        } else {
            require(frame.packet.kind == tlv::DATA, Outcome::Idle)?;
            account.data += 1;
        }
        forget(frame);
        scratch.cursor = scratch.frame.packet.name.end();
        if answer_up_to_cursor(scratch).is_ok()
            || !is_nack && scratch.now < account.prefixes_until && answer_a_prefix(scratch).is_ok()
            || account.nameless == 0
        {
            return Ok(());
        }
        account.nameless -= 1;
        answer_key(scratch, Claim::nameless_key(account.nameless, &scratch.charge.peer))
    }
}

stage! {
    fn answer_a_prefix(scratch) {
        scratch.cursor = scratch.frame.packet.name.at;
        for _ in 0..MAX_PREFIXES {
            read::next_prefix(scratch)?;
            if answer_up_to_cursor(scratch).is_ok() {
                return Ok(());
            }
        }
        Err(Outcome::NotStored)
    }
}

stage! {
    fn answer_up_to_cursor(scratch) {
        answer_key(scratch, Claim::key_of(read::hash_of_prefix(scratch), &scratch.charge.peer))
    }
}

stage! {
    fn answer_key(scratch, key: u64) {
        let is_data = !scratch.frame.lp.has(HAS_NACK);
        flood_tables()?.answer(&scratch.charge, key, is_data, scratch.now).ok_or(Outcome::NotStored)
    }
}

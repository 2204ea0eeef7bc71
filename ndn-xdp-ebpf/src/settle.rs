//! Crediting a face with the Data and Nacks that the forwarder sends it.

use ndn_xdp_common::{
    face::Direction,
    flood::Claim,
    wire::{forget, lp::HAS_NACK, require, tlv},
};

use crate::{
    accounts,
    maps::{config, entry_set, meters},
    read::{self, MAX_PREFIXES},
};

stage! {
    /// Call for each frame that leaves with a valid link header. Any frame shows that the
    /// forwarder has the face, so that its answers are not held back as from a new address.
    /// `now` must be filled, and a Nack's name read.
    pub fn settle(scratch) {
        let account = accounts::of(scratch, Direction::Out)?;
        let (is_nack, frame) = (scratch.frame.lp.has(HAS_NACK), &mut scratch.frame);
        let route = &frame.envelope.route;
        (account.last_active, account.vlan, account.is_known) = (scratch.now, scratch.tag.id().into(), 1);
        if route.to.mac.is_group() {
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
        answer_key(scratch, Claim::nameless_key(account.nameless, account, config().secret.0[0]))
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
        answer_key(scratch, Claim::key_of(read::hash_of_prefix(scratch), accounts::current(scratch)?))
    }
}

stage! {
    fn answer_key(scratch, key: u64) {
        let (set, meters) = entry_set(key).zip(meters()).ok_or(Outcome::NoBuffer)?;
        let (account, is_data) = (accounts::current(scratch)?, !scratch.frame.lp.has(HAS_NACK));
        require(set.answer(key, is_data, account, meters, &config().flood, scratch.now), Outcome::NotStored)
    }
}

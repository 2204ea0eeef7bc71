//! Matching Data with the Interest that it answers, in both directions.

use ndn_xdp_common::{
    Outcome,
    face::{Approach, Direction, Expectation, ExpectationSet, Expected},
    layout::Scratch,
    wire::{envelope::Tag, packet::CAN_BE_PREFIX, require},
};

use crate::{
    faces,
    maps::{EXPECTATIONS, config, link_state, value},
    memory::Masked,
    read::{self, MAX_PREFIXES},
};

/// The forwarder answers from its store however short the lifetime.
const MIN_ANSWER_WAIT_MS: u64 = 1000;

#[inline(always)]
pub fn add(scratch: &Scratch, key: u64, lifetime_ms: u64) -> Result<&'static mut Expectation, Outcome> {
    Ok(set_of(key).ok_or(Outcome::NoBuffer)?.add(key, lifetime_ms, scratch.now))
}

#[inline(always)]
pub fn find(scratch: &Scratch, key: u64) -> Option<&'static mut Expectation> {
    set_of(key)?.find(key, scratch.now)
}

#[inline(always)]
fn set_of(key: u64) -> Option<&'static mut ExpectationSet> {
    value(EXPECTATIONS.get_ptr_mut(ExpectationSet::place(key)))
}

/// Fills `expected_peer` from the identified face.
#[inline(always)]
fn choose_peer(scratch: &mut Scratch, kind: Expected) {
    let segment = if scratch.is_link_scoped == 0 { 0 } else { scratch.link.segment };
    scratch.expected_peer =
        if kind == Expected::FIRST_DATA { 0 } else { kind.of_peer(&scratch.face, segment, &config().secret) };
}

/// Expects Data for the window's Interest, which does not show its digest.
#[inline(always)]
fn add_for_interest(scratch: &Scratch, lifetime_ms: u64) -> Result<&'static mut Expectation, Outcome> {
    let (window, interest) = (Masked::of(&scratch.window), &scratch.frame.packet);
    let name = interest.name_before_digest(window).map_or(scratch.name, |name| config().secret.name(window, name));
    add(scratch, Expectation::key(name.0, scratch.expected_peer, interest.has(CAN_BE_PREFIX)), lifetime_ms)
}

stage! {
    /// Call for a whole Interest on its way to the forwarder. `now` must be filled. `sees_tag` is whether `tag` is
    /// sure to be the frame's.
    pub fn expect_answer(scratch, sees_tag: u32) {
        require(scratch.link.serves != 0, Outcome::NoAllowance)?;
        let state = link_state(&scratch.link).ok_or(Outcome::NoBuffer)?;
        state.on_interest_passed(scratch.now);
        faces::identify(scratch, Direction::In);
        if scratch.outcome == Outcome::NoAllowance as usize && faces::existing(scratch).is_none_or(|it| !it.is_known()) {
            state.unserved.add(scratch.now);
        }
        choose_peer(scratch, Expected::ANSWER);
        let vlan = if sees_tag == 0 && scratch.tag == Tag::NONE { Approach::HIDDEN_VLAN } else { scratch.tag.id().into() };
        let expectation = add_for_interest(scratch, scratch.frame.packet.lifetime_ms.max(MIN_ANSWER_WAIT_MS))?;
        expectation.approach = Approach::of(&scratch.frame.envelope.route, scratch.link.ifindex, vlan);
        Ok(())
    }
}

stage! {
    /// Call for an Interest that the forwarder sends to the identified face. `now` must be filled.
    pub fn expect_data(scratch, origin: u32) {
        expect_data_as(scratch, Expected::SOLICITED_DATA.0, origin)?;
        expect_data_as(scratch, Expected::FIRST_DATA.0, origin)
    }
}

stage! {
    fn expect_data_as(scratch, kind: u32, origin: u32) {
        choose_peer(scratch, Expected(kind));
        add_for_interest(scratch, scratch.frame.packet.lifetime_ms)?.approach.ifindex = origin;
        Ok(())
    }
}

stage! {
    /// Ends the expectation of `kind` that the packet's name meets on the identified face, and fills `approach`.
    pub fn meet(scratch, kind: u32) {
        choose_peer(scratch, Expected(kind));
        // One Data satisfies both Interests.
        let (exact, by_prefix) = (meet_name(scratch, scratch.name.0, 0), meet_name(scratch, scratch.name.0, 1));
        if exact.is_ok() || by_prefix.is_ok() {
            return Ok(());
        }
        scratch.cursor = scratch.frame.packet.name.at;
        for _ in 0..MAX_PREFIXES {
            read::next_prefix(scratch)?;
            if meet_prefix(scratch).is_ok() {
                return Ok(());
            }
        }
        Err(Outcome::Unsolicited)
    }
}

stage! {
    fn meet_prefix(scratch) {
        meet_name(scratch, read::hash_of_prefix(scratch).0, 1)
    }
}

stage! {
    fn meet_name(scratch, name: u64, can_be_prefix: u32) {
        let key = Expectation::key(name, scratch.expected_peer, can_be_prefix != 0);
        let expectation = find(scratch, key).ok_or(Outcome::Unsolicited)?;
        expectation.end();
        scratch.approach = expectation.approach;
        Ok(())
    }
}

//! Matching Data with the Interest that it answers, in both directions.

use ndn_xdp_common::{
    Reason,
    face::{Approach, Direction, Expectation, ExpectationSet, Expected},
    iface::IfaceState,
    set_hash::SetHash,
    time::Time,
    wire::{envelope::VlanTag, packet::CAN_BE_PREFIX},
};

use super::{faces, parse};
use crate::sys::{
    maps,
    maps::{Access, config},
    memory::prefetch,
    state::{Expectations, Faces, Input},
};

/// The forwarder answers from its store however short the lifetime.
const MIN_ANSWER_WAIT_MS: u64 = 1000;

#[inline(always)]
pub fn add(table: &mut Access<ExpectationSet>, key: u64, lifetime_ms: u64, now: Time) -> Option<&mut Expectation> {
    Some(table.get(ExpectationSet::place(key))?.add(key, lifetime_ms, now))
}

#[inline(always)]
pub fn find(table: &mut Access<ExpectationSet>, key: u64, now: Time) -> Option<&mut Expectation> {
    table.get(ExpectationSet::place(key))?.find(key, now)
}

/// The identified face's part of the key to an expectation of that kind.
#[inline(always)]
fn peer(input: &Input, faces: &Faces, kind: Expected) -> u64 {
    let segment = if faces.is_link_scoped { input.iface.segment } else { 0 };
    if kind == Expected::FIRST_DATA { 0 } else { kind.of_peer(&faces.key, segment, &config().secret) }
}

/// Fills the `key` under which Data of that kind is expected for the input's Interest, on the identified face.
#[inline(always)]
fn make_key(input: &Input, faces: &Faces, expectations: &mut Expectations, kind: Expected) {
    let can_be_prefix = input.frame.packet.has(CAN_BE_PREFIX);
    expectations.key = Expectation::key(parse::hash_without_digest(input), peer(input, faces, kind), can_be_prefix);
}

/// Call for a miss as early as can be, and before [`expect_answer`]. It identifies the face.
#[inline(always)]
pub fn prepare_for_answer(input: &Input, faces: &mut Faces, expectations: &mut Expectations) {
    faces::identify(input, faces, Direction::In);
    make_key(input, faces, expectations, Expected::ANSWER);
    prefetch_set(expectations, expectations.key);
}

/// Call before Data from the identified face is expected or met, each of which takes two sets.
#[inline(always)]
pub fn prepare_for_data(input: &Input, faces: &Faces, expectations: &mut Expectations) {
    for kind in [Expected::FIRST_DATA, Expected::SOLICITED_DATA] {
        prefetch_set(expectations, Expectation::key(input.set_hash, peer(input, faces, kind), false));
    }
}

#[inline(always)]
fn prefetch_set(expectations: &mut Expectations, key: u64) {
    if let Some(set) = expectations.table.get(ExpectationSet::place(key)) {
        prefetch(set);
    }
}

global_fn! {
    /// Call for a miss on its way to the forwarder. `sees_tag` is whether the input's `tag` is sure to be the frame's.
    pub fn expect_answer(input: &Input, faces: &mut Faces, expectations: &mut Expectations, iface_states: &mut Access<IfaceState>, sees_tag: bool) -> () {
        if input.iface.serves == 0 {
            return;
        }
        let Some(state) = iface_states.get(input.iface.state) else { return };
        state.on_interest_passed(input.now);
        if input.reason == Reason::NoAllowance && faces::existing(faces).is_none_or(|face| !face.is_known()) {
            state.unserved.add(input.now);
        }
        let vlan = if !sees_tag && input.tag == VlanTag::NONE { Approach::HIDDEN_VLAN } else { input.tag.id().into() };
        let lifetime_ms = input.frame.packet.lifetime_ms.max(MIN_ANSWER_WAIT_MS);
        if let Some(expectation) = add(&mut expectations.table, expectations.key, lifetime_ms, input.now) {
            expectation.approach = Approach::of(input.flow(), input.iface.ifindex, vlan);
        }
    }
}

/// Call for an Interest that the forwarder sends to the identified face.
#[inline(always)]
pub fn expect_data(input: &Input, faces: &Faces, expectations: &mut Expectations, origin: u32) {
    prepare_for_data(input, faces, expectations);
    expect_data_as(input, faces, expectations, Expected::SOLICITED_DATA, origin);
    expect_data_as(input, faces, expectations, Expected::FIRST_DATA, origin);
}

global_fn! {
    fn expect_data_as(input: &Input, faces: &Faces, expectations: &mut Expectations, kind: Expected, origin: u32) -> () {
        make_key(input, faces, expectations, kind);
        if let Some(expectation) = add(&mut expectations.table, expectations.key, input.frame.packet.lifetime_ms, input.now) {
            expectation.approach.set_origin(origin);
        }
    }
}

global_fn! {
    /// Whether the forwarder's Data or Nack answers an Interest that we passed up. If so, it counts for the interface
    /// that the Interest came by.
    pub fn meet_interest(input: &mut Input, faces: &mut Faces, expectations: &mut Expectations, iface_states: &mut Access<IfaceState>) -> bool {
        if !meet(input, faces, expectations, Expected::ANSWER) {
            return false;
        }
        let ifindex = expectations.approach.ifindex;
        input.ifindex = ifindex.into();
        faces.key.ifindex = ifindex;
        if let Some(state) = maps::iface(ifindex).and_then(|iface| iface_states.get(iface.state)) {
            state.on_answer(input.now);
        }
        true
    }
}

global_fn! {
    /// Ends the expectation of that kind which the packet's name meets on the identified face, and fills `approach`.
    /// False if there is none.
    pub fn meet(input: &Input, faces: &Faces, expectations: &mut Expectations, kind: Expected) -> bool {
        expectations.peer = peer(input, faces, kind);
        // One Data satisfies both Interests.
        let is_met_exactly = meet_name(input, expectations, input.set_hash.0, false);
        let is_met_as_prefix = meet_name(input, expectations, input.set_hash.0, true);
        if is_met_exactly || is_met_as_prefix {
            return true;
        }
        expectations.prefix_end = input.frame.packet.name.at;
        for _ in 0..parse::MAX_PREFIXES {
            if !parse::extend_prefix(input, &mut expectations.prefix_end) {
                break;
            }
            if meet_prefix(input, expectations) {
                return true;
            }
        }
        false
    }
}

global_fn! {
    fn meet_prefix(input: &Input, expectations: &mut Expectations) -> bool {
        meet_name(input, expectations, parse::hash_of_prefix(input, expectations.prefix_end).0, true)
    }
}

global_fn! {
    fn meet_name(input: &Input, expectations: &mut Expectations, name: u64, can_be_prefix: bool) -> bool {
        let key = Expectation::key(SetHash(name), expectations.peer, can_be_prefix);
        let Some(expectation) = find(&mut expectations.table, key, input.now) else { return false };
        expectation.end();
        expectations.approach = expectation.approach;
        true
    }
}

//! What is noted of Data on its way to the forwarder.
//!
//! Only Data that the forwarder asked for starts a freshness period there. Its frames go to the agent, which
//! remembers the whole packet, so that no lookalike can borrow its time of arrival.

use ndn_xdp_common::{
    Reason,
    config::PrefixKey,
    cs::{forgery::Sender, no_cache_note::NoCacheNote},
    face::{Direction, Expected},
    reply::MAX_FRAGMENTS,
    time::Time,
    wire::lp::HAS_CACHE_POLICY,
};

use super::{admission, events, expectations, faces};
use crate::sys::{
    helpers::read_clock,
    maps::{NO_CACHE, config, lookup_lru},
    state::{Counters, Expectations, Faces, Input},
};

/// NFD waits as long for a missing fragment.
const FRAGMENT_WAIT_MS: u64 = 500;
const MAX_LINK_FRAGMENTS: u64 = 400;

global_fn! {
    /// Call for the first frame of Data, once the input has its time.
    pub fn on_data(input: &mut Input, faces: &mut Faces, expectations: &mut Expectations, prefix: &mut PrefixKey, counters: &mut Counters) -> () {
        faces::identify(input, faces, Direction::In);
        expectations::prepare_for_data(input, faces, expectations);
        let is_first = expectations::meet(input, faces, expectations, Expected::FIRST_DATA);
        let is_solicited = is_first && expectations::meet(input, faces, expectations, Expected::SOLICITED_DATA);
        note_no_cache(input, is_solicited);
        if !is_solicited {
            counters.count(Reason::Unsolicited);
        } else if config().has_trust_rules != 0 || admission::check_prefix(input, prefix) != Err(Reason::Never) {
            report_arrival(input, faces, expectations, counters, expectations.approach.origin());
        }
    }
}

global_fn! {
    fn note_no_cache(input: &Input, is_solicited: bool) -> () {
        let copy = &input.copy;
        let frame = &input.frame;
        let key = NoCacheNote::key(&config().secret, copy, frame, input.name);
        if frame.lp.has(HAS_CACHE_POLICY) {
            // An LRU map makes room by itself.
            _ = NO_CACHE.insert(key, NoCacheNote::new(copy, frame, input.now), 0);
        } else if is_solicited && lookup_lru(&NO_CACHE, &key).is_some_and(|note| note.is_lifted_by(copy, frame, input.now)) {
            _ = NO_CACHE.remove(key);
        }
    }
}

global_fn! {
    /// Call for a frame whose parse ended in `Fragment`.
    pub fn on_later_fragment(input: &mut Input, faces: &mut Faces, expectations: &mut Expectations, counters: &mut Counters) -> () {
        let key = if input.frame.envelope.fragment.offset != 0 {
            datagram_key(input)
        } else if input.frame.lp.flags != 0 && input.frame.lp.index != 0 {
            packet_key(input)
        } else {
            return;
        };
        read_clock(input);
        if let Some(expected) = expectations::find(&mut expectations.table, key, input.now).filter(|it| it.frames != 0) {
            expected.frames -= 1;
            report_arrival(input, faces, expectations, counters, 0);
        }
    }
}

global_fn! {
    /// Sends the frame to the agent, and expects the fragments that it is the first of.
    fn report_arrival(input: &mut Input, faces: &mut Faces, expectations: &mut Expectations, counters: &mut Counters, flags: u32) -> () {
        let fragment = &input.frame.envelope.fragment;
        let lp = &input.frame.lp;
        if fragment.offset == 0 && fragment.more != 0 {
            expect_fragments(expectations, datagram_key(input), MAX_FRAGMENTS as u64, input.now);
        }
        if fragment.offset == 0 && lp.index == 0 && lp.count > 1 {
            // Link reliability may send each of them again.
            expect_fragments(expectations, packet_key(input), 2 * lp.count.min(MAX_LINK_FRAGMENTS), input.now);
        }
        // Each multicast sender has its own Sequence numbers, so fragments are reassembled by sender.
        faces.key.peer = sender(input);
        faces.key.transport = input.flow().transport.0 as u16;
        faces.key.vlan = 0;
        if let Err(reason) = events::report_arriving_frame(input, faces, flags) {
            counters.count(reason);
        }
    }
}

#[inline(always)]
fn expect_fragments(expectations: &mut Expectations, key: u64, frames: u64, now: Time) {
    if let Some(expectation) = expectations::add(&mut expectations.table, key, FRAGMENT_WAIT_MS, now) {
        expectation.frames = frames;
    }
}

#[inline(always)]
fn sender(input: &Input) -> u64 {
    Sender::of(input.flow(), input.iface.segment.into()).id(&config().secret)
}

#[inline(always)]
fn datagram_key(input: &Input) -> u64 {
    let from = &input.flow().from.ip;
    config().secret.words([from.0, from.1, input.frame.envelope.fragment.id])
}

#[inline(always)]
fn packet_key(input: &Input) -> u64 {
    config().secret.words([sender(input), input.frame.lp.first_sequence()])
}

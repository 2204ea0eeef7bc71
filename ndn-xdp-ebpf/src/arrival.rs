//! What is noted of Data on its way to the forwarder.
//!
//! Only Data that the forwarder asked for starts a freshness period there. Its frames go to the agent, which
//! remembers the whole packet, so that no lookalike can borrow its time of arrival.

use ndn_xdp_common::{
    decide::{forgery::Sender, no_cache_note::NoCacheNote, reply::MAX_PIECES},
    face::{Direction, Expected},
    layout::Scratch,
    wire::{lp::HAS_CACHE_POLICY, require},
};

use crate::{
    admit, expect, faces,
    maps::{NO_CACHE, config, count, read_clock, value},
    memory::Masked,
    observe,
};

/// NFD waits as long for a missing fragment.
const FRAGMENT_WAIT_MS: u64 = 500;
const MAX_LINK_FRAGMENTS: u64 = 400;

stage! {
    /// Call for the first frame of Data. `now` must be filled.
    pub fn on_data_arrival(scratch) {
        faces::identify(scratch, Direction::In);
        let is_first = expect::meet(scratch, Expected::FIRST_DATA.0).is_ok();
        let is_solicited = is_first && expect::meet(scratch, Expected::SOLICITED_DATA.0).is_ok();
        note_no_cache(scratch, is_solicited.into())?;
        if !is_solicited {
            count(scratch, Outcome::Unsolicited);
            return Ok(());
        }
        require(admit::check_prefix(scratch) != Err(Outcome::Never), Outcome::Never)?;
        report_arrival(scratch, scratch.approach.ifindex)
    }
}

stage! {
    fn note_no_cache(scratch, is_solicited: u32) {
        let (window, frame) = (Masked::of(&scratch.window), &scratch.frame);
        let key = NoCacheNote::key(&config().secret, window, frame, scratch.name);
        if frame.lp.has(HAS_CACHE_POLICY) {
            // An LRU map makes room by itself.
            _ = NO_CACHE.insert(key, NoCacheNote::new(window, frame, scratch.now), 0);
        } else if is_solicited != 0 && value(NO_CACHE.get_ptr_mut(key)).is_some_and(|note| note.is_lifted_by(window, frame, scratch.now)) {
            _ = NO_CACHE.remove(key);
        }
        Ok(())
    }
}

stage! {
    /// Call for a frame whose parse ended in `Fragment`.
    pub fn on_fragment_arrival(scratch) {
        let key = if scratch.frame.envelope.piece.offset != 0 {
            datagram_key(scratch)
        } else {
            require(scratch.frame.lp.flags != 0 && scratch.frame.lp.index != 0, Outcome::Fragment)?;
            packet_key(scratch)
        };
        read_clock(scratch);
        let expectation = expect::find(scratch, key).filter(|it| it.frames != 0).ok_or(Outcome::Unsolicited)?;
        expectation.frames -= 1;
        report_arrival(scratch, 0)
    }
}

stage! {
    /// Sends the frame to the agent, and expects the fragments that it is the first of.
    fn report_arrival(scratch, flags: u32) {
        let (piece, link) = (&scratch.frame.envelope.piece, &scratch.frame.lp);
        if piece.offset == 0 {
            if piece.more != 0 {
                expect::add(scratch, datagram_key(scratch), FRAGMENT_WAIT_MS)?.frames = MAX_PIECES as u64;
            }
            if link.index == 0 && link.count > 1 {
                // Link reliability may send each of them again.
                expect::add(scratch, packet_key(scratch), FRAGMENT_WAIT_MS)?.frames = 2 * link.count.min(MAX_LINK_FRAGMENTS);
            }
        }
        // The members of a group number their fragments apart.
        scratch.face.peer = sender(scratch);
        scratch.face.carrier = scratch.frame.envelope.route.carrier.0 as u16;
        scratch.face.vlan = 0;
        observe::arrival(scratch, flags).inspect_err(|&event| count(scratch, event))
    }
}

#[inline(always)]
fn sender(scratch: &Scratch) -> u64 {
    Sender::of(&scratch.frame.envelope.route, scratch.link.segment.into()).id(&config().secret)
}

#[inline(always)]
fn datagram_key(scratch: &Scratch) -> u64 {
    let envelope = &scratch.frame.envelope;
    config().secret.words([envelope.route.from.ip.0, envelope.route.from.ip.1, envelope.piece.id])
}

#[inline(always)]
fn packet_key(scratch: &Scratch) -> u64 {
    config().secret.words([sender(scratch), scratch.frame.lp.first_sequence()])
}

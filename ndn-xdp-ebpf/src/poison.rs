//! Names that have lately been forged, and the forged packets themselves.

use ndn_xdp_common::{
    Outcome,
    decide::{
        forgery::{self, MAX_CHUNKS, Sender},
        reply::MAX_RIDING_ACKS,
    },
    layout::Scratch,
    wire::{
        MAX_NAME, Span,
        lp::{ACK_SIZE, HAS_TX_SEQUENCE},
        require,
    },
};

use crate::{
    maps::{LIVE, POISON, config, value},
    memory::{Masked, load},
};

#[inline(always)]
fn is_listed(scratch: &Scratch, key: &u64) -> bool {
    LIVE.get(0).is_some_and(|live| scratch.now.0 < load(&live.poison_until))
        && value(POISON.get_ptr_mut(key)).is_some_and(|until| scratch.now < *until)
}

/// Whether Data of the frame's name has lately failed its check. `now` must be filled.
#[inline(always)]
pub fn has_poisoned_name(scratch: &Scratch) -> bool {
    is_listed(scratch, &scratch.name.0)
}

/// Fails with `Forged` if the frame's Data is to be dropped, and then fills `owes_reply`.
#[inline(always)]
pub fn screen(scratch: &mut Scratch) -> Result<(), Outcome> {
    if config().drops_forged != 0 && has_poisoned_name(scratch) { screen_packet(scratch) } else { Ok(()) }
}

#[inline(always)]
fn packet(scratch: &Scratch) -> Span {
    let payload = &scratch.frame.lp.payload;
    Span { at: payload.at, len: payload.seen - payload.at }
}

stage! {
    fn screen_packet(scratch) {
        if scratch.frame.packet.end != packet(scratch).end() {
            return Ok(());
        }
        scratch.fingerprint = Sender::of(&scratch.frame.envelope.route, scratch.ifindex).id(&config().secret);
        for index in 0..MAX_CHUNKS {
            if index * MAX_NAME >= packet(scratch).len {
                break;
            }
            add_chunk(scratch, index)?;
        }
        // Without an Ack the peer only sends the frame again, and the Acks that ride on it must go up.
        let link = &scratch.frame.lp;
        let is_reliable = link.has(HAS_TX_SEQUENCE) || link.acks.len != 0;
        (scratch.owes_reply, scratch.nacks) = ((is_reliable && !scratch.frame.envelope.route.to.mac.is_group()).into(), 0);
        let fits = link.acks.len <= MAX_RIDING_ACKS * ACK_SIZE;
        require(!fits || !is_listed(scratch, &scratch.fingerprint), Outcome::Forged)
    }
}

stage! {
    fn add_chunk(scratch, index: usize) {
        let window = Masked::of(&scratch.window);
        scratch.fingerprint = forgery::add_chunk(&config().secret, scratch.fingerprint, window, packet(scratch), index);
        Ok(())
    }
}

//! Names that have lately been forged, and the forged packets themselves.

use ndn_xdp_common::{
    cs::forgery::{MAX_CHUNKS, Sender, add_chunk},
    reply::MAX_PIGGYBACKED_ACKS,
    wire::{
        MAX_NAME, Span,
        lp::{ACK_SIZE, HAS_TX_SEQUENCE},
    },
};

use crate::sys::{
    maps::{LIVE, POISON, config, lookup_lru},
    memory::load,
    state::{Input, Refusal},
};

#[inline(always)]
fn is_listed(input: &Input, key: &u64) -> bool {
    LIVE.get(0).is_some_and(|live| input.now.0 < load(&live.poison_until))
        && lookup_lru(&POISON, key).is_some_and(|until| input.now < until)
}

/// Whether Data of the input's name has lately failed its check. The input must have its time.
#[inline(always)]
pub fn has_poisoned_name(input: &Input) -> bool {
    is_listed(input, &input.name.0)
}

/// Whether the input's Data is to be dropped, as one that the same neighbour has sent before and that failed its check.
#[inline(always)]
pub fn is_known_forgery(input: &Input) -> bool {
    config().drops_forged != 0 && has_poisoned_name(input) && has_listed_fingerprint(input)
}

/// Without an Ack the peer only sends the frame again, and the Acks that are piggybacked on it must go up.
#[inline(always)]
pub fn refusal(input: &Input) -> Refusal {
    let is_reliable = input.frame.lp.has(HAS_TX_SEQUENCE) || input.frame.lp.acks.len != 0;
    if is_reliable && !input.is_multicast() { Refusal::Ack } else { Refusal::Silent }
}

#[inline(always)]
fn packet(input: &Input) -> Span {
    let payload = &input.frame.lp.payload;
    Span { at: payload.at, len: payload.seen - payload.at }
}

global_fn! {
    fn has_listed_fingerprint(input: &Input) -> bool {
        let is_whole = input.frame.packet.end == packet(input).end();
        if !is_whole || input.frame.lp.acks.len > MAX_PIGGYBACKED_ACKS * ACK_SIZE {
            return false;
        }
        let mut fingerprint = Sender::of(input.flow(), input.ifindex).id(&config().secret);
        for index in 0..MAX_CHUNKS {
            if index * MAX_NAME >= packet(input).len {
                break;
            }
            hash_chunk(input, &mut fingerprint, index);
        }
        is_listed(input, &fingerprint)
    }
}

global_fn! {
    fn hash_chunk(input: &Input, fingerprint: &mut u64, index: usize) -> () {
        *fingerprint = add_chunk(&config().secret, *fingerprint, &input.copy, packet(input), index);
    }
}

//! Finding the Data that satisfies an Interest, and copying it out whole or not at all.

use ndn_xdp_common::{
    Outcome,
    decide::clock::Clock,
    layout::{Scratch, Time},
    record::DIGEST,
    wire::{
        MAX_PACKET, Span,
        envelope::{MIN_FRAME, VLAN_TAG},
        forget,
        packet::{CAN_BE_PREFIX, DIGEST_COMPONENT, MUST_BE_FRESH},
        require, same_bytes,
    },
};

use crate::{
    buffer::Buffer,
    maps::{ALIASES, ARENA, SLOTS, config, now, read_clock, slot_of, value},
    memory::{Masked, fence, load},
};

const EXACT: u32 = 0;
const WITH_DIGEST: u32 = 1;
const PREFIX: u32 = 2;

/// Fills `stored` and `now`.
#[inline(always)]
pub fn find(scratch: &mut Scratch) -> Result<(), Outcome> {
    let mut miss = Outcome::NotStored;
    if let Some(slot) = slot_of(scratch.name) {
        // By way of memory, so that the verifier checks what follows once and not for each way of the set.
        scratch.stored.slot = slot;
        forget(scratch);
        let Err(outcome) = try_slot::inlined(scratch, scratch.stored.slot, EXACT) else { return Ok(()) };
        miss = outcome;
    }
    let interest = &scratch.frame.packet;
    if interest.name_before_digest(Masked::of(&scratch.window)).is_some() && try_digest(scratch).is_ok() {
        return Ok(());
    }
    if scratch.frame.packet.has(CAN_BE_PREFIX)
        && let Some(slot) = value(ALIASES.get_ptr_mut(&scratch.name))
    {
        return try_slot(scratch, *slot, PREFIX);
    }
    Err(miss)
}

stage! {
    fn try_digest(scratch) {
        let window = Masked::of(&scratch.window);
        let name = scratch.frame.packet.name_before_digest(window).ok_or(Outcome::NotStored)?;
        let slot = slot_of(config().secret.name(window, name)).ok_or(Outcome::NotStored)?;
        try_slot(scratch, slot, WITH_DIGEST)
    }
}

stage! {
    /// A hash only suggests a slot. This compares the whole name.
    fn try_slot(scratch, index: u32, relation: u32) {
        let (stored, interest) = (&mut scratch.stored, &scratch.frame.packet);
        let slot = SLOTS.get(index).ok_or(Outcome::NotStored)?;
        (stored.slot, stored.version) = (index, load(&slot.version));
        if stored.version & 1 == 0 {
            core::hint::cold_path();
            return Err(if load(&slot.is_withheld) == 0 { Outcome::NotStored } else { Outcome::Unverified });
        }
        fence();
        stored.describe(load(&slot.place), load(&slot.shape));
        let fresh_until = Time(load(&slot.fresh_until));
        let (window, region) = (Masked::of(&scratch.window), ARENA.get(stored.region).ok_or(Outcome::Replaced)?);

        let mut name = interest.name;
        if relation == WITH_DIGEST {
            let digest = Span { at: name.end() - DIGEST, len: DIGEST };
            require(same_bytes(window, digest, region, stored.digest_at()), Outcome::NotStored)?;
            name.len -= DIGEST_COMPONENT;
        }
        let is_long_enough = name.len == stored.name.len || relation == PREFIX && name.len < stored.name.len;
        require(is_long_enough && same_bytes(window, name, region, stored.name.at), Outcome::NotStored)?;
        let must_be_fresh = interest.has(MUST_BE_FRESH);
        read_clock(scratch);
        let is_surely_fresh = scratch.now.0 + Clock::MAX_LAG_NS < fresh_until.0;
        require(!must_be_fresh || is_surely_fresh || now() < fresh_until, Outcome::Stale)
    }
}

/// Makes the frame from the prepared headers and the stored packet's bytes from `offset`.
#[inline(always)]
pub fn fill(buffer: impl Buffer, scratch: &Scratch, offset: usize) -> Result<(), Outcome> {
    let (outgoing, stored) = (&scratch.outgoing, &scratch.stored);
    fill_headers(buffer, scratch)?;
    let region = ARENA.get(stored.region).ok_or(Outcome::Replaced)?;
    let body = region.slice::<MAX_PACKET>(stored.packet.at + offset, outgoing.body).ok_or(Outcome::Replaced)?;
    buffer.store(outgoing.headers, body)?;
    fence();
    let slot = SLOTS.get(stored.slot).ok_or(Outcome::Replaced)?;
    require(load(&slot.version) == stored.version, Outcome::Replaced)
}

/// Sizes the frame and writes all but its body.
#[inline(always)]
pub fn fill_headers(buffer: impl Buffer, scratch: &Scratch) -> Result<(), Outcome> {
    const MAX_PADDING: usize = MIN_FRAME + VLAN_TAG;
    static ZEROS: [u8; MAX_PADDING] = [0; MAX_PADDING];
    let outgoing = &scratch.outgoing;
    let (used, len) = (outgoing.unpadded_len(), outgoing.padded_len(&scratch.reply_route));
    buffer.resize(len)?;
    buffer.store_headers(scratch)?;
    if used < len { buffer.store_head::<MAX_PADDING>(used, &ZEROS, len - used) } else { Ok(()) }
}

//! Finding the stored Data that satisfies an Interest.

use ndn_xdp_common::{
    Reason,
    barrier::verifier_barrier,
    cs::record::{DIGEST, REGION, Stored},
    require,
    time::{Clock, Time},
    wire::{
        Span,
        packet::{CAN_BE_PREFIX, DIGEST_COMPONENT, MUST_BE_FRESH},
        same_bytes,
    },
};

use super::parse;
use crate::sys::{
    helpers::{now, read_clock},
    maps,
    maps::{ALIASES, ARENA, SLOTS, config, index_entry},
    memory::{fence, load},
    state::Input,
};

/// How the Interest's name is to match the Data's.
const EXACT: u32 = 0;
const WITH_DIGEST: u32 = 1;
const PREFIX: u32 = 2;

/// Fills `stored`, and on a hit the input's `now`.
#[inline(always)]
pub fn find(input: &mut Input, stored: &mut Stored) -> Result<(), Reason> {
    require(config().is_serving != 0, Reason::SwitchedOff)?;
    let mut miss = Reason::NotStored;
    if let Some(entry) = index_entry(input.set_hash) {
        prefetch_record(config().index.rough_place(entry));
        // By way of memory, so that the verifier checks what follows once and not for each way of the set.
        stored.slot = config().index.slot(entry);
        verifier_barrier(stored);
        let Err(reason) = try_slot::inlined(input, stored, stored.slot, EXACT) else { return Ok(()) };
        miss = reason;
    }
    if input.frame.packet.name_before_digest(&input.copy).is_some() && try_digest(input, stored).is_ok() {
        return Ok(());
    }
    if input.frame.packet.has(CAN_BE_PREFIX) {
        parse::hash_name(input);
        if let Some(slot) = maps::lookup(&ALIASES, &input.name) {
            return try_slot(input, stored, slot, PREFIX);
        }
    }
    Err(miss)
}

/// The size is unknown until the slot is read, so this prefetches about one frame.
#[inline(always)]
fn prefetch_record(place: usize) {
    if let Some(region) = ARENA.get((place / REGION) as u32) {
        region.prefetch::<19>(place);
    }
}

global_fn! {
    fn try_digest(input: &mut Input, stored: &mut Stored) -> Result<(), Reason> {
        let entry = index_entry(parse::hash_without_digest(input)).ok_or(Reason::NotStored)?;
        try_slot(input, stored, config().index.slot(entry), WITH_DIGEST)
    }
}

global_fn! {
    /// A hash only suggests a slot. This compares the whole name.
    fn try_slot(input: &mut Input, stored: &mut Stored, index: u32, relation: u32) -> Result<(), Reason> {
        let slot = SLOTS.get(index).ok_or(Reason::NotStored)?;
        stored.slot = index;
        stored.version = load(&slot.version);
        // The agent makes the version even while a slot must not be read.
        if stored.version & 1 == 0 {
            core::hint::cold_path();
            return Err(if load(&slot.is_unverified) == 0 { Reason::NotStored } else { Reason::Unverified });
        }
        fence(config());
        stored.describe(load(&slot.place), load(&slot.shape));
        let fresh_until = Time(load(&slot.fresh_until));
        let region = ARENA.get(stored.region).ok_or(Reason::Replaced)?;

        let mut name = input.frame.packet.name;
        if relation == WITH_DIGEST {
            let digest = Span { at: name.end() - DIGEST, len: DIGEST };
            require(same_bytes(&input.copy, digest, region, stored.digest_at()), Reason::NotStored)?;
            name.len -= DIGEST_COMPONENT;
        }
        let is_long_enough = name.len == stored.name.len || relation == PREFIX && name.len < stored.name.len;
        require(is_long_enough && same_bytes(&input.copy, name, region, stored.name.at), Reason::NotStored)?;
        let must_be_fresh = input.frame.packet.has(MUST_BE_FRESH);
        read_clock(input);
        let is_surely_fresh = input.now.0 + Clock::MAX_LAG_NS < fresh_until.0;
        require(!must_be_fresh || is_surely_fresh || now() < fresh_until, Reason::Stale)
    }
}

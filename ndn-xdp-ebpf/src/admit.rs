//! Admission, as far as the kernel decides it.

use ndn_xdp_common::{
    Outcome,
    decide::admission::{Chance, Lists, ShieldCount, ShieldUpdate},
    hash::NameHash,
    layout::{Listing, MAX_NEVER_PREFIX, Scratch, Time},
    record::record_size,
    wire::{Bytes, require},
};

use crate::{
    maps::{LIVE, SHIELD, SUSPECTS, WHITE_LIST, config, listing, slot_of, value},
    memory::{Masked, load},
};

/// The maps, as they bear on the frame's Data.
struct Maps<'a>(&'a Scratch);

impl Maps<'_> {
    #[inline(always)]
    fn verdicts_stand(&self) -> bool {
        LIVE.get(0).is_some_and(|live| self.0.now.0 < load(&live.verdicts_until))
    }
}

impl Lists for Maps<'_> {
    #[inline(always)]
    fn is_welcome(&self, name: &NameHash) -> bool {
        slot_of(*name).is_some() || WHITE_LIST.get_ptr(name).is_some()
    }

    #[inline(always)]
    fn suspicion(&self, name: &NameHash) -> Option<Chance> {
        self.verdicts_stand().then(|| value(SUSPECTS.get_ptr_mut(name)).copied())?
    }

    #[inline(always)]
    fn has_room(&self) -> bool {
        let size = record_size(self.0.frame.packet.end - self.0.frame.lp.payload.at);
        LIVE.get(0).is_some_and(|live| size as u64 <= load(&live.room))
    }

    #[inline(always)]
    fn shield_count(&self, name: &NameHash) -> (ShieldCount, Time) {
        let count = value(SHIELD.get_ptr_mut(name)).copied().unwrap_or(ShieldCount { requests: 0, last: Time(0) });
        (count, Time(LIVE.get(0).map_or(0, |live| load(&live.shield_horizon))))
    }
}

/// Fails if the frame's Data is under a prefix that the policy or a defence keeps out.
#[inline(always)]
pub fn check_prefix(scratch: &mut Scratch) -> Result<(), Outcome> {
    if config().has_prefixes == 0 { Ok(()) } else { look_up_prefix(scratch) }
}

/// Fills `prefix` from the packet's name.
#[inline(always)]
pub fn make_prefix_key(scratch: &mut Scratch) {
    let (window, name) = (Masked::of(&scratch.window), scratch.frame.packet.name);
    for (index, quad) in scratch.prefix.bytes.iter_mut().enumerate() {
        *quad = window.word(name.at + 4 * index) as u32;
    }
    scratch.prefix.bits = 8 * name.len.min(MAX_NEVER_PREFIX) as u32;
}

stage! {
    fn look_up_prefix(scratch) {
        make_prefix_key(scratch);
        let Some(listing) = listing(&scratch.prefix) else { return Ok(()) };
        require(listing != Listing::NEVER, Outcome::Never)?;
        require(!Maps(scratch).verdicts_stand() || Maps(scratch).is_welcome(&scratch.name), Outcome::Refused)
    }
}

#[inline(always)]
pub fn is_condemned(scratch: &Scratch) -> bool {
    config().gate.condemns(&scratch.name, &Maps(scratch))
}

/// Decides on the frame's Data, and gives the flags of its event. Only if `counts` does CacheShield
/// record the request.
#[inline(always)]
pub fn decide(scratch: &Scratch, counts: bool) -> Result<u32, Outcome> {
    let (name, config) = (&scratch.name, config());
    let (flags, update) = config.gate.decide(name, scratch.now, &config.shield, &Maps(scratch));
    // A record that cannot be written only delays admission.
    match update {
        ShieldUpdate::Set(count) if counts => _ = SHIELD.insert(name, count, 0),
        ShieldUpdate::Remove if counts => _ = SHIELD.remove(name),
        _ => {}
    }
    flags
}

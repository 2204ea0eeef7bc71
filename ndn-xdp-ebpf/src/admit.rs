//! Admission, as far as the kernel decides it.

use ndn_xdp_common::{
    Outcome,
    decide::admission::{Gate, ShieldCount},
    layout::{Event, MAX_NEVER_PREFIX, Scratch, Time},
    record::record_size,
    wire::{Bytes, require},
};

use crate::{
    maps::{INDEX, LIVE, SHIELD, WHITE_LIST, config, never_lists, value},
    memory::{Masked, load},
};

#[inline(always)]
pub fn is_never_stored(scratch: &mut Scratch) -> bool {
    config().has_never != 0 && check_never(scratch).is_err()
}

stage! {
    fn check_never(scratch) {
        let (window, name) = (Masked::of(&scratch.window), scratch.frame.packet.name);
        for (index, quad) in scratch.prefix.bytes.iter_mut().enumerate() {
            *quad = window.word(name.at + 4 * index) as u32;
        }
        scratch.prefix.bits = 8 * name.len.min(MAX_NEVER_PREFIX) as u32;
        require(!never_lists(&scratch.prefix), Outcome::Never)
    }
}

/// Decides on the frame's Data, and gives the flags of its event. Only if `counts` does CacheShield
/// record the request.
#[inline(always)]
pub fn decide(scratch: &Scratch, counts: bool) -> Result<u32, Outcome> {
    let (name, config) = (&scratch.name, config());
    if config.gate == Gate::OPEN || WHITE_LIST.get_ptr(name).is_some() || INDEX.get_ptr(name).is_some() {
        return Ok(Event::ADMITTED);
    }
    require(config.gate.has_shield(), Outcome::Refused)?;
    let live = LIVE.get(0).ok_or(Outcome::Refused)?;
    let record = value(SHIELD.get_ptr_mut(name));
    let before = record.as_deref().copied().unwrap_or(ShieldCount { requests: 0, last: Time(0) });
    let after = before.next(scratch.now, Time(load(&live.shield_horizon)));
    let is_admitted = config.shield.admits(*name, after);
    // A record that cannot be written only delays admission.
    match record {
        _ if !counts => {}
        Some(_) if is_admitted => _ = SHIELD.remove(name),
        Some(record) => *record = after,
        None => _ = SHIELD.insert(name, after, 0),
    }
    if is_admitted {
        return Ok(Event::ADMITTED);
    }
    let size = record_size(scratch.frame.packet.end - scratch.frame.lp.payload.at);
    require(config.gate == Gate::SHIELD_WHEN_FULL && size as u64 <= load(&live.room), Outcome::Refused)?;
    Ok(Event::ADMITTED | Event::IF_ROOM)
}

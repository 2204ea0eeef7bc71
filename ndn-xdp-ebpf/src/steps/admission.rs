//! Admission to the store, as far as the kernel decides it.

use ndn_xdp_common::{
    Reason,
    config::{Listing, PrefixKey},
    cs::{
        admission::{Chance, Lists, ShieldCount, ShieldUpdate},
        no_cache_note::NoCacheNote,
        record::record_size,
    },
    events::Event,
    hash::NameHash,
    require,
    rewrite::hint::Monitor,
    time::Time,
    wire::lp::HAS_CACHE_POLICY,
};

use super::{events, forgery, hint, parse};
use crate::sys::{
    maps,
    maps::{Access, LIVE, NO_CACHE, SHIELD, SUSPECTS, WHITE_LIST, config, listing, lookup_lru},
    memory::load,
    state::{Faces, Input},
};

/// The maps, as they bear on the input's Data.
struct KernelLists<'a>(&'a Input);

impl Lists for KernelLists<'_> {
    #[inline(always)]
    fn is_welcome(&self, name: &NameHash) -> bool {
        maps::index_entry(self.0.set_hash).is_some() || WHITE_LIST.get_ptr(name).is_some()
    }

    #[inline(always)]
    fn suspicion(&self, name: &NameHash) -> Option<Chance> {
        if maps::are_verdicts_current(self.0.now) { maps::lookup(&SUSPECTS, name) } else { None }
    }

    #[inline(always)]
    fn has_room(&self) -> bool {
        let size = record_size(self.0.frame.packet.end - self.0.frame.lp.payload.at);
        LIVE.get(0).is_some_and(|live| size as u64 <= load(&live.room))
    }

    #[inline(always)]
    fn shield_count(&self, name: &NameHash) -> (ShieldCount, Time) {
        let count = lookup_lru(&SHIELD, name).unwrap_or(ShieldCount { requests: 0, last: Time(0) });
        (count, Time(LIVE.get(0).map_or(0, |live| load(&live.shield_horizon))))
    }
}

global_fn! {
    /// Sends the forwarder's Data to the agent, if it may be stored.
    pub fn offer_data(input: &mut Input, faces: &Faces, monitors: &mut Access<Monitor>, prefix: &mut PrefixKey, origin: u32) -> Result<(), Reason> {
        hint::on_data(input, monitors)?;
        let key = NoCacheNote::key(&config().secret, &input.copy, &input.frame, input.name);
        require(NO_CACHE.get_ptr(key).is_none() && !input.frame.lp.has(HAS_CACHE_POLICY), Reason::NoCache)?;
        check_prefix(input, prefix)?;
        // The forgery had earned a place, so the genuine Data need not earn it again.
        let flags = if forgery::has_poisoned_name(input) { Event::ADMITTED } else { decide(input)? };
        events::report_leaving_frame(input, faces, flags | origin)
    }
}

/// Fails if the input's Data is under a prefix that the policy or a defence keeps out.
#[inline(always)]
pub fn check_prefix(input: &Input, prefix: &mut PrefixKey) -> Result<(), Reason> {
    if config().has_prefixes == 0 { Ok(()) } else { look_up_prefix(input, prefix) }
}

global_fn! {
    fn look_up_prefix(input: &Input, prefix: &mut PrefixKey) -> Result<(), Reason> {
        parse::make_prefix_key(input, prefix);
        let Some(listing) = listing(prefix) else { return Ok(()) };
        require(listing != Listing::NEVER, Reason::Never)?;
        require(!maps::are_verdicts_current(input.now) || KernelLists(input).is_welcome(&input.name), Reason::Refused)
    }
}

/// Whether a defence has singled the name out, and leaves it no chance.
#[inline(always)]
pub fn is_refused_for_sure(input: &Input) -> bool {
    config().gate.refuses_for_sure(&input.name, &KernelLists(input))
}

/// Whether the Data would be refused now. CacheShield does not count this as a request.
#[inline(always)]
pub fn would_be_refused(input: &Input) -> bool {
    config().gate.decide(&input.name, input.now, &config().shield, &KernelLists(input)).0.is_err()
}

/// Gives the flags of the Data's event, if it is admitted.
#[inline(always)]
fn decide(input: &Input) -> Result<u32, Reason> {
    let (flags, update) = config().gate.decide(&input.name, input.now, &config().shield, &KernelLists(input));
    // A record that cannot be written only delays admission.
    match update {
        ShieldUpdate::Set(count) => _ = SHIELD.insert(&input.name, count, 0),
        ShieldUpdate::Remove => _ = SHIELD.remove(&input.name),
        ShieldUpdate::Keep => {}
    }
    flags
}

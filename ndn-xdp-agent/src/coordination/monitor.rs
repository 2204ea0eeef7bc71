//! What a router does besides if it is a monitor: it fetches the Data that it is assigned, and ends the path of each
//! hinted Interest that its kernel has passed up.

use std::time::Duration;

use bytemuck::Zeroable;
use ndn_xdp_common::{
    cs::no_cache_note::NoCacheNote,
    events::Event,
    face::FaceKey,
    hash::NameHash,
    time::Time,
    wire::{Frame, data::Data, envelope::ETHERTYPE_NDN, packet::MUST_BE_FRESH, tlv},
};
use ndn_xdp_core::{controller::message::Held, name, name::Name};

use super::NetworkCounts;
use crate::{
    fill::FillPipeline,
    forwarder,
    forwarder::client::ForwarderClient,
    kernel::{KernelCache, StoredPacket, Tables},
};

const MAX_FETCHES_UNDER_WAY: usize = 32;
/// Data that stays fresh for this many leases is fetched again before it goes stale.
const LEASES_WORTH_RENEWING: u32 = 4;

#[derive(Default)]
pub struct Monitor {
    /// It outlives the plan, so that a monitor that was cut off can confirm its contents at once.
    assigned: Vec<(NameHash, Name)>,
    lease: Duration,
    /// The first that has not been looked at since the last plan.
    next: usize,
    under_way: usize,
    pub(super) counts: NetworkCounts,
}

impl Monitor {
    pub fn assigned(&self) -> usize {
        self.assigned.len()
    }

    pub fn assign<'a>(&mut self, names: impl Iterator<Item = &'a [u8]>, lease: Duration, cache: &KernelCache) {
        let names = names.map(|name| (name::hash(&cache.secret, name), Name::from_components(name)));
        self.assigned = names
            .filter(|(hash, name)| cache.store.is_kept(*hash) && !cache.policy.is_never(name.as_bytes()))
            .collect();
        self.lease = lease;
        // A round that slow names have held up goes on, so that they cannot starve those behind them.
        if self.next >= self.assigned.len() || self.under_way == 0 {
            self.next = 0;
        }
    }

    pub fn resign(&mut self) {
        *self = Self { counts: self.counts, ..Self::default() };
    }

    pub fn holds(&self, cache: &KernelCache, now: Time) -> impl Iterator<Item = (&[u8], Held)> {
        self.assigned.iter().filter_map(move |(hash, name)| {
            let packet = cache.store.storage.packet(cache.store.slot(*hash)?);
            // A report may be nearly a lease old by the time that its plan starts one.
            let held = if packet.fresh_until.since(now) > 2 * self.lease { Held::Fresh } else { Held::Stale };
            (!packet.is_unverified).then_some((name.as_bytes(), held))
        })
    }

    pub fn fetch_missing(
        &mut self,
        fill: &mut FillPipeline,
        cache: &mut KernelCache,
        client: &mut ForwarderClient,
        now: Time,
    ) {
        while cache.orders().is_some()
            && self.under_way < MAX_FETCHES_UNDER_WAY
            && let Some((hash, name)) = self.assigned.get(self.next)
        {
            self.next += 1;
            let slot = cache.store.slot(*hash);
            if slot.is_none_or(|slot| self.needs_renewing(&cache.store.storage.packet(slot), now)) {
                self.under_way += 1;
                client.fetch_content(name.clone(), slot.is_some());
            }
            if let Some(slot) = slot {
                fill.verification.check_early(&mut cache.store, slot);
            }
        }
    }

    fn needs_renewing(&self, packet: &StoredPacket<'_>, now: Time) -> bool {
        let is_lasting =
            || Data::parse(packet.wire).is_ok_and(|data| data.freshness > LEASES_WORTH_RENEWING * self.lease);
        packet.fresh_until != Time(0) && packet.fresh_until.since(now) < 3 * self.lease && is_lasting()
    }

    pub fn on_fetched(
        &mut self,
        found: Option<&[u8]>,
        fill: &mut FillPipeline,
        cache: &mut KernelCache,
        tables: &Tables,
        now: Time,
    ) {
        self.under_way = self.under_way.saturating_sub(1);
        let Some(data) = found.and_then(|wire| Data::parse(wire).ok()).filter(Data::is_shareable) else {
            self.counts.fetches_failed += 1;
            return;
        };
        self.counts.fetched += 1;
        let name = name::hash(&cache.secret, data.name());
        let bytes = framed(data.wire);
        let note = Frame::parse(&bytes).map(|frame| NoCacheNote::key(&cache.secret, &bytes[..], &frame, name));
        if note.is_ok_and(|key| !tables.is_no_cache(key)) {
            fill.on_data(cache, &data, name, FaceKey::zeroed(), Event::ADMITTED, now);
            if let Some(slot) = cache.store.slot(name) {
                fill.verification.check_early(&mut cache.store, slot);
            }
        }
    }

    /// Gives the Data or the Nack for an Interest that the forwarder has routed to this monitor's prefix.
    pub fn answer(&mut self, interest: &[u8], cache: &KernelCache, now: Time) -> Vec<u8> {
        let bytes = framed(interest);
        let store = &cache.store;
        let found = Frame::parse(&bytes).ok().filter(|frame| frame.packet.kind == tlv::INTEREST).and_then(|frame| {
            let name = frame.packet.name.of(&bytes);
            let packet = store.storage.packet(store.slot(name::hash(&cache.secret, name))?);
            let is_fresh_enough = !frame.packet.has(MUST_BE_FRESH) || now < packet.fresh_until;
            (packet.name.of(packet.wire) == name && !packet.is_unverified && is_fresh_enough)
                .then(|| packet.wire.to_vec())
        });
        self.counts.answered += u64::from(found.is_some());
        self.counts.nacked += u64::from(found.is_none());
        found.unwrap_or_else(|| forwarder::no_route(interest))
    }
}

/// A packet as the programs' parser would see it.
fn framed(packet: &[u8]) -> Vec<u8> {
    [&[0; 12][..], &ETHERTYPE_NDN.to_be_bytes(), packet].concat()
}

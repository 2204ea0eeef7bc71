//! What a monitor does besides: it fetches the Data that it is assigned, and ends the path of each
//! hinted Interest that its kernel has passed up.

use std::time::Duration;

use ndn_xdp_common::{
    decide::no_cache_note::NoCacheNote,
    face::FaceKey,
    hash::NameHash,
    layout::{Event, Time},
    wire::{Frame, data::Data, envelope::ETHERTYPE_NDN, packet::MUST_BE_FRESH, tlv},
};

use crate::{
    agent::Engine,
    cache::Cache,
    controller::message::Held,
    forwarder,
    kernel::{self, KernelShelf},
    name::{self, Name},
};

/// Fetches that are under way at one time.
const WINDOW: usize = 32;
/// Data that stays fresh for this many leases is fetched again before it goes stale.
const LEASES_WORTH_RENEWING: u32 = 4;

#[derive(Default)]
pub struct Duties {
    /// It outlives the plan, so that a monitor that was cut off can confirm its contents at once.
    assigned: Vec<(NameHash, Name)>,
    lease: Duration,
    /// The first that has not been looked at since the last plan.
    next: usize,
    under_way: usize,
}

impl Duties {
    pub fn len(&self) -> usize {
        self.assigned.len()
    }

    pub fn assign<'a>(&mut self, names: impl Iterator<Item = &'a [u8]>, lease: Duration, cache: &Cache<KernelShelf>) {
        let names = names.map(|name| (name::hash(&cache.secret, name), Name::from_components(name)));
        self.assigned = names
            .filter(|(hash, name)| cache.store.is_kept(*hash) && !cache.policy.is_never(name.as_bytes()))
            .collect();
        // A round that slow names have held up goes on, so that they cannot starve those behind them.
        (self.lease, self.next) =
            (lease, if self.next < self.assigned.len() && self.under_way > 0 { self.next } else { 0 });
    }

    pub fn holds(&self, cache: &Cache<KernelShelf>, now: Time) -> impl Iterator<Item = (&[u8], Held)> {
        self.assigned.iter().filter_map(move |(hash, name)| {
            let packet =
                Some(cache.store.shelf.packet(cache.store.slot(*hash)?)).filter(|packet| !packet.is_withheld)?;
            // A report may be nearly a lease old by the time that its plan starts one.
            Some((
                name.as_bytes(),
                if packet.fresh_until.since(now) > 2 * self.lease { Held::Fresh } else { Held::Stale },
            ))
        })
    }
}

/// A packet as the programs' parser would see it.
fn framed(packet: &[u8]) -> Vec<u8> {
    [&[0; 12][..], &ETHERTYPE_NDN.to_be_bytes(), packet].concat()
}

impl Engine {
    pub(super) fn fetch_missing(&mut self, now: Time) {
        while self.cache.orders().is_some()
            && let Some(duties) =
                self.coordination.as_mut().map(|it| &mut it.duties).filter(|duties| duties.under_way < WINDOW)
            && let Some((hash, name)) = duties.assigned.get(duties.next)
        {
            duties.next += 1;
            let stored = self.cache.store.slot(*hash).map(|slot| (slot, self.cache.store.shelf.packet(slot)));
            let is_due = stored.is_none_or(|(_, packet)| {
                let is_lasting =
                    || Data::parse(packet.wire).is_ok_and(|data| data.freshness > LEASES_WORTH_RENEWING * duties.lease);
                packet.fresh_until != Time(0) && packet.fresh_until.since(now) < 3 * duties.lease && is_lasting()
            });
            if is_due {
                duties.under_way += 1;
                self.errands.fetch_content(name.clone(), stored.is_some());
            }
            if let Some((slot, _)) = stored {
                self.check_early(slot);
            }
        }
    }

    pub(in crate::agent) fn on_content_fetched(&mut self, found: Option<&[u8]>) {
        let (Some(coordination), now) = (&mut self.coordination, kernel::now()) else { return };
        coordination.duties.under_way = coordination.duties.under_way.saturating_sub(1);
        let data = found.and_then(|wire| Data::parse(wire).ok()).filter(Data::is_shareable);
        *if data.is_some() { &mut coordination.counters.fetched } else { &mut coordination.counters.fetches_failed } +=
            1;
        if let Some(data) = data
            && let name = name::hash(&self.cache.secret, data.name())
            && !self.came_with_no_cache(&data, name)
        {
            // The news of its arrival may still be in the ring buffer.
            self.drain();
            self.on_data(&data, name, <FaceKey as bytemuck::Zeroable>::zeroed(), Event::ADMITTED, now);
            self.cache.store.slot(name).inspect(|&slot| self.check_early(slot));
        }
        self.fetch_missing(now);
    }

    fn came_with_no_cache(&self, data: &Data<'_>, name: NameHash) -> bool {
        let bytes = framed(data.wire);
        let key = Frame::parse(&bytes).map(|frame| NoCacheNote::key(&self.cache.secret, &bytes[..], &frame, name));
        !key.is_ok_and(|key| !self.tables.is_no_cache(key))
    }

    /// The forwarder has routed an Interest to this monitor's prefix.
    pub(in crate::agent) fn on_hinted_interest(&mut self, interest: &[u8]) {
        let (bytes, store) = (framed(interest), &self.cache.store);
        let found = Frame::parse(&bytes).ok().filter(|frame| frame.packet.kind == tlv::INTEREST).and_then(|frame| {
            let name = frame.packet.name.of(&bytes);
            let packet = store.shelf.packet(store.slot(name::hash(&self.cache.secret, name))?);
            let is_fresh_enough = !frame.packet.has(MUST_BE_FRESH) || kernel::now() < packet.fresh_until;
            (packet.name.of(packet.wire) == name && !packet.is_withheld && is_fresh_enough)
                .then(|| packet.wire.to_vec())
        });
        if let Some(counters) = self.coordination.as_mut().map(|it| &mut it.counters) {
            *if found.is_some() { &mut counters.answered } else { &mut counters.nacked } += 1;
        }
        self.errands.reply(found.unwrap_or_else(|| forwarder::no_route(interest)));
    }
}

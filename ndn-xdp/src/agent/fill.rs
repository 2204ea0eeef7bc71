//! What the agent does with each event from the kernel.

use ndn_xdp_common::{
    decide::face::FaceKey,
    layout::{Event, Time},
    wire::data::Data,
};
use serde::{Deserialize, Serialize};

use super::Engine;
use crate::{
    defence::{FaceId, Request},
    kernel::Packet,
    name,
    store::SlotId,
};

/// What became of the Data that the kernel offered.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Fills {
    pub stored: u64,
    pub renewed: u64,
    pub refused: u64,
    pub not_cacheable: u64,
    pub reassembly_failed: u64,
}

impl Engine {
    /// Leaves out the VLAN, which XDP may not have seen.
    pub(super) fn face_id(&self, face: FaceKey) -> FaceId {
        FaceId(self.cache.secret.words([face.ifindex.into(), face.peer]))
    }

    pub(super) fn on_request(&mut self, event: Event, components: &[u8]) {
        let (is_hit, store) = (event.flags & Event::HIT != 0, &self.cache.store);
        if !is_hit && event.flags & Event::CAN_BE_PREFIX != 0 {
            self.aliases.on_prefix_miss(event.name, event.face, event.at);
        }
        // The request counts for the Data that it names, which may be by a prefix or with a digest.
        let exact = name::without_digest(components);
        let name = if exact.len() < components.len() { name::hash(&self.cache.secret, exact) } else { event.name };
        let slot = store.slot(name).or_else(|| store.shelf.alias(name).filter(|_| is_hit));
        let name = slot.and_then(|slot| store.name_in(slot)).unwrap_or(name);
        let request = Request { name, components: exact, face: self.face_id(event.face), at: event.at, slot };
        self.cache.on_request(&request, is_hit);
    }

    pub(super) fn on_frame(&mut self, event: Event, frame: &[u8], now: Time) {
        let Some((first, packet)) = self.reassembler.push(event, frame, now) else { return };
        let data = Data::parse(&packet).ok().filter(|data| first.flags & Event::ADMITTED != 0 && data.is_shareable());
        let Some(data) = data else { return self.fills.not_cacheable += 1 };
        if self.aliases.is_fetched_by_prefix(data.name(), first.face, &self.cache.secret) {
            let (name, face) = (name::hash(&self.cache.secret, data.name()), self.face_id(first.face));
            let slot = self.cache.store.slot(name);
            self.cache.admission.on_request(&Request { name, components: data.name(), face, at: now, slot });
        }
        match self.store_data(data, first, now) {
            Some(slot) => self.aliases.on_data(&mut self.cache.store.shelf, slot, first.face, &self.cache.secret, now),
            None => self.fills.refused += 1,
        }
    }

    fn store_data(&mut self, data: Data<'_>, event: Event, now: Time) -> Option<SlotId> {
        let name = name::hash(&self.cache.secret, data.name());
        // The lists may have changed while the event waited.
        if self.cache.policy.is_never(data.name()) || self.cache.is_black_listed(name, data.name()) {
            return None;
        }
        // Data that ingress did not see may be an old copy from the forwarder's own store.
        let arrived = Some(event.at)
            .filter(|&at| at != Time(0))
            .or_else(|| self.cache.policy.trusts_fresh(data.name()).then_some(now));
        let fresh_until = arrived.map_or(Time(0), |arrived| arrived.after(data.freshness));
        let packet = Packet { wire: data.wire, name: data.name, fresh_until };
        if let Some(slot) =
            self.cache.store.slot(name).filter(|&slot| self.cache.store.shelf.packet(slot).wire == data.wire)
        {
            self.cache.store.shelf.renew(slot, fresh_until, now);
            self.fills.renewed += 1;
            return Some(slot);
        }
        let slot = self.cache.offer(name, &packet, event.flags, self.face_id(event.face), now)?;
        self.fills.stored += 1;
        Some(slot)
    }
}

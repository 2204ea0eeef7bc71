//! What the agent does with each event from the kernel.

use ndn_xdp_common::{
    face::{Answerer, FaceKey},
    hash::NameHash,
    layout::{Event, Time},
    wire::data::Data,
};
use serde::{Deserialize, Serialize};

use super::{Engine, arrivals::Arrivals, nat::Verdict, reassembly::Whole};
use crate::{
    defence::{FaceId, Request},
    kernel::Packet,
    name::{self, Name},
    store::{Shelf, SlotId},
};

/// What became of the Data that the kernel offered.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Fills {
    pub stored: u64,
    pub renewed: u64,
    pub refused: u64,
    pub not_cacheable: u64,
    pub reassembly_failed: u64,
    /// An agent of an earlier release does not report it.
    #[serde(default)]
    pub not_forwarder: u64,
}

/// What is needed to store a packet, besides its bytes.
#[derive(Clone, Copy)]
pub struct Fill {
    pub name: NameHash,
    /// Where the forwarder sent it.
    pub face: FaceKey,
    pub flags: u32,
    pub fresh_until: Time,
}

impl Engine {
    /// Leaves out the VLAN, which XDP may not have seen.
    pub(super) fn face_id(&self, face: FaceKey) -> FaceId {
        FaceId(self.cache.secret.words([face.ifindex.into(), face.peer]))
    }

    pub(super) fn on_request(&mut self, event: Event, components: &[u8]) {
        let (is_hit, store) = (event.flags & Event::HIT != 0, &self.cache.store);
        let (asked, can_be_prefix) = (NameHash(event.key), event.flags & Event::CAN_BE_PREFIX != 0);
        if !is_hit && can_be_prefix {
            self.aliases.on_prefix_miss(asked, event.face, event.at);
        }
        // The request counts for the Data that it names, which may be by a prefix or with a digest.
        let exact = name::without_digest(components);
        let name = if exact.len() < components.len() { name::hash(&self.cache.secret, exact) } else { asked };
        let was_found = |slot: &SlotId| is_hit || can_be_prefix && store.shelf.packet(*slot).is_withheld;
        let slot = store.slot(name).or_else(|| store.shelf.alias(name).filter(was_found));
        let name = slot.and_then(|slot| store.name_in(slot)).unwrap_or(name);
        let request = Request { name, components: exact, face: self.face_id(event.face), at: event.at, slot };
        self.cache.on_request(&request, is_hit);
        if let Some(coordination) = &mut self.coordination
            && event.flags & Event::FROM_ROUTER == 0
        {
            let aliased = slot.filter(|_| can_be_prefix).map(|slot| self.cache.store.shelf.name(slot));
            coordination.count(&Request { components: aliased.unwrap_or(exact), ..request });
        }
        if let Some(slot) = slot.filter(|_| !is_hit) {
            self.on_withheld_hit(slot, request.face, event.at);
        }
    }

    pub(super) fn on_frame(&mut self, event: Event, frame: &[u8], now: Time) {
        let Some(Whole { event: first, route, packet }) = self.reassembler.push(event, frame, now) else { return };
        let verdict = if first.flags & Event::TRANSLATED == 0 {
            self.nat.on_local_data()
        } else {
            self.nat.on_translated_data(&route, first.key as u32, now)
        };
        if !self.heed(verdict) {
            self.fills.not_forwarder += 1;
            return;
        }
        let data = Data::parse(&packet).ok().filter(|data| first.flags & Event::ADMITTED != 0 && data.is_shareable());
        let Some(data) = data else {
            self.fills.not_cacheable += 1;
            return self.vet_unreadable(&packet, &first, now);
        };
        let name = name::hash(&self.cache.secret, data.name());
        if self.aliases.is_fetched_by_prefix(data.name(), first.face, &self.cache.secret) {
            let (face, slot) = (self.face_id(first.face), self.cache.store.slot(name));
            self.cache.admission.on_request(&Request { name, components: data.name(), face, at: now, slot });
        }
        self.on_data(&data, name, first.face, first.flags, now);
    }

    /// Lets a face be served, if it is the forwarder that has answered it from behind this host's NAT.
    pub(super) fn check_answerer(&mut self, event: Event, now: Time) {
        let Some((place, face)) = self.tables.udp_face(&event.face, &self.cache.secret) else { return };
        let verdict = self.nat.on_translated_data(&face.route_out(), event.key as u32, now);
        if self.heed(verdict) {
            self.tables.set_answerer(place, Answerer::FORWARDER_BEHIND_NAT);
        }
    }

    /// True if the sender is the forwarder.
    fn heed(&mut self, verdict: Verdict) -> bool {
        if verdict == Verdict::Displaces {
            self.erase(&Name::default());
            self.arrivals = Arrivals::default();
            self.tables.forget_faces(|face| face.answerer == Answerer::FORWARDER_BEHIND_NAT);
        }
        verdict != Verdict::Refused
    }

    pub(super) fn on_data(&mut self, data: &Data<'_>, name: NameHash, face: FaceKey, flags: u32, now: Time) {
        self.learn_certificate(data);
        let arrival = self.arrivals.of(name, data.wire);
        let arrived = arrival.map(|it| it.at).or_else(|| self.cache.policy.trusts_fresh(data.name()).then_some(now));
        let fresh_until = arrived.map_or(Time(0), |arrived| arrived.after(data.freshness));
        let store = &mut self.cache.store;
        let Some(slot) = store.slot(name).filter(|&slot| store.shelf.packet(slot).wire == data.wire) else {
            return self.vet(data, Fill { name, face, flags, fresh_until }, arrival.map(|it| it.sender), now);
        };
        store.shelf.renew(slot, fresh_until, now);
        self.fills.renewed += 1;
        self.aliases.on_data(&mut store.shelf, slot, face, &self.cache.secret, now);
        self.on_withheld_hit(slot, self.face_id(face), now);
    }

    pub(super) fn store(&mut self, data: &Data<'_>, fill: Fill, is_withheld: bool, now: Time) -> Option<SlotId> {
        let Fill { name, face, flags, fresh_until } = fill;
        // The lists may have changed while the Data waited.
        let is_listed = self.cache.policy.is_never(data.name()) || self.cache.is_black_listed(name, data.name());
        let (packet, id) = (Packet { wire: data.wire, name: data.name, fresh_until, is_withheld }, self.face_id(face));
        let Some(slot) = (!is_listed).then(|| self.cache.offer(name, &packet, flags, id, now)).flatten() else {
            self.fills.refused += 1;
            return None;
        };
        self.fills.stored += 1;
        self.aliases.on_data(&mut self.cache.store.shelf, slot, face, &self.cache.secret, now);
        Some(slot)
    }
}

//! Data's last step: whether it earns a place, and which entries make room for it.

use ndn_xdp_common::{events::Event, hash::NameHash};

use super::Cache;
use crate::{
    defence::{Request, pollution::Candidate},
    policy::ReplacementKind,
    quotas::QuotaId,
    store::{Listener, SlotId, Storage},
};

impl<S: Storage> Cache<S> {
    /// Stores Data that has passed the gate with `flags`, if it earns a place. It is on its way to the face of `request`.
    pub fn offer(&mut self, request: &Request<'_>, packet: &S::Packet<'_>, flags: u32) -> Option<SlotId> {
        let name = request.name;
        let now = request.at;
        let cost = S::cost(packet);
        self.forget_removed();
        if self.store.slot(name).is_none() && !self.store.is_kept(name) {
            let is_elsewhere = self.orders.as_ref().is_some_and(|orders| orders.elsewhere.contains(&name));
            if is_elsewhere
                || cost > self.store.limits().memory
                || flags & Event::IF_ROOM != 0 && self.store.room() < cost
            {
                return None;
            }
            self.admit_over_victims(request, cost)?;
        }
        let slot = self.store.insert(name, packet, now).or_else(|| {
            // A pinned name outranks the white-list.
            if !self.pins.contains(&name) {
                return None;
            }
            let kept = self.store.keep(self.pins.clone());
            let slot = self.store.insert(name, packet, now);
            self.store.keep(kept);
            slot
        })?;
        self.note_stored(name, request.components, slot);
        Some(slot)
    }

    /// Makes room by evicting only entries that are worth no more than the new one, if the policy has a notion of worth.
    fn admit_over_victims(&mut self, request: &Request<'_>, cost: usize) -> Option<()> {
        let Some(filter) = self.admission.filter() else { return Some(()) };
        filter.on_data(request, self.store.room() < cost);
        if self.policy.observe_only {
            return Some(());
        }
        let quota = self.quotas.find(request.components);
        let room = self.store.limits().room_of(cost);
        loop {
            let at_cap = quota.filter(|_| self.quotas.would_exceed_cap(quota, room));
            if at_cap.is_none() && self.store.room() >= cost {
                return Some(());
            }
            let victim = match at_cap {
                Some(quota) => self.victim_under(quota)?,
                None => self.victim_for(request, quota, room)?,
            };
            let is_reserved = self.quotas.has_reserved(quota, room);
            let candidate = Candidate { name: request.name, components: request.components, room, is_reserved };
            if !is_reserved && !self.admission.filter()?.admits(&candidate, victim) {
                return None;
            }
            self.store.evict(victim);
            self.forget_removed();
        }
    }

    fn victim_for(&mut self, request: &Request<'_>, quota: Option<QuotaId>, room: f32) -> Option<SlotId> {
        let is_free_to_choose = self.policy.store.replacement == ReplacementKind::Auto;
        // A prefix that is still filling its reserve takes from the others.
        let own = quota.filter(|_| !self.quotas.has_reserved(quota, room));
        let in_order =
            |cache: &mut Self| cache.store.victim(request.at).filter(|&slot| !cache.quotas.protects(slot, own));
        if !is_free_to_choose && let Some(victim) = in_order(self) {
            return Some(victim);
        }
        let store = &self.store;
        let quotas = &self.quotas;
        let is_evictable =
            |slot: SlotId| store.name_in(slot).is_some_and(|name| !store.is_kept(name)) && !quotas.protects(slot, own);
        self.admission.filter()?.weakest(&is_evictable).or_else(|| in_order(self))
    }

    fn victim_under(&mut self, quota: QuotaId) -> Option<SlotId> {
        let filter = self.admission.filter()?;
        let store = &self.store;
        let sample =
            self.quotas.sample(quota).filter(|&slot| store.name_in(slot).is_some_and(|name| !store.is_kept(name)));
        sample.min_by(|&a, &b| filter.worth(a).total_cmp(&filter.worth(b)))
    }

    /// Tells the filter and the quotas of an entry.
    fn note_stored(&mut self, name: NameHash, components: &[u8], slot: SlotId) {
        self.forget_removed();
        let Some(filter) = self.admission.filter() else { return };
        let room = self.store.limits().room_of(self.store.cost_in(slot));
        let quota = self.quotas.find(components);
        filter
            .on_stored(&Candidate { name, components, room, is_reserved: self.quotas.has_reserved(quota, room) }, slot);
        if let Some(quota) = quota {
            self.quotas.on_stored(quota, slot, room);
        }
    }

    pub(super) fn forget_removed(&mut self) {
        let mut filter = self.admission.filter();
        for slot in self.store.take_removed(Listener::Admission) {
            self.quotas.on_removed(slot);
            if let Some(filter) = &mut filter {
                filter.on_removed(slot);
            }
        }
    }

    /// For a new filter, new quotas or an entry that was not offered.
    pub(super) fn count_again(&mut self, slot: SlotId) {
        let Some(name) = self.store.name_in(slot) else { return };
        let components = self.store.storage.name(slot).to_vec();
        self.quotas.on_removed(slot);
        self.note_stored(name, &components, slot);
    }

    /// False if no prefix is over its cap.
    pub(super) fn evict_one_over_cap(&mut self) -> bool {
        self.forget_removed();
        for quota in self.quotas.ids() {
            if !self.policy.observe_only
                && self.quotas.would_exceed_cap(Some(quota), 0.0)
                && let Some(victim) = self.victim_under(quota)
            {
                self.store.evict(victim);
                return true;
            }
        }
        false
    }
}

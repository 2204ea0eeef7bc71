//! Which Data is stored: that which promises the most hits for its room, as far as its askers' shares allow.

use ndn_xdp_common::hash::NameHash;

use super::{
    account::{AccountId, Outcome, Owner},
    entries::{Entries, Entry},
    habits::Familiarity,
    history::{History, Place, Valuation},
    shares::Shares,
};
use crate::{
    defence::{
        FaceId, Request,
        pollution::{AdmissionFilter, Candidate, Share, Weights},
    },
    store::{Limits, SlotId},
};

/// Where memory is the tighter limit, the history is made for entries of this size.
const SMALL_ENTRY: usize = 1024;

pub struct FairFilter {
    history: History,
    entries: Entries,
    pub shares: Shares,
    slots: usize,
    requests: u32,
}

/// What came of a request.
pub struct Heard {
    pub account: AccountId,
    pub familiarity: Familiarity,
    pub outcome: Outcome,
    /// None unless the face's discount has decided it.
    pub is_lost_repeat: Option<bool>,
}

impl FairFilter {
    pub fn new(limits: Limits) -> Self {
        let capacity = limits.capacity.min(limits.memory / SMALL_ENTRY).max(1);
        Self {
            history: History::new(capacity),
            entries: Entries::default(),
            shares: Shares::new(capacity),
            slots: limits.capacity,
            requests: 0,
        }
    }

    pub fn on_request(&mut self, request: &Request<'_>) -> Heard {
        self.requests = self.requests.wrapping_add(1);
        let account = self.shares.identify(request.face, request.interface, request.at);
        let place = self.history.find_or_add(request.name, &self.shares);
        let familiarity = self.history.familiarity(place, account);
        self.shares.note_habits(account, familiarity);
        self.history.count(place, account, &self.shares);

        let gross_worth = self.value(place).gross_worth;
        let outcome = match request.slot.and_then(|slot| Some((slot, *self.entries.get(slot)?))) {
            Some((slot, entry)) => {
                if let Some(holder) = entry.holder.filter(|_| familiarity.repeated_after.is_none()) {
                    self.shares.share_cost(holder, account, entry.room, self.requests.wrapping_sub(entry.since));
                }
                self.place_in(place, slot, entry.room, entry.holder.is_some());
                Outcome::Hit(entry.holder)
            }
            None if familiarity.has_data && gross_worth > self.entries.bar * self.shares.caps.usual_room => {
                Outcome::Denied
            }
            None => Outcome::Miss,
        };
        let is_lost_repeat = self.shares.on_request(account, familiarity, outcome, gross_worth);
        self.shares.review_if_due(request.at);
        Heard { account, familiarity, outcome, is_lost_repeat }
    }

    /// Whether the name is worth no more than the usual victim.
    pub fn would_lose(&self, name: NameHash) -> bool {
        let bar = self.entries.bar * self.shares.caps.usual_room;
        self.history.find(name).is_some_and(|place| self.value(place).worth <= bar)
    }

    fn value(&self, place: Place) -> Valuation {
        self.history.value(self.history.ranks(place), &self.shares)
    }

    fn place_in(&mut self, place: Place, slot: SlotId, room: f32, is_charged: bool) {
        let holder = is_charged.then(|| self.value(place).holder);
        let entry = Entry { ranks: self.history.ranks(place), room, holder, since: self.requests };
        self.entries.set(slot, entry, &mut self.shares);
    }

    fn describe(&self, id: AccountId) -> Option<Share> {
        let account = self.shares.account(id);
        Some(Share {
            face: match account.owner? {
                Owner::Face(face) => Some(face),
                Owner::Newcomers(_) => None,
            },
            interface: account.interface,
            weight: account.weight,
            share: self.shares.least_share(id),
            held: (account.held as f32 / self.slots as f32).min(1.0),
            entries: account.entries,
            discount: self.shares.discount(id),
        })
    }

    pub fn share_of(&self, face: FaceId, interface: u32) -> Option<Share> {
        self.describe(self.shares.find(face, interface)?)
    }

    pub fn sponsor_of(&self, name: NameHash, slot: Option<SlotId>) -> Option<Share> {
        self.describe(match slot {
            Some(slot) => self.entries.get(slot)?.holder?,
            None => self.value(self.history.find(name)?).holder,
        })
    }
}

impl AdmissionFilter for FairFilter {
    fn set_weights(&mut self, weights: Weights) {
        self.shares.set_weights(weights);
    }

    fn on_data(&mut self, request: &Request<'_>, is_store_full: bool) {
        // Its Interest was not sampled.
        if self.history.find(request.name).is_none() {
            self.on_request(request);
        }
        if let Some(place) = self.history.find(request.name) {
            self.history.on_data(place);
        }
        self.shares.on_data(request.face, request.interface, is_store_full);
    }

    fn weakest(&mut self, is_evictable: &dyn Fn(SlotId) -> bool) -> Option<SlotId> {
        self.entries.weakest(&self.history, &self.shares, is_evictable)
    }

    fn worth(&self, slot: SlotId) -> f32 {
        self.entries.worth(slot, &self.history, &self.shares)
    }

    fn admits(&mut self, candidate: &Candidate, victim: SlotId) -> bool {
        let Some(place) = self.history.find(candidate.name) else { return false };
        let valuation = self.value(place);
        let victims_holder = self.entries.get(victim).and_then(|entry| entry.holder);
        !self.history.is_part_of_scan(place)
            && valuation.worth / candidate.room >= self.worth(victim)
            && self.shares.may_displace(valuation.holder, candidate.room, victims_holder)
    }

    fn on_stored(&mut self, candidate: &Candidate, slot: SlotId) {
        let place = self.history.find_or_add(candidate.name, &self.shares);
        self.history.on_data(place);
        self.place_in(place, slot, candidate.room, !candidate.is_reserved);
    }

    fn on_removed(&mut self, slot: SlotId) {
        self.entries.set(slot, Entry::default(), &mut self.shares);
    }
}

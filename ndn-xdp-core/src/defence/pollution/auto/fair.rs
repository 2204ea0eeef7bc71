//! Which Data is stored: that which promises the most hits for its room, as far as its askers' shares allow.
//!
//! No forecast can tell whether a file will be fetched a second time. So a download's segments are stored *on trial*,
//! within their face's cap, and for as long as LRU would keep them. A face whose trials fail gets few more.

use std::num::NonZeroU64;

use ndn_xdp_common::hash::NameHash;

use super::{
    account::{Outcome, Owner},
    account_id::AccountId,
    downloads::{Downloads, FileId, Segment},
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
    downloads: Downloads,
    entries: Entries,
    pub shares: Shares,
    slots: usize,
    requests: u32,
}

/// What came of a request.
pub struct RequestOutcome {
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
            downloads: Downloads::new(),
            entries: Entries::default(),
            shares: Shares::new(capacity),
            slots: limits.capacity,
            requests: 0,
        }
    }

    pub fn on_request(&mut self, request: &Request<'_>) -> RequestOutcome {
        self.requests = self.requests.wrapping_add(1);
        let account = self.shares.identify(request.face, request.interface, request.at);
        let place = self.history.find_or_add(request.name, &self.shares);
        let familiarity = self.history.familiarity(place, account);
        self.shares.note_habits(account, familiarity);
        self.history.count(place, account, &self.shares);
        if familiarity.is_new && self.downloads.is_continued_by(request.components) {
            self.history.mark_new_segment(place);
        }
        self.entries.misses += u64::from(request.slot.is_none());

        let gross_worth = self.value(place).gross_worth;
        let outcome = match request.slot.and_then(|slot| Some((slot, *self.entries.get(slot)?))) {
            Some((slot, entry)) => {
                if let Some(holder) = entry.holder.filter(|_| familiarity.repeated_after.is_none()) {
                    self.shares.share_cost(holder, account, entry.room, self.requests.wrapping_sub(entry.since));
                }
                if let Some(holder) = entry.holder.filter(|_| entry.trial_ends.is_some()) {
                    self.shares.count_trial(holder, -entry.room);
                }
                let entry_now = self.entry_of(place, entry.room, entry.holder.is_some());
                self.entries.set(slot, entry_now, &mut self.shares);
                Outcome::Hit(entry.holder)
            }
            None if familiarity.has_data && gross_worth > self.usual_victims_worth() => Outcome::Denied,
            None => Outcome::Miss,
        };
        let is_lost_repeat = self.shares.on_request(account, familiarity, outcome, gross_worth);
        self.shares.review_if_due(request.at);
        RequestOutcome { account, familiarity, outcome, is_lost_repeat }
    }

    /// Whether the name is worth no more than the usual victim.
    pub fn would_lose(&self, name: NameHash) -> bool {
        self.history.find(name).is_some_and(|place| self.value(place).worth <= self.usual_victims_worth())
    }

    fn usual_victims_worth(&self) -> f32 {
        self.entries.bar * self.shares.caps.usual_room
    }

    fn value(&self, place: Place) -> Valuation {
        self.history.value(self.history.ranks(place), &self.shares)
    }

    fn entry_of(&self, place: Place, room: f32, is_charged: bool) -> Entry {
        Entry {
            ranks: self.history.ranks(place),
            room,
            holder: is_charged.then(|| self.value(place).holder),
            since: self.requests,
            is_asked_once: self.history.is_asked_once(place),
            ..Entry::default()
        }
    }

    /// A file that is larger than its room keeps its start, and does not evict each segment before its turn.
    fn admits_segment(&self, candidate: &Candidate<'_>, holder: AccountId, victim: &Entry) -> bool {
        if victim.file == file_of(candidate) || self.entries.is_on_trial(victim) {
            return false;
        }
        let is_spare =
            victim.is_asked_once || victim.holder.is_some_and(|it| it != holder && self.shares.can_spare(it));
        // Of two files that nobody has fetched again, the newer is the better guess.
        victim.is_downloaded || is_spare && self.shares.may_try(holder, candidate.room)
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

fn file_of(candidate: &Candidate<'_>) -> Option<FileId> {
    Segment::of(candidate.components).map(|segment| segment.file)
}

impl AdmissionFilter for FairFilter {
    fn set_weights(&mut self, weights: Weights) {
        self.shares.set_weights(weights);
    }

    fn on_data(&mut self, request: &Request<'_>, is_store_full: bool) {
        let place = self.history.find(request.name).or_else(|| {
            // Its Interest was not sampled.
            self.on_request(request);
            self.history.find(request.name)
        });
        if let Some(place) = place {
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

    fn admits(&mut self, candidate: &Candidate<'_>, victim: SlotId) -> bool {
        let Some(place) = self.history.find(candidate.name) else { return false };
        let Valuation { worth, holder, .. } = self.value(place);
        let entry = self.entries.get(victim).copied().unwrap_or_default();
        let is_better = !self.history.is_part_of_scan(place) && worth / candidate.room >= self.worth(victim);
        (is_better || self.history.is_new_segment(place) && self.admits_segment(candidate, holder, &entry))
            && self.shares.may_displace(holder, candidate.room, entry.holder)
    }

    fn on_stored(&mut self, candidate: &Candidate<'_>, slot: SlotId) {
        let place = self.history.find_or_add(candidate.name, &self.shares);
        self.history.on_data(place);
        let mut entry = self.entry_of(place, candidate.room, !candidate.is_reserved);
        entry.file = entry.is_asked_once.then(|| file_of(candidate)).flatten();
        entry.is_downloaded = self.history.is_new_segment(place);
        if let Some(holder) = entry.holder.filter(|&it| entry.is_downloaded && self.shares.may_try(it, entry.room)) {
            self.shares.count_trial(holder, entry.room);
            entry.trial_ends = NonZeroU64::new(self.entries.misses + (self.slots as f32 / entry.room) as u64);
        }
        self.entries.set(slot, entry, &mut self.shares);
    }

    fn on_removed(&mut self, slot: SlotId) {
        self.entries.set(slot, Entry::default(), &mut self.shares);
    }
}

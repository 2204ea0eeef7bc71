//! The stored entries: what each is worth, who is charged for it, and which one goes next.

use std::num::NonZeroU64;

use ndn_xdp_common::hash::scramble;

use super::{
    account_id::AccountId,
    downloads::FileId,
    history::{History, Ranks},
    shares::Shares,
};
use crate::store::SlotId;

/// Stored names that are compared to find a victim.
const SAMPLE: usize = 32;
/// A victim that is spared is compared with this many more candidates, which saves most samples.
const VICTIM_REUSES: u32 = 7;

#[derive(Clone, Copy, Default)]
pub struct Entry {
    pub ranks: Ranks,
    /// The room that it takes, in slots. Zero if the slot is empty.
    pub room: f32,
    /// Nobody is charged for reserved room.
    pub holder: Option<AccountId>,
    /// The number of the request with which this holder's charge began.
    pub since: u32,
    pub is_asked_once: bool,
    /// If it has been asked for once: the file that its name would belong to, and whether it came in a download.
    pub file: Option<FileId>,
    pub is_downloaded: bool,
    /// If it was stored on trial, the number of the miss with which that ends.
    pub trial_ends: Option<NonZeroU64>,
}

#[derive(Default)]
pub struct Entries {
    entries: Vec<Entry>,
    draws: u64,
    /// The requests that have missed, which is the clock of trials.
    pub misses: u64,
    /// The last sample's weakest, until it is used or replaced, and the candidates that it has beaten.
    spared: Option<(SlotId, u32)>,
    /// What the weakest of recent samples was worth for each slot of room.
    pub bar: f32,
}

impl Entries {
    pub fn get(&self, slot: SlotId) -> Option<&Entry> {
        self.entries.get(slot.0 as usize).filter(|entry| entry.room > 0.0)
    }

    /// Moves the charge from the slot's former entry to this one.
    pub fn set(&mut self, slot: SlotId, entry: Entry, shares: &mut Shares) {
        self.entries.resize(self.entries.len().max(slot.0 as usize + 1), Entry::default());
        self.spared.take_if(|spared| spared.0 == slot);
        let former = std::mem::replace(&mut self.entries[slot.0 as usize], entry);
        if let Some(holder) = former.holder {
            shares.release(holder, former.room);
        }
        if let Some(holder) = entry.holder {
            shares.charge(holder, entry.room);
        }
    }

    /// For each slot of room.
    pub fn worth(&self, slot: SlotId, history: &History, shares: &Shares) -> f32 {
        match self.get(slot) {
            Some(entry) if self.is_on_trial(entry) => f32::MAX,
            Some(entry) => history.value(entry.ranks, shares).worth / entry.room,
            None => 0.0,
        }
    }

    pub fn is_on_trial(&self, entry: &Entry) -> bool {
        entry.trial_ends.is_some_and(|end| self.misses < end.get())
    }

    /// The least worthy of a sample.
    pub fn weakest(
        &mut self,
        history: &History,
        shares: &Shares,
        is_evictable: &dyn Fn(SlotId) -> bool,
    ) -> Option<SlotId> {
        if let Some((slot, uses)) = self.spared.filter(|&(slot, uses)| uses < VICTIM_REUSES && is_evictable(slot)) {
            self.spared = Some((slot, uses + 1));
            return Some(slot);
        }
        self.draws += 1;
        let mut position = scramble(self.draws);
        let mut least = f32::MAX;
        let mut weakest = None;
        for _ in 0..SAMPLE {
            // Steps of the golden ratio spread evenly over any number of slots.
            position = position.wrapping_add(0x9e37_79b9_7f4a_7c15);
            let slot = SlotId((((position >> 32) * self.entries.len() as u64) >> 32) as u32);
            let worth = self.worth(slot, history, shares);
            if worth < least && is_evictable(slot) {
                least = worth;
                weakest = Some(slot);
            }
        }
        self.spared = weakest.map(|slot| (slot, 0));
        if weakest.is_some() {
            self.bar += (least - self.bar) / 8.0;
        }
        weakest
    }
}

//! LRU, LFU-DA, GDSF and SLRU, which evict the entry of the lowest rank.
//!
//! Each entry is queued under the rank that it had when we last looked at its slot. Hits only raise
//! a rank, so an entry at the front whose slot has not changed is truly the lowest.

use ndn_xdp_common::time::Time;

use super::{Replacement, queue::Queue};
use crate::store::{EntryUse, SlotId, Storage};

/// What one request for one byte is worth. Whole numbers keep ties exact.
const UNIT: u64 = 1 << 20;
/// Past this many, every other step of the age is forgotten.
const MAX_AGES: usize = 1 << 16;

/// An entry's worth, and then its last use.
type Rank = (u64, Time);

#[derive(Clone, Copy, Default)]
struct QueuePosition {
    /// Removing an entry voids the ticket that it is queued under.
    ticket: u32,
    cost: u32,
    seen: EntryUse,
    /// Whether it is in SLRU's protected segment, if it is queued.
    is_protected: Option<bool>,
}

pub struct Ranked {
    kind: Replacement,
    positions: Vec<QueuePosition>,
    /// The entries on probation, which is all of them but under SLRU, and the protected ones.
    queues: [Queue<(Rank, SlotId, u32)>; 2],
    lengths: [usize; 2],
    /// The worth of recent victims, and when each went. A hit builds on the age at its own time.
    ages: Vec<(Time, u64)>,
}

impl Ranked {
    pub fn new(kind: Replacement) -> Self {
        Self { kind, positions: Vec::new(), queues: [Queue::new(), Queue::new()], lengths: [0; 2], ages: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.lengths[0] + self.lengths[1]
    }

    #[inline]
    pub fn contains(&self, slot: SlotId) -> bool {
        self.positions.get(slot.0 as usize).is_some_and(|position| position.is_protected.is_some())
    }

    pub fn insert(&mut self, slot: SlotId, cost: u32, storage: &impl Storage) {
        let index = slot.0 as usize;
        self.positions.resize(self.positions.len().max(index + 1), QueuePosition::default());
        self.positions[index].cost = cost;
        self.positions[index].seen = storage.usage(slot);
        self.enqueue(slot, false, self.rank(slot));
    }

    /// Queues an entry under the rank that it has now.
    pub fn requeue(&mut self, slot: SlotId, storage: &impl Storage) {
        if self.contains(slot) {
            self.remove(slot);
            self.positions[slot.0 as usize].seen = storage.usage(slot);
            self.enqueue(slot, false, self.rank(slot));
        }
    }

    #[inline]
    pub fn remove(&mut self, slot: SlotId) {
        let Some(position) = self.positions.get_mut(slot.0 as usize) else { return };
        position.ticket = position.ticket.wrapping_add(1);
        if let Some(is_protected) = position.is_protected.take() {
            self.lengths[usize::from(is_protected)] -= 1;
        }
    }

    /// Chooses the entry to evict now.
    pub fn victim(&mut self, storage: &impl Storage, now: Time) -> Option<SlotId> {
        // Hits go on while we look, and could keep every entry ahead of us for ever.
        let mut patience = 3 * self.len();
        loop {
            let is_overfull = matches!(self.kind, Replacement::Slru(percent)
                if self.lengths[1] * 100 > percent * self.len());
            let is_protected = is_overfull || self.lengths[0] == 0;
            let (rank, slot) = self.front(is_protected)?;
            let usage = storage.usage(slot);
            let was_used = std::mem::replace(&mut self.positions[slot.0 as usize].seen, usage) != usage && patience > 0;
            patience = patience.saturating_sub(1);
            if !was_used && !is_protected {
                self.note_age(now, rank.0);
                return Some(slot);
            }
            self.remove(slot);
            if was_used {
                self.enqueue(slot, matches!(self.kind, Replacement::Slru(_)), self.rank(slot));
            } else {
                // Back on probation, as its newest entry.
                self.enqueue(slot, false, (0, now));
            }
        }
    }

    #[inline]
    fn rank(&self, slot: SlotId) -> Rank {
        let QueuePosition { cost, seen: EntryUse { last_used, hits }, .. } = self.positions[slot.0 as usize];
        let per_request = match self.kind {
            Replacement::LfuDa => 1,
            Replacement::Gdsf => UNIT / u64::from(cost.max(1)),
            _ => return (0, last_used),
        };
        let earlier = &self.ages[..self.ages.partition_point(|&(at, _)| at <= last_used)];
        let age = earlier.last().map_or(0, |&(_, age)| age);
        (age.saturating_add((hits + 1).saturating_mul(per_request)), last_used)
    }

    #[inline]
    fn note_age(&mut self, now: Time, worth: u64) {
        if worth > self.ages.last().map_or(0, |&(_, age)| age) {
            if self.ages.len() >= MAX_AGES {
                self.ages = self.ages.iter().copied().step_by(2).collect();
            }
            self.ages.push((now, worth));
        }
    }

    #[inline]
    fn enqueue(&mut self, slot: SlotId, is_protected: bool, rank: Rank) {
        let queue = &mut self.queues[usize::from(is_protected)];
        let positions = &mut self.positions;
        if queue.len() > 2 * positions.len() {
            queue.retain(|&(_, slot, ticket)| positions[slot.0 as usize].ticket == ticket);
        }
        positions[slot.0 as usize].is_protected = Some(is_protected);
        queue.push((rank, slot, positions[slot.0 as usize].ticket));
        self.lengths[usize::from(is_protected)] += 1;
    }

    #[inline]
    fn front(&mut self, is_protected: bool) -> Option<(Rank, SlotId)> {
        let is_valid = |&(_, slot, ticket): &(Rank, SlotId, u32)| self.positions[slot.0 as usize].ticket == ticket;
        self.queues[usize::from(is_protected)].least(is_valid).map(|(rank, slot, _)| (rank, slot))
    }
}

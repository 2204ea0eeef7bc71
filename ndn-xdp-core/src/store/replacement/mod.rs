//! Replacement without an event for each hit. A policy learns of an entry's hits when it next looks at its slot.

mod fifo;
mod queue;
mod ranked;
mod s3_fifo;
mod sieve;
mod terms;
mod w_tiny_lfu;

use ndn_xdp_common::{hash::NameHash, time::Time};

pub use self::terms::{Newcomer, Replacement};
use self::{ranked::Ranked, s3_fifo::S3Fifo, sieve::Sieve, w_tiny_lfu::WTinyLfu};
use super::{SlotId, Storage};

enum Policy {
    Ranked(Ranked),
    S3Fifo(S3Fifo),
    Sieve(Sieve),
    WTinyLfu(Box<WTinyLfu>),
}

pub struct EvictionOrder {
    kind: Replacement,
    policy: Policy,
}

impl EvictionOrder {
    pub fn new(kind: Replacement) -> Self {
        let policy = match kind {
            Replacement::S3Fifo => Policy::S3Fifo(S3Fifo::default()),
            Replacement::Sieve => Policy::Sieve(Sieve::default()),
            Replacement::WTinyLfu => Policy::WTinyLfu(Box::new(WTinyLfu::new())),
            _ => Policy::Ranked(Ranked::new(kind)),
        };
        Self { kind, policy }
    }

    pub fn kind(&self) -> Replacement {
        self.kind
    }

    /// `capacity` gives how many entries fit in the store.
    pub fn insert(&mut self, entry: Newcomer, storage: &impl Storage, capacity: impl FnOnce() -> usize) {
        match &mut self.policy {
            Policy::Ranked(order) => order.insert(entry.slot, entry.cost, storage),
            Policy::S3Fifo(order) => order.insert(entry, storage, capacity()),
            Policy::Sieve(order) => order.insert(entry.slot, storage),
            Policy::WTinyLfu(order) => order.insert(entry, storage, capacity()),
        }
    }

    #[inline]
    pub fn remove(&mut self, slot: SlotId) {
        match &mut self.policy {
            Policy::Ranked(order) => order.remove(slot),
            Policy::S3Fifo(order) => order.remove(slot),
            Policy::Sieve(order) => order.remove(slot),
            Policy::WTinyLfu(order) => order.remove(slot),
        }
    }

    /// Chooses the entry to evict now. The caller may spare it.
    pub fn victim(&mut self, storage: &impl Storage, now: Time) -> Option<SlotId> {
        match &mut self.policy {
            Policy::Ranked(order) => order.victim(storage, now),
            Policy::S3Fifo(order) => order.victim(storage),
            Policy::Sieve(order) => order.victim(storage),
            Policy::WTinyLfu(order) => order.victim(storage, now),
        }
    }

    pub fn on_hit(&mut self, slot: SlotId, storage: &impl Storage) {
        if let (Policy::Ranked(order), Replacement::Lru) = (&mut self.policy, self.kind) {
            order.requeue(slot, storage);
        }
    }

    /// Comes before the removal of an entry that is evicted, and not erased.
    #[inline]
    pub fn on_eviction(&mut self, slot: SlotId, name: NameHash) {
        if let Policy::S3Fifo(order) = &mut self.policy {
            order.on_eviction(slot, name);
        }
    }
}

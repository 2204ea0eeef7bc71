//! What the maps are made for. A map cannot grow, so a larger size needs a new one.

use ndn_xdp_common::{
    cs::{
        index::IndexSet,
        record::{REGION, REGION_WITH_SLACK},
    },
    hash::Secret,
    pinned::Manifest,
};
use ndn_xdp_core::{
    controller::message::MAX_WHITE_LIST,
    defence::flooding,
    policy::{MAX_LISTED_FACES, MAX_NEVER, MAX_PINS, Policy},
    store::{Limits, arena::Arena},
};

pub(super) fn alias_limit(capacity: usize) -> usize {
    (capacity / 4).max(1024)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Sizes {
    pub limits: Limits,
    /// The regions of the arena that are in the kernel. They may be fewer than the limits allow.
    pub regions: usize,
    pub shield_records: usize,
    pub pending_sets: usize,
}

pub(super) fn regions_for(memory: usize) -> usize {
    Arena::size_for(memory).div_ceil(REGION)
}

impl Sizes {
    /// `limits` are what the store may grow to.
    pub fn of(policy: &Policy, limits: Limits) -> Self {
        Self {
            limits,
            regions: regions_for(policy.limits().memory),
            shield_records: policy.shield_records(),
            pending_sets: flooding::sets_for(&policy.flooding),
        }
    }

    /// With as many regions as an earlier agent had, as far as the limits allow.
    pub fn after(self, earlier: &Manifest) -> Self {
        Self { regions: earlier.regions.min(regions_for(self.limits.memory)).max(self.regions), ..self }
    }

    /// The next sizes for a store whose records reach `extent`, if it has nearly used up these and may have more.
    pub fn outgrown(self, extent: usize, limits: Limits) -> Option<Self> {
        let most = regions_for(limits.memory);
        if self.regions >= most || extent <= self.regions * REGION / 8 * 7 {
            return None;
        }
        let doubled = 2 * self.regions.max(extent / REGION / 3 * 2);
        // A last small step would cost a whole copy.
        Some(Self { regions: if doubled > most / 4 * 3 { most } else { doubled }, ..self })
    }

    /// The largest `memory` that the kernel's regions are enough for.
    pub fn kernel_memory(self) -> usize {
        self.regions * REGION - Arena::size_for(0)
    }

    /// Roughly what the maps that depend on these take.
    pub(super) fn bytes(self) -> usize {
        let for_slots = self.limits.capacity * 512;
        self.regions * REGION_WITH_SLACK + for_slots + self.shield_records * 96 + self.pending_sets * 256
    }

    pub(super) fn max_entries(self) -> [(&'static str, usize); 14] {
        let capacity = self.limits.capacity;
        [
            ("INDEX", IndexSet::count_for(capacity)),
            ("SLOTS", capacity),
            ("ALIASES", alias_limit(capacity)),
            ("ARENA", self.regions),
            ("SHIELD", self.shield_records),
            ("PENDING", self.pending_sets),
            // These hold the old entries and the new ones while they change.
            ("WHITE_LIST", 2 * capacity.max(MAX_PINS)),
            ("SUSPECTS", 2 * self.limits.names_remembered()),
            ("PREFIXES", 4 * MAX_NEVER),
            ("EXEMPT_PREFIXES", 2 * MAX_NEVER),
            ("DUMPED_PREFIXES", 2 * MAX_NEVER),
            ("LISTED_FACES", 6 * MAX_LISTED_FACES),
            ("BLOCKS", 4 * MAX_LISTED_FACES),
            ("HOLDERS", 2 * MAX_WHITE_LIST),
        ]
    }

    pub fn manifest(self, secret: Secret, handover_mask: u64) -> Manifest {
        Manifest {
            layout: Manifest::LAYOUT,
            netns: super::pins::netns(),
            secret,
            handover_mask,
            slots: self.limits.capacity,
            regions: self.regions,
            pending_sets: self.pending_sets,
        }
    }

    pub fn max(self, other: Self) -> Self {
        Self {
            limits: Limits {
                capacity: self.limits.capacity.max(other.limits.capacity),
                memory: self.limits.memory.max(other.limits.memory),
            },
            regions: self.regions.max(other.regions),
            shield_records: self.shield_records.max(other.shield_records),
            pending_sets: self.pending_sets.max(other.pending_sets),
        }
    }
}

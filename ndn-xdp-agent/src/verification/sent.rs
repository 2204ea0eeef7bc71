//! The packets under a rule that the forwarder has lately sent, and so may have in its store.
//!
//! Our own store is no guide to that, because admission refuses Data and replacement evicts it.

use std::hash::{BuildHasher, RandomState};

use hashlink::LinkedHashMap;
use ndn_xdp_core::bounded;

/// Four times what NFD's store holds by default.
const MAX_PACKETS: usize = 1 << 18;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    /// Or it has failed, and must be looked at again if it comes back.
    Unchecked,
    Checking {
        is_urgent: bool,
    },
    Passed,
}

#[derive(Default)]
pub struct Sent {
    /// By a keyed hash of the whole packet. The one that was sent last is last.
    packets: LinkedHashMap<u64, Progress>,
    hasher: RandomState,
}

impl Sent {
    /// Gives nothing if this is the first time.
    pub fn note(&mut self, wire: &[u8]) -> Option<Progress> {
        let key = self.hasher.hash_one(wire);
        let before = self.packets.to_back(&key).copied();
        if before.is_none() {
            bounded::insert(&mut self.packets, MAX_PACKETS, key, Progress::Unchecked);
        }
        before
    }

    pub fn set(&mut self, wire: &[u8], progress: Progress) {
        if let Some(known) = self.packets.get_mut(&self.hasher.hash_one(wire)) {
            *known = progress;
        }
    }

    /// For when the queued checks have been given up.
    pub fn forget_checks(&mut self, is_same_trust: bool) {
        for progress in self.packets.values_mut().filter(|it| !is_same_trust || **it != Progress::Passed) {
            *progress = Progress::Unchecked;
        }
    }
}

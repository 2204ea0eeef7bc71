//! Telling a new Interest from another sighting of one: as a router forwards it, or at a second tap.
//!
//! Both have the name and the nonce of the first. But some tools never vary the nonce, so each sender's habit is learned.

use hashlink::LinkedHashMap;
use ndn_xdp_common::hash::NameHash;
use ndn_xdp_core::bounded;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::SECRET;

/// A copy comes within this many other Interests.
const MAX_REMEMBERED: usize = 1 << 18;
const MAX_SENDERS: usize = 1 << 16;
/// Until a sender's habit is known, a repeat within this many nanoseconds is a copy.
const SOON: u64 = 100_000_000;

#[derive(Clone, Copy)]
pub struct Sighting {
    pub name: NameHash,
    pub nonce: u64,
    pub sender: u64,
    pub time: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Habit {
    Unknown,
    VariesNonce,
    KeepsNonce,
}

#[derive(Default)]
pub struct Copies {
    /// By name and nonce, who sent it and when.
    seen: LinkedHashMap<u64, (u64, u64), FxBuildHasher>,
    /// With each one's latest Interest.
    senders: FxHashMap<u64, (Habit, Sighting)>,
}

impl Copies {
    pub fn is_copy(&mut self, sighting: Sighting) -> bool {
        let Sighting { name, nonce, sender, time } = sighting;
        let habit = self.learn_habit(sighting);
        let key = SECRET.words([name.0, nonce]);
        let is_copy = self.seen.get(&key).is_some_and(|&(first_sender, first_time)| match habit {
            Habit::KeepsNonce => false,
            Habit::VariesNonce => true,
            Habit::Unknown => first_sender != sender || first_time.abs_diff(time) < SOON,
        });
        if !is_copy {
            bounded::insert(&mut self.seen, MAX_REMEMBERED, key, (sender, time));
        }
        is_copy
    }

    fn learn_habit(&mut self, sighting: Sighting) -> Habit {
        if self.senders.len() >= MAX_SENDERS {
            self.senders.clear();
        }
        let (habit, last) = self.senders.entry(sighting.sender).or_insert((Habit::Unknown, sighting));
        if last.nonce != sighting.nonce {
            *habit = Habit::VariesNonce;
        } else if last.name != sighting.name {
            *habit = Habit::KeepsNonce;
        }
        *last = sighting;
        *habit
    }
}

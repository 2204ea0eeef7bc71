//! W-TinyLFU (Einziger, Friedman and Manes, 2017). New entries pass through a small LRU window. One that leaves it
//! takes the place of the main SLRU's victim only if a sketch says that it has been asked for more often.

use ndn_xdp_common::{
    hash::{NameHash, scramble},
    time::Time,
};

use super::{Newcomer, Replacement, ranked::Ranked};
use crate::store::{SlotId, Storage};

/// The window is one part in this many of the store.
const WINDOW_PART: usize = 100;
const PROTECTED_PERCENT: usize = 80;
/// All counts are halved after this many requests for each entry.
const SAMPLE_FACTOR: usize = 10;
const MAX_COUNT: u8 = 15;
const HASHES: usize = 4;
const COUNTERS_PER_ENTRY: usize = 16;

pub struct WTinyLfu {
    window: Ranked,
    main: Ranked,
    sketch: Sketch,
    /// By slot, the entry and those of its hits that the sketch has counted.
    entries: Vec<(Newcomer, u64)>,
    capacity: usize,
    /// The slot whose hits are counted next.
    hand: usize,
}

impl WTinyLfu {
    pub fn new() -> Self {
        Self {
            window: Ranked::new(Replacement::Lru),
            main: Ranked::new(Replacement::Slru(PROTECTED_PERCENT)),
            sketch: Sketch::default(),
            entries: Vec::new(),
            capacity: 0,
            hand: 0,
        }
    }

    fn window_target(&self) -> usize {
        (self.capacity / WINDOW_PART).max(1)
    }

    pub fn insert(&mut self, entry: Newcomer, storage: &impl Storage, capacity: usize) {
        self.capacity = capacity;
        self.sketch.fit(capacity);
        self.sketch.add(entry.name, 1);
        let index = entry.slot.0 as usize;
        let usage = storage.usage(entry.slot);
        self.entries.resize(self.entries.len().max(index + 1), (entry, 0));
        self.entries[index] = (entry, usage.hits);
        self.window.insert(entry.slot, entry.cost, storage);
        if self.window.len() > self.window_target()
            && let Some(oldest) = self.window.victim(storage, usage.last_used)
        {
            // The store had room, so there is no victim to beat.
            self.promote(oldest, storage);
        }
        // Popular entries are seldom compared, but their hits must still age the sketch.
        self.hand = (self.hand + 1) % self.entries.len();
        let slot = SlotId(self.hand as u32);
        if self.main.contains(slot) {
            self.frequency(slot, storage);
        }
    }

    pub fn remove(&mut self, slot: SlotId) {
        self.window.remove(slot);
        self.main.remove(slot);
    }

    pub fn victim(&mut self, storage: &impl Storage, now: Time) -> Option<SlotId> {
        let Some(victim) = self.main.victim(storage, now) else { return self.window.victim(storage, now) };
        if self.window.len() < self.window_target() {
            return Some(victim);
        }
        let candidate = self.window.victim(storage, now)?;
        if self.frequency(candidate, storage) <= self.frequency(victim, storage) {
            return Some(candidate);
        }
        self.promote(candidate, storage);
        Some(victim)
    }

    fn promote(&mut self, slot: SlotId, storage: &impl Storage) {
        self.window.remove(slot);
        self.main.insert(slot, self.entries[slot.0 as usize].0.cost, storage);
    }

    fn frequency(&mut self, slot: SlotId, storage: &impl Storage) -> u8 {
        let (entry, counted) = &mut self.entries[slot.0 as usize];
        let hits = storage.usage(slot).hits;
        self.sketch.add(entry.name, hits.saturating_sub(std::mem::replace(counted, hits)))
    }
}

/// A count-min sketch that is halved from time to time.
#[derive(Default)]
struct Sketch {
    counters: Vec<u8>,
    /// Since the last halving. As in Caffeine, a request for a name whose count is full is not one of them.
    additions: usize,
}

impl Sketch {
    /// Starts afresh if the store has outgrown it.
    fn fit(&mut self, capacity: usize) {
        if self.counters.len() < capacity * COUNTERS_PER_ENTRY / 2 || self.counters.is_empty() {
            *self = Self { counters: vec![0; capacity.max(1) * COUNTERS_PER_ENTRY], additions: 0 };
        }
    }

    /// Gives the name's count with these requests.
    fn add(&mut self, name: NameHash, requests: u64) -> u8 {
        let places: [usize; HASHES] = std::array::from_fn(|row| {
            (((scramble(name.0.wrapping_add(row as u64)) >> 32) * self.counters.len() as u64) >> 32) as usize
        });
        let before = places.iter().map(|&place| self.counters[place]).min().unwrap_or(0);
        let count = (u64::from(before) + requests).min(MAX_COUNT.into()) as u8;
        for place in places {
            self.counters[place] = self.counters[place].max(count);
        }
        self.additions += usize::from(count - before);
        if self.additions >= self.counters.len() / COUNTERS_PER_ENTRY * SAMPLE_FACTOR {
            self.additions /= 2;
            self.counters.iter_mut().for_each(|counter| *counter /= 2);
        }
        count
    }
}

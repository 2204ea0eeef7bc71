//! What is remembered of each name, stored or not, and what each stored one is worth.

use bytemuck::{Zeroable, allocation::zeroed_vec};
use ndn_xdp_common::hash::{NameHash, scramble};

use super::forecast::{Forecast, class_of, is_rising, rising_class_of};
use crate::store::SlotId;

/// The history has a set of this many records for each slot of the store.
const WAYS: usize = 8;
const MIN_SETS: usize = 1 << 10;
const MAX_SETS: usize = 1 << 22;
/// Records that the hand passes for each request.
const STEP: usize = 4;
/// A count halves in this many requests for each slot of the store.
const HALF_LIFE: f32 = 256.0;
/// The share of a recent count that outlasts a round of the hand.
const RECENT_RETAINED: f32 = 0.7;
/// A name is rising from this recent count, if that is this many times what its past explains.
const RISING_COUNT: f32 = 2.5;
const RISING_FACTOR: f32 = 3.0;
/// After a silence, a count is cut to what would make the silence this many times the usual one.
const MAX_SURPRISE: f32 = 4.0;
/// A run of new names is a scan once it is this long, and would fill one part in this many of the store.
const SCAN_PART: usize = 8;
/// Stored names that are compared to find a victim.
const SAMPLE: usize = 32;
/// A victim that is spared is compared with this many more candidates, which saves most samples.
const VICTIM_REUSES: u32 = 7;

#[derive(Clone, Copy, Zeroable)]
struct Record {
    /// Requests from trusted faces, slowly forgotten, and the same quickly forgotten.
    count: f32,
    recent: f32,
    last: u32,
    /// The age up to which the forecast has been told of this wait.
    reported: u32,
    /// Where it was last stored.
    slot: u32,
    class: u8,
    epoch: u16,
    /// The reference faces that have asked for it in `epoch`, and in the one before.
    askers: [u64; 2],
}

/// A stored name's class and last request, packed so that many can be compared quickly.
#[derive(Clone, Copy, Default)]
struct SlotRank {
    last: u32,
    class: u8,
    /// Tells whether a record's `slot` is still its own.
    place: u32,
}

/// A name's place in the history.
#[derive(Clone, Copy)]
pub struct Place(usize);

pub struct History {
    names: Vec<[NameHash; WAYS]>,
    records: Vec<Record>,
    slot_ranks: Vec<SlotRank>,
    forecast: Forecast,
    /// Trusted requests so far. Ages are counted in these, so no rate of traffic is special.
    clock: u64,
    next_refit: u64,
    capacity: usize,
    hand: usize,
    /// The latest requests in a row that were each for a new name.
    novelties: usize,
    /// In requests.
    half_life: f32,
    /// The share of a count that outlasts a round of the hand.
    retained: f32,
    draws: u64,
    /// The last sample's weakest, until it is used or replaced, and the candidates that it has beaten.
    spared: Option<(SlotId, u32)>,
    /// The worth of the last sample's weakest.
    bar: f32,
}

impl History {
    pub fn new(capacity: usize) -> Self {
        let (sets, half_life) = (capacity.clamp(MIN_SETS, MAX_SETS), HALF_LIFE * capacity.max(100) as f32);
        Self {
            names: zeroed_vec(sets),
            records: zeroed_vec(sets * WAYS),
            slot_ranks: Vec::new(),
            forecast: Forecast::new(capacity),
            clock: 0,
            next_refit: 0,
            capacity,
            hand: 0,
            novelties: 0,
            half_life,
            retained: 0.5_f32.powf((sets * WAYS / STEP) as f32 / half_life),
            draws: 0,
            spared: None,
            bar: 0.0,
        }
    }

    fn age(&self, last: u32) -> u32 {
        (self.clock as u32).wrapping_sub(last)
    }

    fn set_of(&self, name: NameHash) -> usize {
        (((name.0 >> 32) * self.names.len() as u64) >> 32) as usize
    }

    pub fn find(&self, name: NameHash) -> Option<Place> {
        let set = self.set_of(name);
        self.names[set].iter().position(|&known| known == name).map(|way| Place(set * WAYS + way))
    }

    /// A new name takes the place of the least promising one in its set.
    pub fn find_or_add(&mut self, name: NameHash) -> Place {
        self.find(name).unwrap_or_else(|| {
            let first = self.set_of(name) * WAYS;
            let promise = |&index: &usize| (self.worth(Place(index)).to_bits(), self.records[index].askers != [0; 2]);
            let index = (first..first + WAYS).min_by_key(promise).unwrap_or(first);
            self.report_wait(index);
            self.names[index / WAYS][index % WAYS] = name;
            self.records[index] = Record::zeroed();
            Place(index)
        })
    }

    pub fn worth(&self, Place(index): Place) -> f32 {
        let record = &self.records[index];
        self.forecast.worth(record.class, self.age(record.last))
    }

    /// While nothing but new names come, the forecast cannot tell a scan from a change of taste. So
    /// a name must then be asked for twice.
    pub fn worth_on_arrival(&self, place: Place) -> f32 {
        let is_scan = self.novelties > (self.capacity / SCAN_PART).max(SCAN_PART) && self.records[place.0].count <= 1.0;
        if is_scan { 0.0 } else { self.worth(place) }
    }

    pub fn is_hopeless(&self, name: NameHash) -> bool {
        self.find(name).is_none_or(|place| self.worth(place) <= self.bar / 2.0)
    }

    pub fn worth_of_slot(&self, slot: SlotId) -> f32 {
        let rank = self.slot_ranks.get(slot.0 as usize).copied().unwrap_or_default();
        self.forecast.worth(rank.class, self.age(rank.last))
    }

    /// Adds `references` to those that have lately asked for a name, and gives the former ones.
    pub fn mark(&mut self, Place(index): Place, references: u64, epoch: u32) -> u64 {
        let record = &mut self.records[index];
        let [now, before] = match (epoch as u16).wrapping_sub(record.epoch) {
            0 => record.askers,
            1 => [0, record.askers[0]],
            _ => [0, 0],
        };
        record.askers = [now | references, before];
        record.epoch = epoch as u16;
        now | before
    }

    /// Counts a trusted request. True if the hand has finished a round.
    pub fn count(&mut self, Place(index): Place) -> bool {
        self.clock += 1;
        let age = self.report_wait(index);
        let plausible = MAX_SURPRISE * self.history_length() / age as f32;
        let record = &mut self.records[index];
        self.forecast.returned(record.class, age);
        self.novelties = if record.count == 0.0 { self.novelties + 1 } else { 0 };
        record.count = record.count.min(plausible) + 1.0;
        record.recent += 1.0;
        record.last = self.clock as u32;
        record.reported = 0;
        self.classify(index);
        if self.clock >= self.next_refit {
            self.refit();
        }
        self.advance_hand()
    }

    /// Takes back what an attacker asked for before it was found out: a sudden rise, or a count that
    /// the trusted faces' silence belies. A name that they go on asking for keeps its past.
    pub fn discredit(&mut self, Place(index): Place) {
        let Record { count, recent, last, class, .. } = self.records[index];
        let is_belied = count * self.age(last) as f32 > 2.0 * MAX_SURPRISE * self.history_length();
        if is_belied || is_rising(class) {
            self.report_wait(index);
            let left = if is_belied { 0.0 } else { (count - recent / RECENT_RETAINED).max(0.0) };
            self.records[index].count = left;
            self.records[index].recent = 0.0;
            self.classify(index);
        }
    }

    /// How many requests the counts are drawn from.
    fn history_length(&self) -> f32 {
        (self.clock as f32).min(self.half_life / std::f32::consts::LN_2)
    }

    /// At first the forecast is refitted often and forgets quickly, as counts are still growing.
    fn refit(&mut self) {
        let capacity = self.capacity as u64;
        let interval = (self.clock / 8).clamp(64, (capacity / 2).max(1024));
        let half_life = (32 * capacity).max(32_000).min(self.clock / 4 + 1000);
        self.forecast.refit(0.5_f64.powf(interval as f64 / half_life as f64));
        self.next_refit = self.clock + interval;
    }

    pub fn place_in(&mut self, Place(index): Place, slot: SlotId) {
        self.slot_ranks.resize(self.slot_ranks.len().max(slot.0 as usize + 1), SlotRank::default());
        self.spared.take_if(|spared| spared.0 == slot);
        let record = &mut self.records[index];
        record.slot = slot.0;
        self.slot_ranks[slot.0 as usize] = SlotRank { last: record.last, class: record.class, place: index as u32 };
    }

    /// The least worthy of a sample of the first `slots` slots.
    pub fn weakest(&mut self, slots: usize, is_evictable: impl Fn(SlotId) -> bool) -> Option<SlotId> {
        if let Some((slot, uses)) = self.spared.filter(|&(slot, uses)| uses < VICTIM_REUSES && is_evictable(slot)) {
            self.spared = Some((slot, uses + 1));
            return Some(slot);
        }
        self.draws += 1;
        let (mut position, mut weakest) = (scramble(self.draws), (f32::MAX, None));
        for _ in 0..SAMPLE {
            // Steps of the golden ratio spread evenly over any number of slots.
            position = position.wrapping_add(0x9e37_79b9_7f4a_7c15);
            let slot = SlotId((((position >> 32) * slots as u64) >> 32) as u32);
            let worth = self.worth_of_slot(slot);
            if worth < weakest.0 && is_evictable(slot) {
                weakest = (worth, Some(slot));
            }
        }
        (self.spared, self.bar) = (weakest.1.map(|slot| (slot, 0)), weakest.0);
        weakest.1
    }

    fn classify(&mut self, index: usize) {
        let Record { count, recent, last, slot, .. } = self.records[index];
        let recent_history = (self.records.len() / STEP) as f32 / (1.0 - RECENT_RETAINED);
        let has_risen =
            recent >= RISING_COUNT && recent / recent_history > RISING_FACTOR * count / self.history_length();
        let class = if has_risen { rising_class_of(recent) } else { class_of(count) };
        self.records[index].class = class;
        if let Some(rank) = self.slot_ranks.get_mut(slot as usize).filter(|it| it.place == index as u32) {
            rank.class = class;
            rank.last = last;
        }
    }

    /// Gives the record's age.
    fn report_wait(&mut self, index: usize) -> u32 {
        let Record { count, class, last, reported, .. } = self.records[index];
        let age = self.age(last);
        if count > 0.0 {
            self.forecast.waited(class, reported, age);
            self.records[index].reported = age;
        }
        age
    }

    /// Ages a few records, so that no request has to wait for a pass over all of them.
    fn advance_hand(&mut self) -> bool {
        for index in self.hand..self.hand + STEP {
            // Writing to an empty record would make the system back its page.
            if self.records[index].count > 0.0 {
                self.report_wait(index);
                self.records[index].count *= self.retained;
                self.records[index].recent *= RECENT_RETAINED;
            }
        }
        self.hand = if self.hand + STEP < self.records.len() { self.hand + STEP } else { 0 };
        self.hand == 0
    }
}

//! The Content Store's bookkeeping: which name is in which slot, and which entry goes next.
//!
//! The packets themselves are in a [`Storage`], where hits are counted without telling the store.

pub mod arena;
mod replacement;
mod storage;

use std::ops::Range;

use ndn_xdp_common::{hash::NameHash, time::Time};
use rustc_hash::{FxHashMap as HashMap, FxHashSet as HashSet};

use self::replacement::{EvictionOrder, Newcomer};
pub use self::{
    replacement::Replacement,
    storage::{EntryUse, SlotId, Storage},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub capacity: usize,
    pub memory: usize,
}

impl Limits {
    /// How many names a defence in the agent keeps a record of, stored or not.
    pub fn names_remembered(self) -> usize {
        (8 * self.capacity).clamp(1 << 16, 1 << 22)
    }

    /// How many entries fit, if `len` of them take `memory`.
    fn entries_like(self, memory: usize, len: usize) -> usize {
        self.capacity.min(self.memory / memory.checked_div(len).unwrap_or(1).max(1))
    }

    /// The room that an entry takes, in slots: one, or more if it takes more than a slot's part of the memory.
    pub fn room_of(self, cost: usize) -> f32 {
        (cost as f32 * self.capacity as f32 / self.memory as f32).max(1.0)
    }
}

#[derive(Clone, Copy)]
struct Entry {
    name: NameHash,
    cost: u32,
}

/// Who wants to be told of the slots that are emptied.
#[derive(Clone, Copy)]
pub enum Listener {
    Verifier,
    Admission,
}

pub struct Store<S> {
    pub storage: S,
    limits: Limits,
    entries: Vec<Option<Entry>>,
    free: Vec<SlotId>,
    slots: HashMap<NameHash, SlotId>,
    memory: usize,
    order: EvictionOrder,
    /// Names that replacement passes over, stored or not.
    kept: HashSet<NameHash>,
    evictions: u64,
    horizon: Time,
    /// The slots that have been emptied, for each [`Listener`] that has asked to be told.
    removed: [Option<Vec<SlotId>>; 2],
}

impl<S: Storage> Store<S> {
    pub fn new(storage: S, limits: Limits) -> Self {
        Self {
            storage,
            limits,
            entries: Vec::new(),
            free: Vec::new(),
            slots: HashMap::default(),
            memory: 0,
            order: EvictionOrder::new(Replacement::Lru),
            kept: HashSet::default(),
            evictions: 0,
            horizon: Time::default(),
            removed: [None, None],
        }
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn memory(&self) -> usize {
        self.memory
    }

    pub fn limits(&self) -> Limits {
        self.limits
    }

    /// How many entries fit, if they are as large as the present ones.
    pub fn expected_capacity(&self) -> usize {
        self.limits.entries_like(self.memory, self.len())
    }

    pub fn evictions(&self) -> u64 {
        self.evictions
    }

    /// When the latest victim was last used.
    pub fn horizon(&self) -> Time {
        self.horizon
    }

    pub fn slot(&self, name: NameHash) -> Option<SlotId> {
        self.slots.get(&name).copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = (NameHash, SlotId)> {
        self.entries.iter().zip(0..).filter_map(|(entry, slot)| Some((entry.as_ref()?.name, SlotId(slot))))
    }

    /// No entry is in a slot from this number up.
    pub fn slot_count(&self) -> u32 {
        self.entries.len() as u32
    }

    /// The entries in a run of slots, for work that is done a slice at a time.
    pub fn entries_in(&self, slots: Range<u32>) -> impl Iterator<Item = (NameHash, SlotId)> {
        (slots.start..slots.end.min(self.slot_count())).map(SlotId).filter_map(|slot| Some((self.name_in(slot)?, slot)))
    }

    /// The memory that a slot's entry takes.
    pub fn cost_in(&self, slot: SlotId) -> usize {
        self.entries[slot.0 as usize].map_or(0, |entry| entry.cost as usize)
    }

    pub fn name_in(&self, slot: SlotId) -> Option<NameHash> {
        Some(self.entries.get(slot.0 as usize)?.as_ref()?.name)
    }

    pub fn is_kept(&self, name: NameHash) -> bool {
        self.kept.contains(&name)
    }

    /// The memory that one more entry may take without an eviction.
    pub fn room(&self) -> usize {
        if self.len() < self.limits.capacity { self.limits.memory.saturating_sub(self.memory) } else { 0 }
    }

    /// Stores a packet in place of any of that name, evicting as needed. Fails if only kept entries
    /// are left to evict.
    pub fn insert(&mut self, name: NameHash, packet: &S::Packet<'_>, now: Time) -> Option<SlotId> {
        let cost = S::cost(packet);
        self.erase(name);
        while self.room() < cost {
            self.evict_next(now)?;
        }
        let slot = self.free.pop().unwrap_or_else(|| {
            self.entries.push(None);
            SlotId(self.entries.len() as u32 - 1)
        });
        if !self.storage.put(slot, name, packet, now) {
            self.free.push(slot);
            return None;
        }
        self.entries[slot.0 as usize] = Some(Entry { name, cost: cost as u32 });
        self.slots.insert(name, slot);
        self.memory += cost;
        if !self.is_kept(name) {
            self.enqueue(slot);
        }
        Some(slot)
    }

    pub fn erase(&mut self, name: NameHash) {
        let Some(slot) = self.slots.remove(&name) else { return };
        self.memory -= self.entries[slot.0 as usize].take().map_or(0, |entry| entry.cost as usize);
        self.order.remove(slot);
        self.storage.remove(slot, name);
        self.free.push(slot);
        for removed in self.removed.iter_mut().flatten() {
            removed.push(slot);
        }
    }

    /// The slots whose entries have been evicted or erased since the last call. Some may be in use again.
    pub fn take_removed(&mut self, listener: Listener) -> impl Iterator<Item = SlotId> {
        self.removed[listener as usize].get_or_insert_default().drain(..)
    }

    /// Erases the entries whose names are doomed, and counts them.
    pub fn erase_if(&mut self, is_doomed: impl Fn(NameHash, &[u8]) -> bool) -> usize {
        self.erase_in(0..self.slot_count(), is_doomed)
    }

    /// The same in a run of slots.
    pub fn erase_in(&mut self, slots: Range<u32>, is_doomed: impl Fn(NameHash, &[u8]) -> bool) -> usize {
        let doomed: Vec<NameHash> = self
            .entries_in(slots)
            .filter(|&(name, slot)| is_doomed(name, self.storage.name(slot)))
            .map(|(name, _)| name)
            .collect();
        doomed.iter().for_each(|&name| self.erase(name));
        doomed.len()
    }

    /// Sets the names that replacement passes over, and gives the former ones.
    pub fn keep(&mut self, names: HashSet<NameHash>) -> HashSet<NameHash> {
        for name in &self.kept ^ &names {
            match self.slot(name) {
                Some(slot) if names.contains(&name) => self.order.remove(slot),
                Some(slot) => self.enqueue(slot),
                None => {}
            }
        }
        std::mem::replace(&mut self.kept, names)
    }

    /// True if that is a change. No entry is then evicted until it has been given to [`Self::requeue`].
    pub fn set_replacement(&mut self, kind: Replacement) -> bool {
        let is_new = kind != self.order.kind();
        if is_new {
            self.order = EvictionOrder::new(kind);
        }
        is_new
    }

    /// Orders an entry anew, from the hits that it has had.
    pub fn requeue(&mut self, slot: SlotId) {
        if self.name_in(slot).is_some_and(|name| !self.is_kept(name)) {
            self.order.remove(slot);
            self.enqueue(slot);
        }
    }

    fn enqueue(&mut self, slot: SlotId) {
        let Some(Entry { name, cost }) = self.entries[slot.0 as usize] else { return };
        let limits = self.limits;
        let memory = self.memory;
        let len = self.len();
        self.order.insert(Newcomer { slot, name, cost }, &self.storage, || limits.entries_like(memory, len));
    }

    /// Evicts up to `most` entries towards new limits, kept entries last. True once they are met.
    pub fn approach_limits(&mut self, limits: Limits, most: usize, now: Time) -> bool {
        let is_over = |store: &Self| store.len() > limits.capacity || store.memory > limits.memory;
        for _ in 0..most {
            if is_over(self) && self.evict_next(now).is_none() {
                let mut kept = self.iter().collect::<Vec<_>>().into_iter();
                while let Some((name, _)) = kept.next().filter(|_| is_over(self)) {
                    self.erase(name);
                }
            }
        }
        // Until then the store is full at its present size, so that no one insertion has to evict all the rest.
        self.limits = Limits { capacity: limits.capacity.max(self.len()), memory: limits.memory.max(self.memory) };
        self.limits == limits
    }

    /// For a caller that hears of every hit. It changes no victim, but LRU then finds each one without sorting.
    pub fn on_hit(&mut self, slot: SlotId) {
        self.order.on_hit(slot, &self.storage);
    }

    /// The entry that replacement would evict now.
    pub fn victim(&mut self, now: Time) -> Option<SlotId> {
        self.order.victim(&self.storage, now)
    }

    pub fn evict(&mut self, slot: SlotId) {
        let Some(name) = self.name_in(slot) else { return };
        self.horizon = self.storage.usage(slot).last_used;
        self.evictions += 1;
        self.order.on_eviction(slot, name);
        self.erase(name);
    }

    fn evict_next(&mut self, now: Time) -> Option<()> {
        self.victim(now).map(|slot| self.evict(slot))
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[derive(Default)]
    struct Counts(HashMap<SlotId, EntryUse>);

    impl Storage for Counts {
        type Packet<'a> = usize;

        fn cost(size: &usize) -> usize {
            *size
        }
        fn put(&mut self, slot: SlotId, _: NameHash, _: &usize, now: Time) -> bool {
            self.0.insert(slot, EntryUse { last_used: now, hits: 0 }).is_none()
        }
        fn remove(&mut self, slot: SlotId, _: NameHash) {
            self.0.remove(&slot);
        }
        fn name(&self, _: SlotId) -> &[u8] {
            &[]
        }
        fn usage(&self, slot: SlotId) -> EntryUse {
            self.0[&slot]
        }
    }

    /// True on a hit.
    fn request(store: &mut Store<Counts>, name: u64, size: usize, now: Time) -> bool {
        let Some(slot) = store.slot(NameHash(name)) else { return store.insert(NameHash(name), &size, now).is_none() };
        let usage = store.storage.0.get_mut(&slot).unwrap();
        *usage = EntryUse { last_used: now, hits: usage.hits + 1 };
        true
    }

    #[test]
    fn the_lazy_order_equals_one_that_hears_of_every_hit() {
        for kind in [Replacement::Lru, Replacement::LfuDa, Replacement::Gdsf] {
            let mut store = Store::new(Counts::default(), Limits { capacity: 20, memory: 1000 });
            store.set_replacement(kind);
            let size = |name: u64| 10 + name * 3 / 2;
            // Each name's worth, last use and requests.
            let (mut model, mut age) = (HashMap::<u64, (u64, Time, u64)>::default(), 0);
            let mut random = StdRng::seed_from_u64(1);
            for now in (1..50_000).map(Time) {
                let name = random.random_range(0..60_u64).min(random.random_range(0..60));
                let before = model.remove(&name);
                if random.random_ratio(1, 20) {
                    store.erase(NameHash(name));
                    continue;
                }
                assert_eq!(
                    request(&mut store, name, size(name) as usize, now),
                    before.is_some(),
                    "{kind:?} at {now:?}"
                );
                while model.len() >= 20 || model.keys().copied().chain([name]).map(size).sum::<u64>() > 1000 {
                    let victim = *model.iter().min_by_key(|entry| entry.1).unwrap().0;
                    age = model.remove(&victim).unwrap().0;
                }
                let requests = before.map_or(1, |entry| entry.2 + 1);
                let worth = match kind {
                    Replacement::LfuDa => age + requests,
                    Replacement::Gdsf => age + requests * ((1 << 20) / size(name)),
                    _ => 0,
                };
                model.insert(name, (worth, now, requests));
            }
        }
    }

    #[test]
    fn slru_protects_entries_with_hits_up_to_its_share() {
        let mut store = Store::new(Counts::default(), Limits { capacity: 5, memory: 1000 });
        store.set_replacement(Replacement::Slru(60));
        for (name, now) in [1, 2, 3, 4, 1, 2, 3, 4].into_iter().chain(100..200).zip((1..).map(Time)) {
            request(&mut store, name, 1, now);
        }
        let mut stored: Vec<u64> = store.iter().map(|entry| entry.0.0).collect();
        stored.sort_unstable();
        assert_eq!(stored, [2, 3, 4, 198, 199]);
    }

    #[test]
    fn kept_names_outlast_all_others() {
        let mut store = Store::new(Counts::default(), Limits { capacity: 2, memory: 1000 });
        store.keep(HashSet::from_iter([NameHash(1)]));
        for name in 1..10 {
            store.insert(NameHash(name), &1, Time(name));
        }
        store.keep(HashSet::from_iter([NameHash(1), NameHash(9)]));
        assert_eq!(store.insert(NameHash(10), &1, Time(10)), None);
        store.keep(HashSet::from_iter([NameHash(1)]));
        assert!(store.approach_limits(Limits { capacity: 1, memory: 1000 }, 10, Time(11)));
        assert_eq!(store.iter().map(|entry| entry.0).collect::<Vec<_>>(), [NameHash(1)]);
    }
}

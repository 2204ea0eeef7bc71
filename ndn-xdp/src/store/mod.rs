//! The Content Store's bookkeeping: which name is in which slot, and which entry goes next.
//!
//! The packets themselves lie on a [`Shelf`], where hits are counted without telling the store.

pub mod arena;
mod replacement;

use std::collections::{HashMap, HashSet};

use ndn_xdp_common::{hash::NameHash, layout::Time};

use self::replacement::Order;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SlotId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub capacity: usize,
    pub memory: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub last_used: Time,
    pub hits: u64,
}

pub trait Shelf {
    type Packet<'a>;

    /// The memory that `packet` would take.
    fn cost(packet: &Self::Packet<'_>) -> usize;
    /// Fills an empty slot. False if that failed and the slot is still empty.
    fn put(&mut self, slot: SlotId, name: NameHash, packet: &Self::Packet<'_>, now: Time) -> bool;
    fn remove(&mut self, slot: SlotId, name: NameHash);
    fn name(&self, slot: SlotId) -> &[u8];
    fn usage(&self, slot: SlotId) -> Usage;
}

#[derive(Clone, Copy)]
struct Entry {
    name: NameHash,
    cost: u32,
}

pub struct Store<S> {
    pub shelf: S,
    limits: Limits,
    entries: Vec<Option<Entry>>,
    free: Vec<SlotId>,
    slots: HashMap<NameHash, SlotId>,
    memory: usize,
    order: Order,
    /// Names that replacement passes over, stored or not.
    kept: HashSet<NameHash>,
    evictions: u64,
    horizon: Time,
}

impl<S: Shelf> Store<S> {
    pub fn new(shelf: S, limits: Limits) -> Self {
        Self {
            shelf,
            limits,
            entries: Vec::new(),
            free: Vec::new(),
            slots: HashMap::new(),
            memory: 0,
            order: Order::default(),
            kept: HashSet::new(),
            evictions: 0,
            horizon: Time::default(),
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
        let mean_cost = self.memory.checked_div(self.len()).unwrap_or(1).max(1);
        self.limits.capacity.min(self.limits.memory / mean_cost)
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

    pub fn is_kept(&self, name: NameHash) -> bool {
        self.kept.contains(&name)
    }

    pub fn has_room(&self, cost: usize) -> bool {
        self.len() < self.limits.capacity && self.memory + cost <= self.limits.memory
    }

    /// Stores a packet in place of any of that name, evicting as needed. Fails if only kept entries
    /// are left to evict.
    pub fn insert(&mut self, name: NameHash, packet: &S::Packet<'_>, now: Time) -> Option<SlotId> {
        let cost = S::cost(packet);
        self.erase(name);
        while !self.has_room(cost) {
            self.evict()?;
        }
        let slot = self.free.pop().unwrap_or_else(|| {
            self.entries.push(None);
            SlotId(self.entries.len() as u32 - 1)
        });
        if !self.shelf.put(slot, name, packet, now) {
            self.free.push(slot);
            return None;
        }
        self.entries[slot.0 as usize] = Some(Entry { name, cost: cost as u32 });
        self.slots.insert(name, slot);
        self.memory += cost;
        if !self.is_kept(name) {
            self.order.insert(slot, &self.shelf);
        }
        Some(slot)
    }

    pub fn erase(&mut self, name: NameHash) {
        let Some(slot) = self.slots.remove(&name) else { return };
        self.memory -= self.entries[slot.0 as usize].take().map_or(0, |entry| entry.cost as usize);
        self.order.remove(slot);
        self.shelf.remove(slot, name);
        self.free.push(slot);
    }

    /// Erases the entries whose names are doomed, and counts them.
    pub fn erase_if(&mut self, is_doomed: impl Fn(&[u8]) -> bool) -> usize {
        let doomed: Vec<NameHash> =
            self.iter().filter(|&(_, slot)| is_doomed(self.shelf.name(slot))).map(|(name, _)| name).collect();
        doomed.iter().for_each(|&name| self.erase(name));
        doomed.len()
    }

    /// Sets the names that replacement passes over, and gives the former ones.
    pub fn keep(&mut self, names: HashSet<NameHash>) -> HashSet<NameHash> {
        for name in self.kept.symmetric_difference(&names) {
            match self.slots.get(name) {
                Some(&slot) if names.contains(name) => self.order.remove(slot),
                Some(&slot) => self.order.insert(slot, &self.shelf),
                None => {}
            }
        }
        std::mem::replace(&mut self.kept, names)
    }

    /// Evicts down to new limits, kept entries last.
    pub fn set_limits(&mut self, limits: Limits) {
        self.limits = limits;
        let is_over = |store: &Self| store.len() > limits.capacity || store.memory > limits.memory;
        while is_over(self) && self.evict().is_some() {}
        let mut kept = self.iter().collect::<Vec<_>>().into_iter();
        while let Some((name, _)) = kept.next().filter(|_| is_over(self)) {
            self.erase(name);
        }
    }

    fn evict(&mut self) -> Option<()> {
        let slot = self.order.victim(&self.shelf)?;
        self.horizon = self.shelf.usage(slot).last_used;
        self.evictions += 1;
        self.erase(self.entries[slot.0 as usize]?.name);
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[derive(Default)]
    struct Counts(HashMap<SlotId, Usage>);

    impl Shelf for Counts {
        type Packet<'a> = usize;

        fn cost(size: &usize) -> usize {
            *size
        }
        fn put(&mut self, slot: SlotId, _: NameHash, _: &usize, now: Time) -> bool {
            self.0.insert(slot, Usage { last_used: now, hits: 0 }).is_none()
        }
        fn remove(&mut self, slot: SlotId, _: NameHash) {
            self.0.remove(&slot);
        }
        fn name(&self, _: SlotId) -> &[u8] {
            &[]
        }
        fn usage(&self, slot: SlotId) -> Usage {
            self.0[&slot]
        }
    }

    #[test]
    fn lazy_order_is_true_lru() {
        let mut store = Store::new(Counts::default(), Limits { capacity: 20, memory: 1000 });
        let mut model: Vec<(NameHash, usize)> = Vec::new();
        let mut random = StdRng::seed_from_u64(1);
        for now in (1..50_000).map(Time) {
            let name = NameHash(random.random_range(0..60));
            let size = 10 + name.0 as usize * 3 / 2;
            let position = model.iter().position(|entry| entry.0 == name);
            assert_eq!(store.slot(name).is_some(), position.is_some());
            model.retain(|entry| entry.0 != name);
            if random.random_ratio(1, 20) {
                store.erase(name);
                continue;
            }
            match store.slot(name) {
                Some(slot) => store.shelf.0.get_mut(&slot).unwrap().last_used = now,
                None => assert!(store.insert(name, &size, now).is_some()),
            }
            model.push((name, size));
            while model.len() > 20 || model.iter().map(|entry| entry.1).sum::<usize>() > 1000 {
                model.remove(0);
            }
        }
    }

    #[test]
    fn kept_names_outlast_all_others() {
        let mut store = Store::new(Counts::default(), Limits { capacity: 2, memory: 1000 });
        store.keep([NameHash(1)].into());
        for name in 1..10 {
            store.insert(NameHash(name), &1, Time(name));
        }
        store.keep([NameHash(1), NameHash(9)].into());
        assert_eq!(store.insert(NameHash(10), &1, Time(10)), None);
        store.keep([NameHash(1)].into());
        store.set_limits(Limits { capacity: 1, memory: 1000 });
        assert_eq!(store.iter().map(|entry| entry.0).collect::<Vec<_>>(), [NameHash(1)]);
    }
}

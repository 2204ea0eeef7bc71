//! A table of counts that no traffic can make grow: when it is full, it keeps the heavier half.

use std::hash::Hash;

use rustc_hash::FxHashMap;

pub trait Weighed {
    fn weight(&self) -> u64;
}

/// Keys must be keyed hashes. A key that is dropped and comes again counts from zero.
pub struct Busiest<K, V> {
    values: FxHashMap<K, V>,
    room: usize,
}

impl<K: Eq + Hash, V: Weighed> Busiest<K, V> {
    pub fn new(room: usize) -> Self {
        Self { values: FxHashMap::default(), room }
    }

    pub fn entry(&mut self, key: K, new: impl FnOnce() -> V) -> &mut V {
        if self.values.len() >= self.room {
            let mut weights: Vec<u64> = self.values.values().map(V::weight).collect();
            let median = *weights.select_nth_unstable(self.room / 2).1;
            self.values.retain(|_, value| value.weight() > median);
        }
        self.values.entry(key).or_insert_with(new)
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        self.values.get(key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.values.iter()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Weighed for u64 {
        fn weight(&self) -> u64 {
            *self
        }
    }

    #[test]
    fn a_flood_of_new_keys_neither_grows_it_nor_costs_a_busy_key_its_count() {
        let mut table = Busiest::<u64, u64>::new(64);
        for key in 1..=10_000 {
            *table.entry(key, || 0) += 1;
            *table.entry(0, || 0) += u64::from(key % 10 == 0);
            assert!(table.iter().count() <= 64);
        }
        assert_eq!(table.get(&0), Some(&1000));
    }
}

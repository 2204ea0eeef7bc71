//! CacheShield's records of the names that are not stored. Like the kernel's map, it forgets the least recently used.

use ndn_xdp_common::{cs::admission::ShieldCount, hash::NameHash, time::Time};
use rustc_hash::FxHashMap;

/// Each record has the time of its last use, so no list need keep them in order. That saves a request three cache misses.
#[derive(Default)]
pub struct ShieldRecords {
    records: FxHashMap<NameHash, ShieldCount>,
    /// The records as they were when the table last overflowed, the oldest last. Any that has changed since is newer than
    /// all of these.
    by_age: Vec<(Time, NameHash)>,
}

impl ShieldRecords {
    pub fn get(&self, name: &NameHash) -> ShieldCount {
        self.records.get(name).copied().unwrap_or_default()
    }

    pub fn remove(&mut self, name: &NameHash) {
        self.records.remove(name);
    }

    /// `count.last` must be later than that of any record before.
    pub fn set(&mut self, name: NameHash, count: ShieldCount, limit: usize) {
        self.records.insert(name, count);
        while self.records.len() > limit {
            match self.by_age.pop() {
                Some((last, oldest)) if self.get(&oldest).last == last => self.remove(&oldest),
                Some(_) => {}
                None => {
                    if self.by_age.capacity() == 0 {
                        // Removals would make a table that is over half full double later, in the middle of a long run.
                        self.records.reserve(limit + 4);
                    }
                    self.by_age.extend(self.records.iter().map(|(&name, count)| (count.last, name)));
                    self.by_age.sort_unstable_by_key(|&(last, _)| std::cmp::Reverse(last));
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use hashlink::LinkedHashMap;
    use ndn_xdp_core::bounded;
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn it_forgets_what_a_list_in_order_of_use_would() {
        let mut random = SmallRng::seed_from_u64(1);
        let mut records = ShieldRecords::default();
        let mut list = LinkedHashMap::<NameHash, Time>::new();
        for now in (1..20_000).map(Time) {
            let name = NameHash(random.random_range(0..100));
            assert_eq!(records.get(&name).last, list.get(&name).copied().unwrap_or_default());
            if random.random_ratio(1, 10) {
                records.remove(&name);
                list.remove(&name);
            } else {
                records.set(name, ShieldCount { requests: 1, last: now }, 50);
                bounded::insert(&mut list, 50, name, now);
            }
        }
    }
}

//! Counting distinct hashes in bounded memory, by Wegman's adaptive sampling.

/// The count is exact up to here. Beyond, its standard error is under 0.2%.
const MAX_KEPT: usize = 900_000;
/// So many places are fetched from memory side by side.
const FETCHED_TOGETHER: usize = 64;

/// A table with linear probing. A `HashSet` cannot fetch ahead, and its waits for memory took a quarter of a replay.
#[derive(Default)]
pub struct Distinct {
    /// At most half are in use, and the others are zero.
    places: Vec<u64>,
    kept: usize,
    /// Only hashes that start with this many zero bits are kept.
    halvings: u32,
}

impl Distinct {
    pub fn add_all(&mut self, hashes: &[u64]) {
        for chunk in hashes.chunks(FETCHED_TOGETHER) {
            self.make_room();
            let mask = self.places.len() - 1;
            let largest = u64::MAX >> self.halvings;
            let place_of = |hash: u64| if hash <= largest { hash as usize & mask } else { 0 };
            std::hint::black_box(chunk.iter().fold(0, |all, &hash| all ^ self.places[place_of(hash)]));
            for &hash in chunk.iter().filter(|&&hash| hash <= largest) {
                self.insert(hash.max(1));
            }
        }
    }

    fn insert(&mut self, hash: u64) {
        let mask = self.places.len() - 1;
        let mut place = hash as usize & mask;
        while self.places[place] != hash {
            if self.places[place] == 0 {
                self.places[place] = hash;
                self.kept += 1;
                return;
            }
            place = (place + 1) & mask;
        }
    }

    fn make_room(&mut self) {
        let wanted = (2 * (self.kept + FETCHED_TOGETHER)).next_power_of_two().max(self.places.len());
        if self.kept > MAX_KEPT {
            self.halvings += 1;
        } else if wanted == self.places.len() {
            return;
        }
        let largest = u64::MAX >> self.halvings;
        let hashes: Vec<u64> = self.places.drain(..).filter(|hash| (1..=largest).contains(hash)).collect();
        self.places.resize(wanted, 0);
        self.kept = 0;
        for hash in hashes {
            self.insert(hash);
        }
    }

    pub fn count(&self) -> u64 {
        (self.kept as u64) << self.halvings
    }

    pub fn is_exact(&self) -> bool {
        self.halvings == 0
    }
}

#[cfg(test)]
mod tests {
    use ndn_xdp_common::hash::scramble;

    use super::*;

    #[test]
    fn the_count_is_exact_and_then_within_a_percent() {
        let mut distinct = Distinct::default();
        distinct.add_all(&Vec::from_iter((0..1_800_000).map(|number| scramble(number / 2))));
        assert_eq!((distinct.count(), distinct.is_exact()), (900_000, true));
        distinct.add_all(&Vec::from_iter((0..5_000_000).map(scramble)));
        assert!(distinct.count().abs_diff(5_000_000) < 50_000 && !distinct.is_exact());
    }
}

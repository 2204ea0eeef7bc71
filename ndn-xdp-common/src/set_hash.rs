//! The keyed hash that places a name or an address in the programs' tables. It takes a third of SipHash's instructions.
//!
//! It is vector multiply-shift (Thorup, "High Speed Hashing for Integers and Strings"), done twice for 64 bits. So for
//! someone who does not know the key, any two inputs collide with a probability of 2^-64. It is no pseudorandom function,
//! and its values must not leave the host.

use bytemuck::{Pod, Zeroable};

use crate::{
    hash::{Secret, scramble},
    wire::{
        Bytes, MAX_NAME, Span,
        envelope::{Endpoint, Transport},
        low_bytes,
    },
};

/// A name's hash for the index, the shadow PIT and the expectations.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct SetHash(pub u64);

/// For each of the two sums, a multiplier for each half of one word.
type Multipliers = [[u64; 2]; 2];

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct SetHasher {
    pub secret: Secret,
    /// For each sum, its start, and the multiplier of the length.
    starts: Multipliers,
    /// The last word of a name holds fewer than eight bytes.
    multipliers: [Multipliers; MAX_NAME / 8 + 1],
}

struct Sums([u64; 2]);

impl Sums {
    #[inline(always)]
    fn add(&mut self, word: u64, multipliers: &Multipliers) {
        for (sum, [low, high]) in self.0.iter_mut().zip(multipliers) {
            // The upper half need not be masked out of `word`: what it adds there only makes `high` another random number.
            *sum = sum.wrapping_add(low.wrapping_mul(word)).wrapping_add(high.wrapping_mul(word >> 32));
        }
    }

    #[inline(always)]
    fn finish(self) -> u64 {
        self.0[0] >> 32 | self.0[1] >> 32 << 32
    }
}

impl SetHasher {
    pub fn new(secret: Secret) -> Self {
        let mut hasher = Self { secret, ..Self::zeroed() };
        let words = hasher.multipliers.as_flattened_mut().iter_mut().chain(&mut hasher.starts).flatten();
        for (word, number) in words.zip(0..) {
            *word = secret.words([u64::from_le_bytes(*b"set hash"), number]);
        }
        hasher
    }

    #[inline(always)]
    fn start(&self, len: usize) -> Sums {
        Sums(self.starts.map(|[start, multiplier]| start.wrapping_add(multiplier.wrapping_mul(len as u64))))
    }

    /// Hashes a name's components, which must be at most [`MAX_NAME`] bytes.
    #[inline(always)]
    pub fn name<B: Bytes + ?Sized>(&self, bytes: &B, name: Span) -> SetHash {
        let mut sums = self.start(name.len);
        let mut at = name.at;
        let mut left = name.len;
        for multipliers in &self.multipliers {
            let word = bytes.word(at);
            if left < 8 {
                sums.add(low_bytes(word, left), multipliers);
                break;
            }
            sums.add(word, multipliers);
            at += 8;
            left -= 8;
        }
        // Numbered names would otherwise fall into sets at even steps.
        SetHash(scramble(sums.finish()))
    }

    /// For the host.
    pub fn components(&self, name: &[u8]) -> SetHash {
        self.name(name, Span { at: 0, len: name.len() })
    }

    /// A MAC or an IPv4 address as it is, and a hash of an IPv6 address. Ports can be added to the upper half.
    #[inline(always)]
    pub fn address(&self, end: &Endpoint, transport: Transport) -> u64 {
        match transport {
            Transport::ETHERNET => end.mac.0,
            Transport::UDP4 => end.ip.0,
            _ => {
                let mut sums = self.start(MAX_NAME + 1);
                sums.add(end.ip.0, &self.multipliers[0]);
                sums.add(end.ip.1, &self.multipliers[1]);
                sums.finish()
            }
        }
    }

    /// Spreads a word over all 64 bits. No two words give the same.
    #[inline(always)]
    pub fn spread(&self, word: u64) -> u64 {
        scramble((word ^ self.secret.0[1]).wrapping_mul(self.secret.0[0] | 1))
    }
}

#[cfg(test)]
mod tests {
    extern crate std;

    use std::{collections::HashSet, vec, vec::Vec};

    use super::*;

    #[test]
    fn every_bit_and_the_length_count_and_what_follows_does_not() {
        let hasher = SetHasher::new(Secret([1, 2]));
        let mut seen = HashSet::new();
        for len in 0..=MAX_NAME {
            let followed = [vec![0; len], vec![0xff; 8]].concat();
            assert_eq!(hasher.name(&followed[..], Span { at: 0, len }), hasher.components(&followed[..len]));
            assert!(seen.insert(hasher.components(&followed[..len]).0));
        }
        for bit in 0..8 * MAX_NAME {
            let mut name = [0; MAX_NAME];
            name[bit / 8] = 1 << (bit % 8);
            assert!(seen.insert(hasher.components(&name).0));
        }
    }

    /// A single sum modulo 2^64 would collide about 500 times here.
    #[test]
    fn names_that_differ_only_in_top_bits_do_not_collide() {
        const LANES: usize = 22;
        let hasher = SetHasher::new(Secret([3, 4]));
        let name = |number: u32| core::array::from_fn::<u32, LANES, _>(|lane| number >> lane << 31);
        let hash = |number| hasher.components(bytemuck::bytes_of(&name(number))).0;
        let mut hashes: Vec<u64> = (0..1 << LANES).map(hash).collect();
        hashes.sort_unstable();
        assert!(hashes.windows(2).all(|pair| pair[0] != pair[1]));
    }

    #[test]
    fn numbered_names_fill_sets_as_random_ones_would() {
        for key in 0..20 {
            let hasher = SetHasher::new(Secret([key, 7]));
            let mut sets = vec![0_u32; 1 << 14];
            for number in 0..1_u32 << 14 {
                let name = [&b"\x08\x05video\x32\x04"[..], &number.to_be_bytes()].concat();
                sets[hasher.components(&name).0 as usize % (1 << 14)] += 1;
            }
            let empty = sets.iter().filter(|&&count| count == 0).count() as f64 / f64::from(1 << 14);
            assert!((empty - 1.0 / core::f64::consts::E).abs() < 0.015, "{empty}");
        }
    }
}

//! Keyed hashes. SipHash-1-3 is written out because no crate's version passes the verifier.

use bytemuck::{Pod, Zeroable};

use crate::wire::{Bytes, MAX_NAME, Span, low_bytes};

/// The key of every hash, drawn when the agent starts, so that nobody can aim names at one bucket.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Secret(pub [u64; 2]);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct NameHash(pub u64);

impl Secret {
    /// Hashes a name's components, which must be at most [`MAX_NAME`] bytes.
    #[inline(always)]
    pub fn name<B: Bytes + ?Sized>(&self, bytes: &B, name: Span) -> NameHash {
        let mut state = Sip::new(self);
        let mut at = name.at;
        let mut left = name.len;
        for _ in 0..MAX_NAME / 8 {
            if left < 8 {
                break;
            }
            state.absorb(bytes.word(at));
            at += 8;
            left -= 8;
        }
        NameHash(state.finish(low_bytes(bytes.word(at), left & 7), name.len))
    }

    #[inline(always)]
    pub fn words<const N: usize>(&self, words: [u64; N]) -> u64 {
        let mut state = Sip::new(self);
        for word in words {
            state.absorb(word);
        }
        state.finish(0, N * 8)
    }
}

/// Spreads a value that is already secret over all 64 bits (the SplitMix64 finaliser).
#[inline(always)]
pub const fn scramble(value: u64) -> u64 {
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

struct Sip(u64, u64, u64, u64);

impl Sip {
    #[inline(always)]
    fn new(&Secret([k0, k1]): &Secret) -> Self {
        Self(
            k0 ^ 0x736f_6d65_7073_6575,
            k1 ^ 0x646f_7261_6e64_6f6d,
            k0 ^ 0x6c79_6765_6e65_7261,
            k1 ^ 0x7465_6462_7974_6573,
        )
    }

    #[inline(always)]
    fn round(&mut self) {
        let Self(a, b, c, d) = self;
        *a = a.wrapping_add(*b);
        *b = b.rotate_left(13) ^ *a;
        *a = a.rotate_left(32);
        *c = c.wrapping_add(*d);
        *d = d.rotate_left(16) ^ *c;
        *a = a.wrapping_add(*d);
        *d = d.rotate_left(21) ^ *a;
        *c = c.wrapping_add(*b);
        *b = b.rotate_left(17) ^ *c;
        *c = c.rotate_left(32);
    }

    #[inline(always)]
    fn absorb(&mut self, word: u64) {
        self.3 ^= word;
        self.round();
        self.0 ^= word;
    }

    #[inline(always)]
    fn finish(mut self, tail: u64, len: usize) -> u64 {
        self.absorb(tail | (len as u64) << 56);
        self.2 ^= 0xff;
        self.round();
        self.round();
        self.round();
        self.0 ^ self.1 ^ self.2 ^ self.3
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equals_the_reference_siphash_at_every_length() {
        let bytes: [u8; MAX_NAME + 16] = core::array::from_fn(|i| (i * 7 + 1) as u8);
        for len in 0..=MAX_NAME {
            let expected = siphasher::sip::SipHasher13::new_with_keys(3, 4).hash(&bytes[5..5 + len]);
            assert_eq!(Secret([3, 4]).name(&bytes[..], Span { at: 5, len }).0, expected);
        }
    }
}

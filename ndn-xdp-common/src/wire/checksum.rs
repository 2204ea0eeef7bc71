//! The Internet checksum. Sums are kept in memory order, which RFC 1071 shows to be equivalent.

use bytemuck::{Pod, Zeroable};

use super::bytes::{Bytes, Span, low_bytes};

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(transparent)]
pub struct Sum(u64);

impl Sum {
    #[inline(always)]
    pub const fn of_word(word: u64) -> Self {
        Self((word >> 32) + (word & 0xffff_ffff))
    }

    #[inline(always)]
    pub const fn of_be16(value: u16) -> Self {
        Self(value.swap_bytes() as u64)
    }

    /// Sums `span`, which must be at most `8 * WORDS` bytes.
    #[inline(always)]
    pub fn of_span<const WORDS: usize, B: Bytes + ?Sized>(bytes: &B, span: Span) -> Self {
        let mut sum = Self(0);
        let mut at = span.at;
        let mut left = span.len;
        for _ in 0..WORDS {
            if left < 8 {
                break;
            }
            sum = sum.plus(Self::of_word(bytes.word(at)));
            at += 8;
            left -= 8;
        }
        sum.plus(Self::of_word(low_bytes(bytes.word(at), left)))
    }

    #[inline(always)]
    pub const fn plus(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }

    #[inline(always)]
    pub const fn minus(self, other: Self) -> Self {
        Self(self.0 + !other.fold() as u64)
    }

    /// The sum of the same bytes once `distance` others stand before them.
    #[inline(always)]
    pub const fn moved_by(self, distance: usize) -> Self {
        Self((self.fold() as u64) << ((distance & 1) * 8))
    }

    #[inline(always)]
    pub const fn fold(self) -> u16 {
        // Adding a number to itself rotated by half leaves the sum of its halves, with the carry, in the upper half.
        let sum = (self.0.wrapping_add(self.0.rotate_left(32)) >> 32) as u32;
        (sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16
    }

    /// The value of a UDP checksum field, where zero would mean "none".
    #[inline(always)]
    pub const fn udp_field(self) -> u16 {
        match !self.fold() {
            0 => 0xffff,
            field => field,
        }
    }
}

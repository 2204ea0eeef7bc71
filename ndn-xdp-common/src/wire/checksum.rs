//! The Internet checksum. Sums are kept in memory order, which RFC 1071 shows to be equivalent.

use super::bytes::{Bytes, Span, low_bytes};

#[derive(Clone, Copy, Debug, Default)]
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

    /// Sums `span`, which must be shorter than `8 * WORDS` bytes.
    #[inline(always)]
    pub fn of_span<const WORDS: usize, B: Bytes + ?Sized>(bytes: &B, span: Span) -> Self {
        let (mut sum, mut at, mut left) = (Self(0), span.at, span.len);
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
        let sum = Self::of_word(self.0).0;
        let sum = (sum >> 16) + (sum & 0xffff);
        let sum = (sum >> 16) + (sum & 0xffff);
        ((sum >> 16) + (sum & 0xffff)) as u16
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

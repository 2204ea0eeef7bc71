//! How a Data packet is kept in the kernel: a [`Slot`] that describes it, and a record in the arena.
//!
//! A record is the packet's SHA-256, the packet, and the running Internet checksum at each
//! multiple of [`STRIDE`] bytes and at the end. Replies are cut at those multiples, so a UDP reply
//! gets its checksum from two numbers instead of a pass over the payload.

use core::sync::atomic::AtomicU64;

use bytemuck::{Pod, Zeroable};

use crate::wire::{Bytes, Span, checksum::Sum};

pub const DIGEST: usize = 32;
pub const STRIDE: usize = 64;

/// The arena is an array of regions, and no record crosses from one to the next.
pub const REGION: usize = 1 << 20;
/// The verifier wants room for the longest copy after the highest offset.
pub const REGION_WITH_SLACK: usize = REGION + (12 << 10);

#[inline(always)]
pub const fn record_size(packet: usize) -> usize {
    DIGEST + packet + 2 * (packet.div_ceil(STRIDE) + 1)
}

/// The checksums that follow `packet` in its record.
pub fn running_sums(packet: &[u8]) -> impl Iterator<Item = u16> {
    let sums = packet.chunks(STRIDE).scan(Sum::default(), |sum, chunk| {
        *sum = sum.plus(Sum::of_span::<STRIDE, _>(chunk, Span { at: 0, len: chunk.len() }));
        Some(sum.fold())
    });
    core::iter::once(0).chain(sums)
}

/// One cache line for each stored packet. The agent writes it, but for `last_used` and `hits`.
#[repr(C, align(64))]
pub struct Slot {
    /// Odd while the slot holds a packet that may be served. It changes before the record is touched, so a reader
    /// that sees the same odd number before and after its copy has copied one whole packet.
    pub version: AtomicU64,
    /// The record's offset in the arena, not counting slack.
    pub place: AtomicU64,
    /// See [`Slot::shape`].
    pub shape: AtomicU64,
    pub fresh_until: AtomicU64,
    pub last_used: AtomicU64,
    pub hits: AtomicU64,
    /// Whether it holds a packet that awaits its check. Only a reader that finds `version` even looks
    /// here, so verification adds nothing to a hit.
    pub is_unverified: AtomicU64,
}

impl Slot {
    /// Packs a packet's size and the place of its name into one word.
    pub const fn shape(size: usize, name: Span) -> u64 {
        (size | name.at << 16 | name.len << 32) as u64
    }

    #[inline(always)]
    pub const fn unpack_shape(shape: u64) -> (usize, Span) {
        let shape = shape as usize;
        (shape & 0xffff, Span { at: shape >> 16 & 0xffff, len: shape >> 32 })
    }
}

/// What a reader saw in a slot. It is true only if `version` still stands afterwards.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Stored {
    pub slot: u32,
    pub region: u32,
    pub version: u64,
    /// The packet and its name's components, within the region.
    pub packet: Span,
    pub name: Span,
}

impl Stored {
    /// Unpacks a slot's `place` and `shape`.
    #[inline(always)]
    pub fn describe(&mut self, place: u64, shape: u64) {
        let place = place as usize;
        let (size, name) = Slot::unpack_shape(shape);
        self.region = (place / REGION) as u32;
        self.packet = Span { at: place % REGION + DIGEST, len: size };
        self.name = Span { at: self.packet.at + name.at, len: name.len };
    }

    #[inline(always)]
    pub const fn digest_at(&self) -> usize {
        self.packet.at - DIGEST
    }

    /// The sum of the whole packet.
    #[inline(always)]
    pub fn whole_sum(&self, region: &impl Bytes) -> Sum {
        self.sum_up_to(region, self.packet.len)
    }

    #[inline(always)]
    fn sum_up_to(&self, region: &impl Bytes, offset: usize) -> Sum {
        Sum::of_word(region.word(self.packet.end() + 2 * offset.div_ceil(STRIDE)) & 0xffff)
    }

    /// The sum of `fragment` of the packet, which starts on a stride and ends on one or at the end.
    #[inline(always)]
    pub fn sum(&self, region: &impl Bytes, fragment: Span) -> Sum {
        self.sum_up_to(region, fragment.end()).minus(self.sum_up_to(region, fragment.at))
    }
}

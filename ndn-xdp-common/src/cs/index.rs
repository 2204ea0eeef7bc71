//! The index from a name's hash to its slot. It is an array of small sets, because the kernel
//! inlines a lookup in an array, and the agent can write one without a system call.

use bytemuck::{Pod, Zeroable};

use crate::set_hash::SetHash;

/// More would leave too few bits to tell names apart.
const MAX_PLACE_BITS: u32 = 22;
const CACHE_LINE_BITS: u32 = 6;

/// One cache line. With a set for each slot, about one in a million would overflow.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct IndexSet(pub [u64; 8]);

impl IndexSet {
    pub const EMPTY: u64 = 0;

    pub const fn count_for(capacity: usize) -> usize {
        capacity.next_power_of_two()
    }
}

/// The fields of a word in the index. From the bottom they are the slot, roughly where its record lies, and the top of the
/// name's hash. The place lets a program fetch the record while it waits for the slot.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct IndexLayout {
    /// It also chooses a hash's set, as there is one for each slot.
    slot_mask: u64,
    /// The slot and the place.
    entry_mask: u64,
    slot_bits: u64,
    /// The low bits of a place that are left out.
    place_shift: u64,
}

/// What a word of the index says.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct IndexEntry(u64);

impl IndexLayout {
    pub fn new(capacity: usize, arena_size: usize) -> Self {
        let slot_bits = IndexSet::count_for(capacity).ilog2();
        let arena_bits = arena_size.next_power_of_two().ilog2();
        let place_bits = arena_bits.saturating_sub(CACHE_LINE_BITS).min(MAX_PLACE_BITS);
        Self {
            slot_mask: (1 << slot_bits) - 1,
            entry_mask: (1 << (slot_bits + place_bits)) - 1,
            slot_bits: slot_bits.into(),
            place_shift: (arena_bits - place_bits).into(),
        }
    }

    #[inline(always)]
    pub fn set_of(&self, name: SetHash) -> u32 {
        (name.0 & self.slot_mask) as u32
    }

    pub fn word(&self, name: SetHash, slot: u32, place: usize) -> u64 {
        name.0 & !self.entry_mask | (place as u64) >> self.place_shift << self.slot_bits | u64::from(slot)
    }

    /// It may be another name's.
    #[inline(always)]
    pub fn find(&self, set: &IndexSet, name: SetHash) -> Option<IndexEntry> {
        let mask = self.entry_mask;
        let top = name.0 & !self.entry_mask;
        set.0.iter().map(|word| word ^ top).find(|&entry| entry <= mask).map(IndexEntry)
    }

    #[inline(always)]
    pub fn slot(&self, entry: IndexEntry) -> u32 {
        (entry.0 & self.slot_mask) as u32
    }

    /// An offset in the arena, at or a little before the record.
    #[inline(always)]
    pub fn rough_place(&self, entry: IndexEntry) -> usize {
        (entry.0 >> (self.slot_bits % 64) << (self.place_shift % 64)) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_word_gives_back_its_slot_and_nearly_its_place() {
        for (capacity, arena_size, error) in [(1, 1 << 20, 64), (65_536, 130 << 20, 64), (1 << 24, 1 << 40, 1 << 18)] {
            let layout = IndexLayout::new(capacity, arena_size);
            let name = SetHash(0xdead_beef_0123_4567);
            let slot = capacity as u32 - 1;
            let place = arena_size - 1;
            let set = IndexSet([0, 0, layout.word(name, slot, place), 0, 0, 0, 0, 0]);
            let entry = layout.find(&set, name).unwrap();
            assert_eq!((layout.slot(entry), place - layout.rough_place(entry)), (slot, error - 1));
            assert!(layout.find(&set, SetHash(name.0 ^ 1 << 46)).is_none());
        }
    }
}

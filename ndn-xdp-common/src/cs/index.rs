//! The index from a name's hash to its slot. It is an array of small sets, because the kernel
//! inlines a lookup in an array, and the agent can write one without a system call.

use bytemuck::{Pod, Zeroable};

use crate::hash::NameHash;

/// The low bits of a hash choose its set. In the set they give way to the slot.
const SLOT_MASK: u64 = (1 << 24) - 1;

/// One cache line. With a set for each slot, about one in a million would overflow.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct IndexSet(pub [u64; 8]);

impl IndexSet {
    pub const EMPTY: u64 = 0;

    pub const fn count_for(capacity: usize) -> usize {
        capacity.next_power_of_two()
    }

    /// `mask` is one less than the number of sets.
    #[inline(always)]
    pub fn place(name: NameHash, mask: u64) -> u32 {
        (name.0 & mask) as u32
    }

    pub fn word(name: NameHash, slot: u32) -> u64 {
        name.0 & !SLOT_MASK | u64::from(slot)
    }

    #[inline(always)]
    pub fn find(&self, name: NameHash) -> Option<u32> {
        self.0.iter().map(|word| word ^ name.0 & !SLOT_MASK).find(|&slot| slot <= SLOT_MASK).map(|slot| slot as u32)
    }
}

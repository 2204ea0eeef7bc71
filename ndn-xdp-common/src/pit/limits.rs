//! The limit on what a neighbour may have pending.
//!
//! Nothing is refused while the PIT is under three quarters full. Above that, a holder may add an Interest while it
//! holds less than half of what is still free. One that holds more is judged in the same way for each class of its names.

use bytemuck::{Pod, Zeroable};

use super::{
    head::Head,
    ration::{FacePrice, Ration},
};
use crate::{barrier::opaque_index, time::Time, wire::low_bytes};

/// The policy's part. Fields that hold a yes or no are 1 or 0.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct FloodSettings {
    pub is_on: u64,
    /// Whether shares and the ration of new addresses apply. If not, only the `max_pending` of a [`Limit`] does.
    pub has_shares: u64,
    pub observes_only: u64,
    pub nacks: u64,
    pub has_exempt_prefixes: u64,
    pub capacity: u64,
    /// A CPU adds to the total only in steps of this size, so that the CPUs seldom write one cache line.
    pub total_step: i64,
    /// For Ethernet, and for UDP.
    pub face_prices: [FacePrice; 2],
    /// One less than the number of sets in each table, which is a power of two.
    pub sender_mask: u32,
    pub account_mask: u32,
    pub entry_mask: u64,
}

impl FloodSettings {
    /// The pending Interests that a real neighbour may always have.
    pub const FLOOR: u64 = 4;

    #[inline(always)]
    pub fn pressure_mark(&self) -> u64 {
        self.capacity - self.capacity / 4
    }

    /// A holder may add an Interest while it has less than half of the room that is still free.
    #[inline(always)]
    pub fn is_within_share(&self, held: u64, total: u64) -> bool {
        2 * held + total < self.capacity
    }

    /// The last sixteenth of the PIT is for holders that are within their share as a whole.
    #[inline(always)]
    pub fn has_room_for_class(&self, cost: u64, total: u64) -> bool {
        self.is_within_share(cost, total + self.capacity / 16)
    }
}

/// The pending Interests of a neighbour, of an interface's newcomers, or of all.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Holding {
    pub admitted: u64,
    pub answered: u64,
    /// The agent alone writes these two. The first also makes up for any count that a race has lost.
    pub expired: u64,
    /// Its place among the [`Limit`]s, or zero.
    pub limit_index: u64,
}

impl Holding {
    #[inline(always)]
    pub fn pending(&self) -> u64 {
        (self.admitted.wrapping_sub(self.answered).wrapping_sub(self.expired) as i64).max(0) as u64
    }
}

/// The neighbours of an interface that may be forged addresses. Together they are one holder.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Newcomers {
    pub holding: Holding,
    pub ifindex: u64,
    pub drops: u64,
    /// Not those of a crowd that is only asked to retry.
    pub refused_addresses: u64,
    /// For Ethernet, and for UDP.
    pub(super) rations: [Ration; 2],
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Meters {
    /// When every limit expires, unless the agent renews them.
    pub until: Time,
    /// Until when new addresses may be neighbours that the forwarder had before we started.
    pub starting_until: Time,
    /// How many more Interests the forwarder holds than we count, as it last told the agent.
    pub correction: i64,
    /// The part of that which is left out of `correction`, because it would keep everyone under pressure.
    pub uncounted: u64,
    pub total: Holding,
    pub ifaces: [Newcomers; Meters::IFACES],
}

impl Meters {
    pub const IFACES: usize = 256;

    #[inline(always)]
    pub fn iface_of(ifindex: u32) -> usize {
        ifindex as usize % Self::IFACES
    }

    /// The size of the forwarder's PIT that an Interest is judged by. Only one that would outlast our count of it is held to
    /// the whole, or a flood could add to the PIT for ever.
    #[inline(always)]
    pub fn pit_size(&self, is_long_lived: u64) -> u64 {
        (self.total.pending() as i64).wrapping_add(self.correction).max(0) as u64 + is_long_lived * self.uncounted
    }
}

/// A holder's names under a prefix, less those of the classes before it.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Class {
    prefix: Head,
    mask: [u64; Head::BYTES / 8],
    /// What it counts for against the share. The agent sets it, with a discount for Interests that are likely to be
    /// answered. From then on each Interest adds one, and each answer takes one away.
    pub cost: u64,
}

impl Class {
    pub fn under(prefix: &Head) -> Self {
        let mask = core::array::from_fn(|index| match prefix.len.saturating_sub(8 * index) {
            8.. => u64::MAX,
            left => low_bytes(u64::MAX, left),
        });
        Self { prefix: *prefix, mask, cost: 0 }
    }

    pub fn prefix(&self) -> &[u8] {
        self.prefix.bytes()
    }

    #[inline(always)]
    fn has(&self, name: &Head) -> bool {
        let words = name.words.iter().zip(&self.prefix.words).zip(&self.mask);
        let is_too_short = (name.len.wrapping_sub(self.prefix.len) >> 63) as u64;
        words.fold(is_too_short, |difference, ((ours, theirs), mask)| difference | (ours ^ theirs) & mask) == 0
    }
}

/// What the agent has found out about a holder that has much pending.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Limit {
    /// Under Poseidon, the most Interests that the holder may have pending.
    pub max_pending: u64,
    /// Longest prefix first, down to the empty one.
    pub classes: [Class; Limit::CLASSES],
}

impl Limit {
    pub const CLASSES: usize = 32;
    pub const COUNT: u32 = 256;

    /// The place of a name's class.
    #[inline(always)]
    pub fn class_of(&self, name: &Head) -> usize {
        let found = self.classes.iter().position(|class| class.has(name));
        opaque_index(found.unwrap_or(Self::CLASSES - 1)) % Self::CLASSES
    }
}
